"""The dataset readers that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_datasets() -> dict[str, Factory]:
    """List the built-in datasets."""
    return {"generated": LazyFactory("data.generated:read_generated")}
