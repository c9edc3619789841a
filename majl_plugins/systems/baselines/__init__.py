"""The systems that the papers compare themselves with: JDC, CNN-Raw and HS-Wp."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_pitch_estimators() -> dict[str, Factory]:
    """JDC and CNN-Raw, which classify the pitch straight from the mixture."""
    return {
        "cnn_raw": LazyFactory(f"{__name__}.cnn_raw:CnnRaw"),
        "jdc": LazyFactory(f"{__name__}.jdc:Jdc"),
    }


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """HS-Wp, a separator that the estimated pitch guides."""
    return {"hs_wp": LazyFactory(f"{__name__}.hs_wp:HarmonicSeparator")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The loss of JDC and CNN-Raw."""
    return {"pitch_classes": LazyFactory(f"{__name__}.class_loss:ClassLoss")}
