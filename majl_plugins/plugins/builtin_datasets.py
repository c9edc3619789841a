"""The dataset readers that come with the package."""

from majl_plugins.plugins.hooks import Factory, hookimpl
from majl_plugins.plugins.lazy import LazyFactory


@hookimpl
def majl_datasets() -> dict[str, Factory]:
    """List the built-in datasets."""
    return {
        "adc2004": LazyFactory("data.readers.melody_sets:read_melody_set"),
        "bands": LazyFactory("data.synthesis.bands:read_bands"),
        "custom": LazyFactory("data.readers.custom:read_custom"),
        "generated": LazyFactory("data.readers.generated:read_generated"),
        "ikala": LazyFactory("data.readers.mir1k:read_ikala"),
        "medleydb": LazyFactory("data.readers.medleydb:read_medleydb"),
        "mir1k": LazyFactory("data.readers.mir1k:read_mir1k"),
        "mir_st500": LazyFactory("data.readers.mir_st500:read_mir_st500"),
        "mirex05": LazyFactory("data.readers.melody_sets:read_melody_set"),
        "musdb18": LazyFactory("data.readers.musdb18:read_musdb18"),
    }
