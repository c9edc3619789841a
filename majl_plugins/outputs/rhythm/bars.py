"""From beats to a tempo map: how each beat divides, and how the beats group into bars."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.tempo import DOTTED_QUARTER, Metre, TempoMap
from majl_plugins.inference.options import Options
from majl_plugins.outputs.rhythm.beats import Accents, best_path, peak_near, standardised
from majl_plugins.outputs.rhythm.spectra import CHROMA_RATE, FRAME_RATE

_SHORTEST_LEAD_IN = 0.2

# A beat is looked at in 24 places. Players swing from 3 : 2 to a little over 2 : 1.
_PLACES = 24
_FIRST_THIRD, _HALF, _SECOND_THIRD = slice(7, 10), slice(11, 14), slice(14, 18)
# A note at one place in every beat counts as this much accent.
_NOTE_ACCENT = 3.0
# In accent: how far the second third must stand above the half for the beat to divide in three.
_LEAST_LILT = 0.25
# Swing leaves out the first third. In 6/8 it has at least this share of the second's strength.
_COMPOUND_SHARE = 0.35

# Beside a change of chord: a change of bass note, and the turns that kick and snare take.
_BASS_LINE_WEIGHT, _BACKBEAT_WEIGHT = 0.5, 0.25
# In standard deviations of a beat's evidence for starting a bar.
_COST_OF_ODD_BAR = 10.0
# A less usual length of bar must gather this many times the evidence of the usual one.
_UNUSUAL_OVER_USUAL = 1.25


def tempo_map(
    beats: Floats, seconds: float, accents: Accents, chroma: Floats, onsets: Floats, given: Options
) -> TempoMap:
    """Carry the beats on to both ends of the song, and find what is not `given` of its metre.

    `onsets` are the seconds of the notes that `accents` has not heard, such as a voice's.
    """
    metre = Metre.named(given.metre) if given.metre else None
    has_lilt, has_thirds = _division(beats, accents.whole, onsets)
    is_compound = has_lilt and has_thirds and not given.swing
    quarters = metre.beat_quarters if metre else DOTTED_QUARTER if is_compound else 1.0
    swing = quarters == 1 and (has_lilt if given.swing is None else given.swing)
    beats = _to_both_ends(beats, seconds)
    cues = _cues(beats, accents, chroma)
    length = metre.beats if metre else _bar_length(cues, is_compound)
    if given.downbeat is not None:
        first = int(np.abs(beats - given.downbeat).argmin()) % length
        starts = list(range(first, len(beats), length))
    else:
        starts = _count(cues, length, np.inf if metre else _COST_OF_ODD_BAR)[1]
    starts = sorted({0, *starts})
    return TempoMap(beats, (*starts, starts[-1] + length), quarters, swing)


def _to_both_ends(beats: Floats, seconds: float) -> Floats:
    first, last = beats[1] - beats[0], beats[-1] - beats[-2]
    before = beats[0] - first * np.arange(int(beats[0] / first) + 1, 0, -1)
    after = beats[-1] + last * np.arange(1, int(max(seconds - beats[-1], 0) / last) + 3)
    beats = np.concatenate([before, beats, after])
    # A beat just after 0 s moves there: a lead-in so short is a tempo that DAWs refuse.
    return np.append(0, beats[beats >= min(_SHORTEST_LEAD_IN, first / 2)])


def _division(beats: Floats, accent: Floats, onsets: Floats) -> tuple[bool, bool]:
    """Whether the off-beat comes at two thirds of the beat, and whether the first third sounds."""
    count = len(beats) - 1
    times = np.interp(np.arange(count * _PLACES) / _PLACES, np.arange(len(beats)), beats)
    profile = np.interp(times * FRAME_RATE, np.arange(len(accent)), accent)
    profile = profile.reshape(count, _PLACES).mean(0)
    inside = onsets[(onsets > beats[0]) & (onsets < times[-1])]
    places = np.rint(np.interp(inside, times, np.arange(len(times)))).astype(int) % _PLACES
    notes = np.bincount(places, minlength=_PLACES) / count
    profile += _NOTE_ACCENT * (notes + (np.roll(notes, 1) + np.roll(notes, -1)) / 2)
    profile -= np.quantile(profile, 0.3)
    first, half, second = (profile[part].max() for part in (_FIRST_THIRD, _HALF, _SECOND_THIRD))
    # The flank of a dotted rhythm's last sixteenth is no lilt.
    is_peak = second >= profile[_SECOND_THIRD.stop]
    return bool(is_peak and second > half + _LEAST_LILT), bool(first > _COMPOUND_SHARE * second)


class _Cues(NamedTuple):
    """For each beat, in standard deviations: that it `starts` a bar, and is `strong`, not weak."""

    starts: Floats
    strong: Floats


def _cues(beats: Floats, accents: Accents, chroma: Floats) -> _Cues:
    """Harmony changes at a bar line. The bass marks strong beats, and the snare weak ones."""
    line, chords = (_harmonic_change(beats, chroma[:, register]) for register in (0, 1))
    bass, treble = (standardised(peak_near(row, beats)) for row in (accents.bass, accents.treble))
    return _Cues(
        standardised(chords + _BASS_LINE_WEIGHT * line), _BACKBEAT_WEIGHT * (bass - treble)
    )


def _harmonic_change(beats: Floats, chroma: Floats) -> Floats:
    """How far the two beats from each one on differ from the two before it."""
    edges = np.rint(beats * CHROMA_RATE).astype(int).clip(0, len(chroma))
    within = np.array([chroma[start:end].sum(0) for start, end in pairwise([*edges, len(chroma)])])
    padded = np.pad(_unit(within), ((2, 1), (0, 0)))
    earlier, later = _unit(padded[:-3] + padded[1:-2]), _unit(padded[2:-1] + padded[3:])
    change, is_known = np.linalg.norm(later - earlier, axis=1), earlier.any(1) & later.any(1)
    change[~is_known] = change[is_known].mean() if is_known.any() else 0
    return standardised(change)


def _bar_length(cues: _Cues, is_compound: bool) -> int:
    """In beats: four or three, and where they are dotted, also two."""
    two, three, four = (_count(cues, length, _COST_OF_ODD_BAR)[0] for length in (2, 3, 4))
    if three > _UNUSUAL_OVER_USUAL * four and three > four + _COST_OF_ODD_BAR / 2:
        return 3
    return 2 if is_compound and two > four else 4


def _count(cues: _Cues, length: int, odd_bar_cost: float) -> tuple[float, list[int]]:
    """The evidence that the best bars of this length gather, and their first beats."""
    places = np.arange(length)
    costs = np.where(places[:, None] == (places + 1) % length, 0, odd_bar_cost)
    gains = np.outer(cues.starts, places == 0)
    if length % 2 == 0:
        gains += np.outer(cues.strong, 0.5 - places % 2)
    path = best_path(gains, costs)
    total = gains[np.arange(len(path)), path].sum() - costs[path[1:], path[:-1]].sum()
    return float(total), np.flatnonzero(path == 0).tolist()


def _unit(rows: Floats) -> Floats:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
