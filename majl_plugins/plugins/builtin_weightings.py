"""The joint training methods that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_weightings() -> dict[str, Factory]:
    """List the built-in methods."""
    return {
        "pipeline": LazyFactory("methods.weighting:Pipeline"),
        "naive": LazyFactory("methods.weighting:NaiveJoint"),
        "dwhs": LazyFactory("methods.dwhs:DynamicWeights"),
    }
