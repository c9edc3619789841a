"""Notes from a sung pitch curve and its loudness."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats, PitchCurve, hz_to_midi

_LEVEL_STEP = 0.25
_VELOCITY_PER_DB = 1.5


@dataclass(frozen=True)
class NoteRules:
    """Times are in seconds. The defaults come from `recipes/benchmarks/notes.py --tune`.

    A new pitch costs `change_cost`, in squared semitones times seconds: more than half a cycle of
    vibrato gains by it. Deviations count up to `widest_deviation` semitones. A stretch shorter than
    `longest_slide` joins a neighbour. A dip of `dip_db` within `dip_reach` starts a repeated note.
    """

    change_cost: float = 0.06
    widest_deviation: float = 1.5
    longest_slide: float = 0.1
    shortest_note: float = 0.06
    dip_db: float = 5.0
    dip_reach: float = 0.1
    delay: float = 0.0


def decode_notes(
    curve: PitchCurve, loudness_db: Floats, rules: NoteRules | None = None
) -> list[Note]:
    """Cut voiced stretches at dips in loudness, then into steady pitches."""
    rules = rules or NoteRules()
    if len(curve.times) < 2 or not curve.frequencies.any():
        return []
    step = float(curve.times[1] - curve.times[0])
    pitch = hz_to_midi(curve.frequencies)
    loudest = loudness_db[pitch > 0].max()
    edges = np.flatnonzero(np.diff(pitch > 0, prepend=False, append=False))
    notes = []
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        dips = start + _dips(loudness_db[start:end], step, rules)
        for first, last in pairwise([start, *dips, end]):
            for begin, stop, level in _steady_pitches(pitch[first:last], step, rules):
                span = slice(first + begin, first + stop)
                onset = max(float(curve.times[span][0]) - step / 2 + rules.delay, 0.0)
                offset = float(curve.times[span][-1]) + step / 2 + rules.delay
                velocity = max(110 + _VELOCITY_PER_DB * (loudness_db[span].max() - loudest), 30)
                if (stop - begin) * step >= rules.shortest_note - 1e-9:
                    notes.append(Note(onset, offset, level, round(velocity)))
    return notes


def _dips(loudness_db: Floats, step: float, rules: NoteRules) -> np.ndarray:
    """The frames that follow the bottom of each dip."""
    reach = max(round(rules.dip_reach / step), 1)
    padded = np.pad(loudness_db, reach, mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)
    depth = np.minimum(windows[:, :reach].max(1), windows[:, reach + 1 :].max(1)) - loudness_db
    is_bottom = windows[:, reach // 2 : 2 * reach + 1 - reach // 2].argmin(1) == reach - reach // 2
    return np.flatnonzero(is_bottom & (depth >= rules.dip_db)) + 1


def _steady_pitches(pitch: Floats, step: float, rules: NoteRules) -> list[tuple[int, int, float]]:
    """Start, end and pitch of each note in one unbroken stretch."""
    notes: list[tuple[int, int, float]] = []
    start = 0
    for begin, stop in pairwise([0, *_changes(pitch, step, rules), len(pitch)]):
        level = float(np.median(pitch[begin:stop]))
        is_slide = (stop - begin) * step < rules.longest_slide - 1e-9
        # A slide leads into the next note; at the end of a stretch it trails off the last one.
        if is_slide and stop < len(pitch):
            continue
        if notes and (is_slide or round(level) == round(notes[-1][2])):
            notes[-1] = (notes[-1][0], stop, notes[-1][2])
        else:
            notes.append((start, stop, float(np.median(pitch[start:stop])) if is_slide else level))
        start = stop
    return notes


def _changes(pitch: Floats, step: float, rules: NoteRules) -> list[int]:
    """Where the cheapest staircase through the pitches changes level."""
    levels = np.arange(pitch.min(), pitch.max() + _LEVEL_STEP, _LEVEL_STEP)
    cost, since = np.zeros(len(levels)), np.zeros(len(levels), int)
    last_change = []
    for frame, value in enumerate(pitch):
        fresh = cost.min() + rules.change_cost
        since[cost > fresh] = frame
        cost = (
            np.minimum(cost, fresh)
            + step * np.minimum(np.abs(levels - value), rules.widest_deviation) ** 2
        )
        last_change.append(int(since[cost.argmin()]))
    changes = [len(pitch)]
    while changes[-1] > 0:
        changes.append(last_change[changes[-1] - 1])
    return changes[-2:0:-1]
