"""Notes from the onsets, offsets and pitches that a model's note network hears."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import Floats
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

    bands_db: Floats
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
    windows = []
    for start in range(0, len(voice.pitch), _WINDOW_FRAMES):
        first = max(start - CONTEXT_FRAMES, 0)
        heard = slice(first, start + _WINDOW_FRAMES + CONTEXT_FRAMES)
        shares = network.hear(*(row[heard] for row in voice[:3]))
        windows.append([row[start - first :][:_WINDOW_FRAMES] for row in shares])
    return Heard(*map(np.concatenate, zip(*windows, strict=True)))


def read_notes(
    heard: Heard,
    voice: Voice,
    voiced: np.ndarray,
    step: float,
    tuning_semitones: float = 0.0,
    has_band: bool = False,
) -> list[Note]:
    """A note needs one `voiced` frame at least. Frames are `step` seconds apart."""
    spans = [(first, last) for first, last in _spans(heard) if voiced[first:last].any()]
    if not spans:
        return []
    beliefs = [_belief(heard, voice, *span) for span in spans]
    pitches = choose_pitches(beliefs, tuning_semitones, has_band)
    onsets = [max(_top_of(heard.onset, first), 0) * step for first, _ in spans]
    loudest, notes = voice.loudness_db[voiced].max(), []
    for (first, last), pitch, (onset, following) in zip(
        spans, pitches, pairwise([*onsets, np.inf]), strict=True
    ):
        velocity = velocity_of(loudest - voice.loudness_db[first:last].max())
        joins_next = following < (last + 1) * step
        notes.append(Note(onset, following if joins_next else (last - 0.5) * step, pitch, velocity))
    return notes


def _spans(heard: Heard) -> Iterator[tuple[int, int]]:
    """Each note's first frame, and the frame after its last."""
    reach = _ONSET_SPACING_FRAMES - 1
    around = np.lib.stride_tricks.sliding_window_view(np.pad(heard.onset, reach), 2 * reach + 1)
    onsets = np.flatnonzero((around.argmax(1) == reach) & (heard.onset >= _LEAST_ONSET))
    is_silent, covered = heard.sounding < _LEAST_SOUNDING, 0
    for first, following in pairwise([*onsets, len(is_silent), len(is_silent)]):
        yield from _swells(heard.sounding, covered, first)
        silences = np.flatnonzero(is_silent[first + _SHORTEST_FRAMES : following])
        covered = first + _SHORTEST_FRAMES + silences[0] if len(silences) else following
        if covered - first >= _SHORTEST_FRAMES:
            yield int(first), int(covered)


def _swells(sounding: Floats, start: int, stop: int) -> Iterator[tuple[int, int]]:
    edges = np.diff(sounding[start:stop] >= _LEAST_SOUNDING, prepend=False, append=False)
    for first, last in start + np.flatnonzero(edges).reshape(-1, 2):
        if np.count_nonzero(sounding[first:last] >= _SURELY_SOUNDING) >= _SWELL_FRAMES:
            yield int(first), int(last)


def _top_of(values: Floats, frame: int) -> float:
    """Where the parabola through a peak and its neighbours is highest."""
    if not 0 < frame < len(values) - 1 or values[frame] < values[frame - 1 : frame + 2].max():
        return float(frame)
    before, top, after = values[frame - 1 : frame + 2]
    return frame + float((after - before) / (2 * (2 * top - before - after) + 1e-9))


def _belief(heard: Heard, voice: Voice, first: int, last: int) -> Belief:
    """Each frame votes on the note's pitch, by where it says that lies from its own."""
    sung = voice.pitch[first:last]
    weights = voice.confidence[first:last] * heard.sounding[first:last] + 1e-9
    order = np.argsort(sung)
    middle = sung[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    pitches = middle + DISTANCES
    votes = _read_at(heard.distance[first:last], without_octaves(pitches - sung[:, None]))
    evidence = np.average(np.log(votes + _LEAST_SHARE), 0, weights)
    shares = np.exp(_INDEPENDENT_FRAMES * (evidence - evidence.max()))
    return Belief(pitches, shares / shares.sum())


def _read_at(shares: Floats, distances: Floats) -> Floats:
    """`np.interp` for each row of `shares` over `DISTANCES`, with 0 beyond those."""
    last = len(DISTANCES) - 1
    position = (distances - DISTANCES[0]) / (DISTANCES[1] - DISTANCES[0])
    below = position.astype(int).clip(0, last - 1)
    lower, upper = (np.take_along_axis(shares, below + step, 1) for step in (0, 1))
    inside = (position >= 0) & (position <= last)
    return np.asarray((lower + (position - below) * (upper - lower)) * inside)
