"""Polyphonic notes on the 88 keys of a piano."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_tasks() -> dict[str, Factory]:
    """The tasks of a `Transcriber`."""
    return {
        "notes": LazyFactory(f"{__name__}.task:NotesTask"),
        "performance": LazyFactory(f"{__name__}.task:PerformanceTask"),
    }
