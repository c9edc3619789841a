"""Where a song's beats and bars lie in time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class TempoMap:
    """The seconds of two `beats` or more, and the indices of those that start `bars`.

    Both begin at 0, as a MIDI file does, so the first beat and the first bar are a lead-in that
    may be of any length. The last tempo and the last bar's length go on for ever.
    """

    beats: Floats
    bars: tuple[int, ...] = (0, 4)

    @property
    def bpm(self) -> float:
        """The median tempo after the lead-in, in beats a minute."""
        lengths = np.diff(self.beats)
        return float(60 / np.median(lengths[len(lengths) > 1 :]))

    def to_beats(self, seconds: ArrayLike) -> Floats:
        """Times as fractional beat numbers."""
        return _extended(seconds, self.beats, np.arange(len(self.beats), dtype=float))

    def to_seconds(self, beats: ArrayLike) -> Floats:
        """Fractional beat numbers as times."""
        return _extended(beats, np.arange(len(self.beats), dtype=float), self.beats)


def _extended(values: ArrayLike, known: Floats, mapped: Floats) -> Floats:
    """Linear interpolation that carries its last slope on."""
    given = np.asarray(values, float)
    slope = (mapped[-1] - mapped[-2]) / (known[-1] - known[-2])
    return np.interp(given, known, mapped) + slope * np.maximum(given - known[-1], 0)
