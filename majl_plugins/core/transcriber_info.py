"""What the note tasks know of a model, and the rules for reading its output."""

from dataclasses import dataclass

from majl_plugins.core.model_info import ModelInfo

LOWEST_KEY, KEYS = 21, 88


@dataclass(frozen=True)
class OnsetRules:
    """A note starts where its onset passes `onset_threshold`, and lasts while it sounds.

    With `peaks`, it starts at the onset's highest point among adjacent frames and keys, and
    otherwise where the onset rises through the threshold. A key that sounds in a recording's first
    frame needs no onset.
    """

    onset_threshold: float = 0.5
    frame_threshold: float = 0.5
    peaks: bool = False
    shortest_frames: int = 1


class TranscriberInfo(ModelInfo):
    """Predicts logits (batch, frames, parts, 2, 88): that a key sounds, and that it starts.

    A model that does not detect onsets repeats the first as the second. Unless `instruments`
    names them, there is one part, which holds all notes.
    """

    rules: OnsetRules = OnsetRules()
    gives_notes: bool = True

    @property
    def task_name(self) -> str:  # type: ignore[override]
        """One that gives stems separates instruments too."""
        return "instruments" if self.stems else "notes"
