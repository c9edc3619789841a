"""One source and its pitch: stems, a pitch curve and the notes that it sings."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_tasks() -> dict[str, Factory]:
    """The task of a `MelodyModel`, and that of a model with several targets."""
    return {
        "melody": LazyFactory(f"{__name__}.task:MelodyTask"),
        "sources": LazyFactory(f"{__name__}.several:SeveralTask"),
    }
