"""The melody network of Jing et al. 2025, which fuses a spectrum and a pretrained branch."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_pitch_estimators() -> dict[str, Factory]:
    """The fusion network, and its spectrum branch alone."""
    return {
        "melody_fusion": LazyFactory(f"{__name__}.network:MelodyFusion"),
        "spectrum_branch": LazyFactory(f"{__name__}.network:MelodyFusion", encoder=None),
    }


@hookimpl
def majl_encoders() -> dict[str, Factory]:
    """The encoders that the fusion network's pretrained branch can be built on."""
    return {
        "crepe": LazyFactory(f"{__name__}.pretrained_branch:CrepeEncoder"),
        "dasheng": LazyFactory(f"{__name__}.pretrained_branch:DashengEncoder"),
    }


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The fusion network's self-consistency loss."""
    return {"self_consistency": LazyFactory(f"{__name__}.objective:SelfConsistency")}
