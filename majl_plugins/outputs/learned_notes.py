"""Notes from the onsets, offsets and pitches that a model's note network hears."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.arrays import Floats, StoredFrames, around, stretches
from majl_plugins.core.model_info import CONTEXT_FRAMES, DISTANCES, NoteListener, without_octaves
from majl_plugins.core.notes import Note
from majl_plugins.outputs.ruled_notes import velocity_of

_CANDIDATES = np.arange(-3, 4)
_ROUNDS = 3
# Every pitch class counts as heard this often, so that no note is forced into a scale.
_SPARE_NOTES = 2
_WITHIN_KEY = 0.49

_WINDOW_FRAMES = 6000
_LEAST_ONSET, _LEAST_SOUNDING = 0.35, 0.3
_SHORTEST_FRAMES, _ONSET_SPACING_FRAMES = 3, 4
# A voice that swells from nothing has no onset, and counts once it has sounded this long.
_SWELL_FRAMES, _SURELY_SOUNDING = 15, 0.7
# No single frame rules a pitch out, and a note's frames count as two independent ones.
_LEAST_SHARE, _INDEPENDENT_FRAMES = 0.004, 2

# A note of a quick run stays within this many semitones for three sure frames, as no glide does.
_FLAT_SEMITONES, _SURE = 0.2, 0.8
# From the start of one such note to the next, and of that the way between them.
_QUICK_FRAMES, _GLIDE_FRAMES = 11, 4
_RUN_SEMITONES, _LEAST_STEPS = (0.7, 5.5), 4
_AS_SUNG = np.exp(-8 * DISTANCES**2) / np.exp(-8 * DISTANCES**2).sum()
# An echo or a hall's tail is this much quieter than its note, and its pitch is less sure.
_TAIL_DB, _TAIL_CONFIDENCE, _TAIL_FRAMES = 6.0, 0.8, 9


class Belief(NamedTuple):
    """Evenly spaced MIDI pitches around the sung one, and each one's probability."""

    pitches: Floats
    shares: Floats


def choose_pitches(
    beliefs: Sequence[Belief], tuning_semitones: float, has_band: bool
) -> list[float]:
    """Fractional pitches, each of which rounds to its note's key once the tuning is taken off.

    With a band, a note between two keys gets the one that the song uses more. Without one, singers
    drift out of their scale, and are written down as they sang.
    """
    pitches, shares = (np.array(column) for column in zip(*beliefs, strict=True))
    pitches = pitches - tuning_semitones
    step = pitches[0, 1] - pitches[0, 0]
    keys = np.rint(pitches.mean(1, keepdims=True)).astype(int) + _CANDIDATES
    inside = ((0.5 - np.abs(pitches[:, None] - keys[..., None])) / step + 0.5).clip(0, 1)
    parts = inside * shares[:, None]
    own = chosen = parts.sum(-1) + 1e-12
    for _ in range(_ROUNDS * has_band):
        counts = np.bincount(keys.ravel() % 12, chosen.ravel(), 12) + _SPARE_NOTES
        chosen = own * counts[keys % 12]
        chosen /= chosen.sum(1, keepdims=True)
    rows, best = np.arange(len(keys)), chosen.argmax(1)
    key, near = keys[rows, best], shares * (np.abs(pitches - keys[rows, best, None]) < 1) + 1e-12
    fine = np.average(pitches, 1, near).clip(key - _WITHIN_KEY, key + _WITHIN_KEY)
    return [float(pitch) for pitch in fine + tuning_semitones]


class Voice(NamedTuple):
    """Per frame: the voice's bands and loudness in dB, its likeliest MIDI pitch, and how sure."""

    bands_db: Floats | StoredFrames
    pitch: Floats
    confidence: Floats
    loudness_db: Floats


class Heard(NamedTuple):
    """The probabilities of `NoteLogits`."""

    onset: Floats
    sounding: Floats
    distance: Floats


def hear_notes(network: NoteListener, voice: Voice) -> Heard:
    """Run the network, a window at a time. The result is that of one long run."""
    frames = len(voice.pitch)
    shapes = frames, frames, (frames, len(DISTANCES))
    whole = Heard(*(np.empty(shape, np.float32) for shape in shapes))
    for start in range(0, frames, _WINDOW_FRAMES):
        first = max(start - CONTEXT_FRAMES, 0)
        heard = slice(first, start + _WINDOW_FRAMES + CONTEXT_FRAMES)
        shares = network.hear(*(row[heard] for row in voice[:3]))
        for rows, row in zip(whole, shares, strict=True):
            rows[start : start + _WINDOW_FRAMES] = row[start - first :][:_WINDOW_FRAMES]
    return whole


def read_notes(
    heard: Heard,
    voice: Voice,
    voiced: np.ndarray,
    step: float,
    tuning_semitones: float = 0.0,
    has_band: bool = False,
) -> list[Note]:
    """A note needs one `voiced` frame at least. Frames are `step` seconds apart."""
    heard, in_run = _with_runs(heard, voice)
    spans = [(first, last) for first, last in _spans(heard) if voiced[first:last].any()]
    if not spans:
        return []
    beliefs = [_belief(heard, voice, in_run, *span) for span in spans]
    pitches = choose_pitches(beliefs, tuning_semitones, has_band)
    onsets = [max(_top_of(heard.onset, first), 0) * step for first, _ in spans]
    loudest, notes = voice.loudness_db[voiced].max(), []
    for (first, last), pitch, (onset, following) in zip(
        spans, pitches, pairwise([*onsets, np.inf]), strict=True
    ):
        velocity = velocity_of(loudest - voice.loudness_db[first:last].max())
        joins_next = following < (last + 1) * step
        offset = following if joins_next else (_before_tail(voice, first, last) - 0.5) * step
        notes.append(Note(onset, offset, pitch, velocity))
    return notes


def _with_runs(heard: Heard, voice: Voice) -> tuple[Heard, np.ndarray]:
    """With an onset for each note of a quick run, and which frames those notes hold.

    The network learned from syllables, so it takes a run on one vowel for an ornament.
    """
    onset, in_run = heard.onset.copy(), np.zeros(len(heard.onset), bool)
    for run in _runs(voice):
        for (_, end), (start, _) in pairwise(run):
            if heard.onset[end - 2 : start + 2].max() < _LEAST_ONSET:
                onset[(end + start) // 2] = 1
        for start, end in run:
            in_run[start:end] = True
    return heard._replace(onset=onset), in_run


def _runs(voice: Voice) -> Iterator[np.ndarray]:
    """The level stretches (notes, 2) of each staircase. Vibrato, which always turns, is none."""
    if len(voice.pitch) < 3:
        return
    pitches, sure = (sliding_window_view(row, 3) for row in (voice.pitch, voice.confidence))
    is_flat = (np.ptp(pitches, 1) < _FLAT_SEMITONES) & (sure.min(1) > _SURE)
    level = stretches(is_flat) + np.array([0, 2])
    starts, ends = level.T
    steps = np.diff(voice.pitch[(starts + ends) // 2])
    is_step = (np.abs(steps) > _RUN_SEMITONES[0]) & (np.abs(steps) < _RUN_SEMITONES[1])
    is_step &= (starts[1:] - ends[:-1] <= _GLIDE_FRAMES) & (np.diff(starts) <= _QUICK_FRAMES)
    for first, last in stretches(is_step):
        goes_on = np.diff(np.sign(steps[first:last])) == 0
        if last - first >= _LEAST_STEPS and goes_on.mean() >= 0.5:
            yield level[first : last + 1]


def _before_tail(voice: Voice, first: int, last: int) -> int:
    """The frame at which a note that rings on was let go."""
    if last - first < 2 * _TAIL_FRAMES:
        return last
    loudness = voice.loudness_db[first:last]
    still_to_come = np.maximum.accumulate(loudness[::-1])[::-1]
    end = first + int(np.count_nonzero(still_to_come > np.quantile(loudness, 0.75) - _TAIL_DB))
    is_long = last - end >= _TAIL_FRAMES and end - first >= _TAIL_FRAMES
    return end if is_long and voice.confidence[end:last].mean() < _TAIL_CONFIDENCE else last


def _spans(heard: Heard) -> Iterator[tuple[int, int]]:
    """Each note's first frame, and the frame after its last."""
    reach = _ONSET_SPACING_FRAMES - 1
    is_peak = around(heard.onset, reach).argmax(1) == reach
    onsets = np.flatnonzero(is_peak & (heard.onset >= _LEAST_ONSET))
    is_silent, covered = heard.sounding < _LEAST_SOUNDING, 0
    for first, following in pairwise([*onsets, len(is_silent), len(is_silent)]):
        for start, end in (covered + stretches(~is_silent[covered:first])).tolist():
            if np.count_nonzero(heard.sounding[start:end] >= _SURELY_SOUNDING) >= _SWELL_FRAMES:
                yield start, end
        silences = np.flatnonzero(is_silent[first + _SHORTEST_FRAMES : following])
        covered = first + _SHORTEST_FRAMES + silences[0] if len(silences) else following
        if covered - first >= _SHORTEST_FRAMES:
            yield int(first), int(covered)


def _top_of(values: Floats, frame: int) -> float:
    """Where the parabola through a peak and its neighbours is highest."""
    if not 0 < frame < len(values) - 1 or values[frame] < values[frame - 1 : frame + 2].max():
        return float(frame)
    before, top, after = values[frame - 1 : frame + 2]
    return frame + float((after - before) / (2 * (2 * top - before - after) + 1e-9))


def _belief(heard: Heard, voice: Voice, in_run: np.ndarray, first: int, last: int) -> Belief:
    """Each frame votes on the note's pitch, by where it says that lies from its own."""
    sung = voice.pitch[first:last]
    weights = voice.confidence[first:last] * heard.sounding[first:last] + 1e-9
    order = np.argsort(sung)
    middle = sung[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    pitches = middle + DISTANCES
    distance = np.where(in_run[first:last, None], _AS_SUNG, heard.distance[first:last])
    votes = _read_at(distance, without_octaves(pitches - sung[:, None]))
    evidence = np.average(np.log(votes + _LEAST_SHARE), 0, weights)
    shares = np.exp(_INDEPENDENT_FRAMES * (evidence - evidence.max()))
    return Belief(pitches, shares / shares.sum())


def _read_at(shares: Floats, distances: Floats) -> Floats:
    """`np.interp` for each row of `shares` over `DISTANCES`, with 0 beyond those."""
    # The rows lie end to end, an octave apart, so that one call reads them all.
    starts = 12 * np.arange(len(shares))[:, None]
    found = np.interp(starts + distances, (starts + DISTANCES).ravel(), shares.ravel())
    return found * (np.abs(distances) <= DISTANCES[-1])
