"""A note, and the plain names of the instruments that play it."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import stretches
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, midi_to_hz

_VIBRATO_SECONDS, _SLIDE_SECONDS, _SHORTEST_SECONDS = 0.2, 0.1, 0.06

# Each name holds from its program, counted from 0, up to the next one listed.
_FIRST_PROGRAMS = {
    **{0: "piano", 8: "mallets", 16: "organ", 24: "guitar", 32: "bass", 40: "violin"},
    **{41: "viola", 42: "cello", 43: "contrabass", 44: "strings", 46: "harp", 47: "timpani"},
    **{48: "strings", 52: "choir", 55: "other", 56: "trumpet", 57: "trombone", 58: "tuba"},
    **{59: "trumpet", 60: "horn", 61: "brass", 64: "saxophone", 68: "oboe", 70: "bassoon"},
    **{71: "clarinet", 72: "flute", 80: "synth", 104: "other"},
}
NAMES = sorted(set(_FIRST_PROGRAMS.values()))
VOICE_PROGRAM = 53
# Sources that those names lack, or whose usual sound is not the first of its name.
_SOURCE_PROGRAMS = dict.fromkeys(("vocals", "vocal", "voice", "singer"), VOICE_PROGRAM) | {
    "bass": 33,
    "saxophone": 65,
    "sax": 65,
    "flute": 73,
}


class Note(NamedTuple):
    """One note.

    Args:
        onset: When it starts, in seconds.
        offset: When it ends, in seconds.
        pitch: A MIDI number, which may be fractional. 69 is the A above middle C.
        velocity: How loud it is, from 1 to 127.
    """

    onset: float
    offset: float
    pitch: float
    velocity: int = 80


def key_of(note: Note) -> int:
    """The nearest key that MIDI has."""
    return min(max(round(note.pitch), 0), 127)


def notes_to_curve(notes: Sequence[Note], step: float = 0.01) -> PitchCurve:
    """Frames from each onset up to, but not including, its offset. The later of two notes wins."""
    times = np.arange(int(max((note.offset for note in notes), default=0) / step) + 2) * step
    pitches = np.zeros(len(times))
    for note in sorted(notes):
        first, last = np.searchsorted(times, np.array([note.onset, note.offset]) - 1e-9)
        pitches[first:last] = note.pitch
    return PitchCurve(times, midi_to_hz(pitches), open_ended=True)


def curve_to_notes(curve: PitchCurve) -> list[Note]:
    """Runs of one key, after a median hides vibrato. Brief runs are slides, and join a note."""
    from scipy.ndimage import median_filter

    step = float(np.median(np.diff(curve.times))) if len(curve.times) > 1 else 0.01
    notes: list[Note] = []
    for first, last in stretches(curve.frequencies > 0):
        if (last - first) * step < _SHORTEST_SECONDS:
            continue
        pitch = hz_to_midi(curve.frequencies[first:last])
        keys = median_filter(pitch, round(_VIBRATO_SECONDS / step) | 1, mode="reflect").round()
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        lengths = np.diff(starts, append=len(keys)) * step
        starts = starts[lengths >= min(_SLIDE_SECONDS, lengths.max())]
        starts = starts[np.diff(keys[starts], prepend=-1) != 0]
        times = [*curve.times[[first, *(first + starts[1:])]], curve.times[last - 1] + step]
        spans = zip(pairwise(times), keys[starts], strict=True)
        notes += [Note(float(onset), float(offset), float(key)) for (onset, offset), key in spans]
    return notes


def instrument_of(program: int) -> str:
    """The name of a program from 0 to 127."""
    starts = list(_FIRST_PROGRAMS)
    return _FIRST_PROGRAMS[starts[bisect_right(starts, program) - 1]]


def programs_of(instrument: str) -> list[int]:
    """The programs of that name; none if it is not one of `NAMES`."""
    return [program for program in range(128) if instrument_of(program) == instrument]


def program_for(source: str) -> int:
    """The program that sounds like a source such as `lead_vocals` or `Violin 2`; else a piano."""
    for word in reversed(re.findall("[a-z]+", source.lower())):
        # A bass guitar is a bass, though a bass clarinet is a clarinet.
        word = "bass" if word == "guitar" and "bass" in source.lower() else word
        if word in _SOURCE_PROGRAMS or word in NAMES:
            return _SOURCE_PROGRAMS.get(word) or programs_of(word)[0]
    return 0
