"""The dataset readers that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_datasets() -> dict[str, Factory]:
    """List the built-in datasets."""
    return {
        "bands": LazyFactory("data.synthesis.bands:read_bands"),
        "generated": LazyFactory("data.readers.generated:read_generated"),
        "ikala": LazyFactory("data.readers.mir1k:read_ikala"),
        "mir1k": LazyFactory("data.readers.mir1k:read_mir1k"),
    }
