"""A stem and the notes of each of several instruments."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_tasks() -> dict[str, Factory]:
    """The task of an `InstrumentSeparator`."""
    return {"instruments": LazyFactory(f"{__name__}.task:InstrumentsTask")}
