"""The network of the `piano` weights: notes with their timing and velocity, on a small budget."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_networks() -> dict[str, Factory]:
    """The piano network."""
    return {"piano": LazyFactory(f"{__name__}.network:PianoNetwork")}


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The piano network's loss."""
    return {"piano": LazyFactory(f"{__name__}.objective:PianoLoss")}
