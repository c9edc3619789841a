"""Named sources and their pitch: stems, pitch curves and the notes that they sing."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_tasks() -> dict[str, Factory]:
    """One task serves a `MelodyModel`, and a model with several targets."""
    return dict.fromkeys(("melody", "sources"), LazyFactory(f"{__name__}.task:MelodyTask"))
