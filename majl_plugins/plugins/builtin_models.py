"""The separators and pitch estimators that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_separators() -> dict[str, Factory]:
    """List the built-in separators."""
    return {"compact": LazyFactory("models.compact_separator:CompactSeparator")}


@hookimpl
def majl_pitch_estimators() -> dict[str, Factory]:
    """List the built-in pitch estimators."""
    return {"compact": LazyFactory("models.compact_estimator:CompactEstimator")}
