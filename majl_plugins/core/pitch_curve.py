"""A single voice's pitch over time."""

from dataclasses import dataclass

import numpy as np

from majl_plugins.core.arrays import Floats


def midi_to_hz(notes: Floats) -> Floats:
    """Fractional MIDI numbers to Hz; 0 stays 0."""
    return np.where(notes > 0, 440.0 * 2.0 ** ((notes - 69.0) / 12.0), 0.0)


def hz_to_midi(hz: Floats) -> Floats:
    """Hz to fractional MIDI numbers; 0 stays 0."""
    return np.where(hz > 0, 69.0 + 12.0 * np.log2(np.maximum(hz, 1e-6) / 440.0), 0.0)


def semitones_from_440(tuning: float) -> float:
    """How far a tuning, as the Hz of A, lies above the standard one."""
    return float(12 * np.log2(tuning / 440))


@dataclass(frozen=True, eq=False)
class PitchCurve:
    """One source's pitch, frame by frame. Unvoiced frames are listed like any other.

    Args:
        times: Rising seconds, shaped (frames,).
        frequencies: Hz, shaped (frames,), with 0 where there is no pitch.
        confidence: For an estimate, how sure each frame is to be voiced at that pitch, from 0 to 1.
        open_ended: Whether these labels list only what sounds, and so may stop before the audio.

    Example:
        >>> curve = PitchCurve(np.array([0.0, 1.0]), np.array([100.0, 400.0]))
        >>> curve.at(np.array([0.5, 2.0])).tolist()
        [200.0, 0.0]
    """

    times: Floats
    frequencies: Floats
    confidence: Floats | None = None
    open_ended: bool = False

    def at(self, times: Floats) -> Floats:
        """Frequencies at other times.

        Pitch is interpolated in cents between two voiced frames. Anywhere else the nearest frame
        decides, and times more than half a step past either end are unvoiced.
        """
        if len(self.times) == 0:
            return np.zeros(len(times))
        last = len(self.times) - 1
        position = np.interp(times, self.times, np.arange(last + 1))
        left = position.astype(int)
        share = position - left
        before, after = self.frequencies[left], self.frequencies[np.minimum(left + 1, last)]
        hz = np.where(
            (before > 0) & (after > 0),
            before ** (1 - share) * after**share,
            np.where(share <= 0.5, before, after),
        )
        reach = (self.times[-1] - self.times[0]) / max(last, 1) / 2
        return hz * ((times >= self.times[0] - reach) & (times <= self.times[-1] + reach))
