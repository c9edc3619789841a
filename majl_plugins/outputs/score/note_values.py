"""From the times at which notes were performed to the bars, values, rests and ties of a score.

Positions are exact fractions of the tempo map's beats.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.tempo import Metre, TempoMap
from majl_plugins.outputs.rhythm.fitting import straight, swung

HALF, THIRD = Fraction(1, 2), Fraction(1, 3)
_CHORD_SECONDS = 0.05
_FINEST_SECONDS = 0.045
# How far performers stray from a written time: at least, and at most.
_SPREAD_SECONDS = (0.02, 0.045)
# Before the song is heard, each finer division is this much rarer. It counts as so many notes.
_RARER, _PRIOR_NOTES = 0.25, 20
# In negative log probability: a triplet's note at the least, and two onsets written as one.
_COST_OF_TRIPLET, _COST_OF_MERGING = 3.0, 30.0
_REACH = 4
# A release this near a beat, in beats, is written on it.
_NEAR_BEAT = 0.35


class Chord(NamedTuple):
    """MIDI keys that start and end together, and their seconds as performed. A rest has none."""

    start: Fraction
    end: Fraction
    keys: tuple[int, ...] = ()
    onsets: tuple[float, ...] = ()


class Bar(NamedTuple):
    """It is written from `first`, which is after its `start` in a pickup."""

    start: int
    metre: Metre
    first: Fraction

    @property
    def end(self) -> int:
        """The next bar's start."""
        return self.start + self.metre.beats


class Symbol(NamedTuple):
    """One written value: the part of `chord` from `start` to `end`."""

    start: Fraction
    end: Fraction
    chord: Chord
    in_triplet: bool


def place_onsets(
    notes: Sequence[Note], tempo: TempoMap, steps: int | None = None
) -> dict[Fraction, list[Note]]:
    """The notes that start at each written position. None is left out.

    Notes that were quantized to so many `steps` in a beat stay on them.
    """
    groups: list[list[Note]] = []
    for note in sorted(notes):
        first = groups[-1][0] if groups else None
        if first and note.onset < min(first.onset + _CHORD_SECONDS, first.offset):
            groups[-1].append(note)
        else:
            groups.append([note])
    beats = _beats([fmean(note.onset for note in group) for group in groups], tempo)
    if steps:
        even = straight(beats) if tempo.swing and steps % 3 else beats
        positions = [Fraction(round(beat * steps), steps) for beat in even]
    else:
        positions = _likeliest_positions(beats, tempo) if groups else []
    placed: dict[Fraction, list[Note]] = {}
    for position, group in zip(positions, groups, strict=True):
        placed.setdefault(position, []).extend(group)
    return placed


def _beats(seconds: Sequence[float], tempo: TempoMap) -> Floats:
    """The lead-in, which may have any length, is counted back at the song's tempo."""
    first, second = tempo.to_seconds([1, 2])
    early = 1 + (np.array(seconds) - first) / (second - first)
    return np.where(early < 1, early, tempo.to_beats(seconds))


def _likeliest_positions(beats: Floats, tempo: TempoMap) -> list[Fraction]:
    """Weigh how far each onset would move against how seldom the song uses that part of a beat."""
    seconds, divisions = 60 / tempo.bpm, [1, 3 if tempo.metre.is_compound else 2]
    # Singers lag or lead, and differ in how steady they are. Notes on the beat tell both.
    errors = (beats - beats.round()) * seconds
    errors = errors[np.abs(errors) < min(seconds / 6, 0.1)]
    lag = float(np.median(errors)) if len(errors) > 4 else 0.0
    spread = np.clip(np.std(errors) if len(errors) > 4 else np.inf, *_SPREAD_SECONDS) / seconds
    while seconds / divisions[-1] >= 2 * _FINEST_SECONDS:
        divisions.append(2 * divisions[-1])
    prior = {division: _PRIOR_NOTES * _RARER**level for level, division in enumerate(divisions)}
    prior[divisions[1]] = _PRIOR_NOTES
    positions: list[Fraction] = []
    for _ in range(3):
        used = Counter(_division_of(position, divisions) for position in positions)
        shares = {
            division: (prior[division] + used[division]) / max(division - coarser, 1)
            for coarser, division in pairwise([0, *divisions])
        }
        costs = {division: math.log(shares[1] / share) for division, share in shares.items()}
        positions = _cheapest_path(beats - lag / seconds, spread, costs, tempo)
    return positions


def _division_of(position: Fraction, divisions: Sequence[int]) -> int:
    """The coarsest that has this position, or 0 for a triplet's."""
    return next((each for each in divisions if each % position.denominator == 0), 0)


def _cheapest_path(
    beats: Floats, spread: float, costs: dict[int, float], tempo: TempoMap
) -> list[Fraction]:
    """Viterbi over the positions near each onset."""
    divisions, has_triplets = list(costs), not tempo.metre.is_compound
    # Where eighth notes swing, three notes to a beat are nothing unusual.
    costs = {0: 0 if tempo.swing else max(_COST_OF_TRIPLET, costs.get(4, 0)), **costs}
    paths: dict[Fraction, tuple[float, Fraction]] = {}
    steps, finest = [], divisions[-1]
    for beat in beats:
        nearest, previous, paths = round(beat * finest), paths, {}
        tried = {Fraction(nearest + step, finest) for step in range(-_REACH, _REACH + 1)}
        for position in sorted(tried | {math.floor(beat) + THIRD, math.floor(beat) + 2 * THIRD}):
            division = _division_of(position, divisions)
            time = swung(np.array(float(position))) if tempo.swing and division else float(position)
            own = costs[division] + ((beat - time) / spread) ** 2 / 2
            arrivals = [
                (total + own + _cost_of_step(origin, position, has_triplets), origin)
                for origin, (total, _) in previous.items()
                if origin <= position
            ]
            if arrivals or (not previous and division):
                paths[position] = min(arrivals, default=(own, position))
        steps.append(paths)
    ends = [position for position in paths if not (has_triplets and position % 1 == THIRD)]
    path = [min(ends or paths, key=lambda position: paths[position][0])]
    for step in steps[:0:-1]:
        path.append(step[path[-1]][1])
    return path[::-1]


def _cost_of_step(origin: Fraction, position: Fraction, has_triplets: bool) -> float:
    """A triplet is written only where all its three notes sound, and nothing else in its beat."""
    if has_triplets and 3 in (origin.denominator, position.denominator):
        leaves = origin % 1 == 2 * THIRD and position - origin >= THIRD
        if position - origin != THIRD and not (leaves and position.denominator != 3):
            return math.inf
    return _COST_OF_MERGING if origin == position else 0


def chords(placed: dict[Fraction, list[Note]], tempo: TempoMap) -> list[Chord]:
    """One voice. A chord ends when the next starts, or leaves a rest that is worth writing."""
    starts, found = sorted(placed), []
    triplets = _triplet_beats(starts, tempo.metre)
    releases = _beats([max(note.offset for note in placed[start]) for start in starts], tempo)
    for index, (start, release) in enumerate(zip(starts, releases, strict=True)):
        following = starts[index + 1] if index + 1 < len(starts) else math.inf
        release = max(release, float(start))
        step = THIRD if tempo.metre.is_compound or math.floor(release) in triplets else HALF
        # Notes are let go a little before their written end.
        end = step * math.floor(release / step + 0.7)
        if abs(release - round(release)) < min(_NEAR_BEAT, 0.7 * step) and round(release) > start:
            end = Fraction(round(release))
        if end <= start:
            step = THIRD if tempo.metre.is_compound or math.floor(start) in triplets else HALF
            end = step * (start // step + 1)
        keys = tuple(sorted({key_of(note) for note in placed[start]}))
        is_joined = following - end < step or following - release < 0.75 * step
        onsets = tuple(note.onset for note in placed[start])
        found.append(Chord(start, Fraction(following) if is_joined else end, keys, onsets))
    return found


def _triplet_beats(starts: Sequence[Fraction], metre: Metre) -> set[int]:
    thirds = {math.floor(start) for start in starts if start.denominator % 3 == 0}
    return set() if metre.is_compound else thirds


def bars_around(staves: Sequence[Sequence[Chord]], tempo: TempoMap) -> list[Bar]:
    """From the first note's bar, which may be a pickup, to the last note's."""
    metre, played = tempo.metre, [chord for staff in staves for chord in staff]
    first = min((chord.start for chord in played), default=Fraction(tempo.bars[1]))
    last = max((chord.end for chord in played), default=first + 1)
    lines = list(tempo.bars[1:])
    while lines[0] > first:
        lines.insert(0, lines[0] - metre.beats)
    while lines[-1] < last:
        lines.append(lines[-1] + metre.beats)
    bars = [
        Bar(start, metre._replace(beats=end - start), Fraction(start))
        for start, end in pairwise(lines)
        if end > first and start < last
    ]
    step = THIRD if metre.is_compound else HALF
    if math.floor(first) in _triplet_beats([chord.start for chord in played], metre):
        step = Fraction(1)
    if first >= bars[0].start + bars[0].metre.beats / 3 and len(bars) > 1:
        usual = bars[1].metre if bars[0].end - first < bars[1].metre.beats else bars[0].metre
        bars[0] = Bar(bars[0].end - usual.beats, usual, step * (first // step))
    return bars


def symbols(staff: Sequence[Chord], bars: Sequence[Bar]) -> Iterator[list[Symbol]]:
    """For each bar, the values that fill it and show where its beats are."""
    inner = (edge for chord in staff for edge in chord[:2])
    edges = [bars[0].first, *inner, Fraction(bars[-1].end)]
    rests = [Chord(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    filled = sorted([*staff, *rests])
    starts = [chord.start for chord in filled]
    triplets = _triplet_beats(starts, bars[0].metre)
    for bar in bars:
        values: list[Symbol] = []
        for chord in filled[bisect_right(starts, bar.first) - 1 : bisect_left(starts, bar.end)]:
            start, end = max(chord.start, bar.first), min(chord.end, Fraction(bar.end))
            values += _values(start, end, chord, bar, triplets)
        yield values


def _values(
    start: Fraction, end: Fraction, chord: Chord, bar: Bar, triplets: set[int]
) -> Iterator[Symbol]:
    """Cut the span at its strongest beat until each part is one readable value."""
    in_triplet = any(edge % 1 and math.floor(edge) in triplets for edge in (start, end))
    if _is_one_value(start - bar.start, end - bar.start, bar.metre, in_triplet, not chord.keys):
        yield Symbol(start, end, chord, in_triplet)
        return
    middle = bar.start + Fraction(bar.metre.beats, 2)
    if middle % 1 == 0 and start < middle < end:
        cut = middle
    elif math.floor(start) + 1 < end:
        is_first = start % 1 or not chord.keys
        cut = Fraction(math.floor(start) + 1 if is_first else math.ceil(end) - 1)
    else:
        step = THIRD if in_triplet or bar.metre.is_compound else HALF
        while (cut := step * (start // step + 1)) >= end:
            step /= 2
    yield from _values(start, cut, chord, bar, triplets)
    yield from _values(cut, end, chord, bar, triplets)


def _is_one_value(
    start: Fraction, end: Fraction, metre: Metre, in_triplet: bool, is_rest: bool
) -> bool:
    """For a span that is counted from its bar's start."""
    length, is_in_beat = end - start, end <= math.floor(start) + 1
    if is_rest and length == metre.beats:
        return True
    written = length * Fraction(metre.beat_quarters) * (Fraction(3, 2) if in_triplet else 1)
    is_plain = written.numerator.bit_count() == 1
    if written > 6 or not (is_plain or written.numerator in (3, 6)):
        return False
    if in_triplet:
        return is_in_beat
    if is_rest:
        is_usual = is_plain or (metre.is_compound and length % 1 == 0)
        return is_usual and start % length == 0 and (is_in_beat or metre.beats % length == 0)
    if metre.is_compound:
        is_on_eighths = start % THIRD == 0 or length <= THIRD or end % THIRD == 0
        return (is_in_beat and is_on_eighths) or start % 1 == end % 1 == 0
    if is_in_beat or start % 1 == end % 1 == 0:
        return True
    hides_middle = metre.beats % 2 == 0 and start < metre.beats / 2 < end
    return start % HALF == end % HALF == 0 and (metre.beats == 2 or not hides_middle)
