"""A note, as decoded from a pitch curve or read from labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz


class Note(NamedTuple):
    """Onset and offset in seconds, a fractional MIDI pitch, and a MIDI velocity."""

    onset: float
    offset: float
    pitch: float
    velocity: int = 80


def notes_to_curve(notes: Sequence[Note], step: float = 0.01) -> PitchCurve:
    """Frames from each onset up to, but not including, its offset. The later of two notes wins."""
    times = np.arange(int(max((note.offset for note in notes), default=0) / step) + 2) * step
    pitches = np.zeros(len(times))
    for note in sorted(notes):
        first, last = np.searchsorted(times, np.array([note.onset, note.offset]) - 1e-9)
        pitches[first:last] = note.pitch
    return PitchCurve(times, midi_to_hz(pitches), open_ended=True)
