"""The weightings and objectives that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_weightings() -> dict[str, Factory]:
    """List the built-in methods."""
    return {
        "pipeline": LazyFactory("methods.weighting:Pipeline"),
        "naive": LazyFactory("methods.weighting:NaiveJoint"),
        "dwhs": LazyFactory("methods.dwhs:DynamicWeights"),
        "dwhs_plus": LazyFactory("methods.dwhs_plus:DynamicWeightsPlus"),
        "pareto": LazyFactory("methods.pareto:ParetoModulated"),
    }


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """List the objectives of the systems other than MAJL."""
    return {
        "jepoo": LazyFactory("methods.jepoo_loss:JepooLoss"),
        "pitch_classes": LazyFactory("methods.class_losses:ClassLoss"),
        "salience": LazyFactory("plugins.compositions:salience_loss"),
        "score_supervised": LazyFactory("methods.score_supervision:ScoreSupervision"),
        "self_consistency": LazyFactory("methods.class_losses:SelfConsistency"),
        "stem_supervised": LazyFactory("methods.score_supervision:StemSupervision"),
    }
