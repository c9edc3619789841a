"""Learned notes for a cascade: onsets and offsets as in JEPOO, read from the separated voice."""

from majl_plugins.plugins.hooks import Factory, LazyFactory, hookimpl


@hookimpl
def majl_objectives() -> dict[str, Factory]:
    """The note network's loss."""
    return {"sung_notes": LazyFactory(f"{__name__}.objective:SungNotesLoss")}
