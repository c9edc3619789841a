"""Where a song's beats and bars lie in time."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

# The length in quarter notes of the beat of 6/8, 9/8 and 12/8.
DOTTED_QUARTER = 1.5


class Metre(NamedTuple):
    """The `beats` in a bar, and each one's length in quarter notes."""

    beats: int = 4
    beat_quarters: float = 1.0

    @classmethod
    def named(cls, name: str) -> "Metre":
        """From a time signature such as `3/4`. A bar of 6/8 has two beats."""
        match = re.fullmatch(r"([2-9]|1[0-2]) ?/ ?([248])", str(name).strip())
        if not match:
            raise MajlError(
                f"--metre must be such as 3/4 or 6/8: from 2 to 12, over 2, 4 or 8, not {name!r}."
            )
        count, unit = map(int, match.groups())
        if unit == 8 and count in (6, 9, 12):
            return cls(count // 3, DOTTED_QUARTER)
        return cls(count, 4 / unit)

    @property
    def is_compound(self) -> bool:
        """Whether a beat has three eighth notes."""
        return self.beat_quarters == DOTTED_QUARTER

    @property
    def signature(self) -> tuple[int, int]:
        """Such as (6, 8)."""
        if self.is_compound:
            return 3 * self.beats, 8
        return self.beats, round(4 / self.beat_quarters)

    def __str__(self) -> str:
        return "{}/{}".format(*self.signature)


@dataclass(frozen=True, eq=False)
class TempoMap:
    """A song's beats and bars.

    Both begin at 0 s, as a MIDI file does, so the first beat and the first bar are a lead-in that
    may be of any length. The last tempo and the last bar's length go on for ever.

    Args:
        beats: The seconds of two beats or more, shaped (beats,).
        bars: The indices of the beats that start a bar.
        beat_quarters: A beat's length in quarter notes: 1 in 4/4, and 1.5 in 6/8.
        swing: Whether the first of two eighth notes lasts twice as long as the second.

    >>> tempo = TempoMap(np.array([0, 0.3, 1.3]), (0, 1, 3), beat_quarters=1.5)
    >>> str(tempo.metre), round(tempo.bpm)
    ('6/8', 60)
    """

    beats: Floats
    bars: tuple[int, ...] = (0, 4)
    beat_quarters: float = 1.0
    swing: bool = False

    @property
    def metre(self) -> Metre:
        """That of the last bar. In a map that was found, it is the song's usual one."""
        return Metre(self.bars[-1] - self.bars[-2], self.beat_quarters)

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
