"""What a note network hears and says in each frame, whichever runtime computes it."""

from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from majl_plugins.core.pitch_curve import Floats

if TYPE_CHECKING:
    from torch import Tensor

BANDS = 40
# The note's pitch is told as one of these distances from the sung one, in semitones.
DISTANCES = np.arange(-12, 13) * 0.25
DILATIONS = (1, 2, 4, 1, 8, 2, 16, 1)
LEVEL_REACH = 50
# How many frames either side have a say in one frame.
CONTEXT_FRAMES = LEVEL_REACH + 1 + sum(DILATIONS)

_Intervals = TypeVar("_Intervals", "Tensor", np.ndarray)


def without_octaves(semitones: _Intervals) -> _Intervals:
    """Each interval, moved by whole octaves to within a tritone."""
    return (semitones + 6) % 12 - 6


class NoteListener(Protocol):
    """A note network, as the decoder uses it."""

    def hear(self, bands_db: Floats, pitch: Floats, confidence: Floats) -> list[Floats]:
        """Per frame, how likely an onset, a sounding note and each of the `DISTANCES` are."""
