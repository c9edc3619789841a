"""MAJL (Wei et al. 2024): a separator and a pitch estimator, learned together in two stages."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_weightings() -> dict[str, Factory]:
    """The ways to join the two losses."""
    return {
        "pipeline": LazyFactory(f"{__name__}.dwhs:Pipeline"),
        "naive": LazyFactory(f"{__name__}.dwhs:NaiveJoint"),
        "dwhs": LazyFactory(f"{__name__}.dwhs:DynamicWeights"),
        "dwhs_plus": LazyFactory(f"{__name__}.dwhs_plus:DynamicWeightsPlus"),
    }


@hookimpl
def majl_losses() -> dict[str, Factory]:
    """The separation losses."""
    names = {"l1": "l1", "mse": "mse", "snr": "snr", "si_sdr": "si_sdr", "multi_stft": "MultiStft"}
    return {name: LazyFactory(f"{__name__}.losses:{own}") for name, own in names.items()}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """`majl` is the objective of a recipe that names none."""
    return {
        "majl": LazyFactory(f"{__name__}.objective:joint_objective"),
        "lead_and_backing": LazyFactory(f"{__name__}.lead_and_backing:LeadAndBacking"),
        "pitch_on_stems": LazyFactory(f"{__name__}.pitch_on_stems:PitchOnStems"),
    }
