"""Notes by rule, from a sung pitch curve and its loudness."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from majl_plugins.core.arrays import Floats, SpectrumStream, StoredFrames, around, stretches
from majl_plugins.core.model_info import NoteRules
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi

_WINDOW_SECONDS = 0.032
# Vowels are strong in this band, while hummed consonants such as m and l are weak.
_VOWEL_BAND_HZ = (500, 4000)
_WEIGHT_OUTSIDE = 0.01
_MEL_RANGE_HZ = (60, 7600)

_LEVEL_STEP = 0.25
_VELOCITY_PER_DB = 1.5


class LoudnessMeter:
    """Measures the loudness, and that many mel `bands`.

    Frame i is centred on sample `i * hop`, like the model's. The hop may be fractional.
    """

    def __init__(self, rate: int, hop: float, bands: int = 0, is_sung: bool = True) -> None:
        # Two periods of a bass's lowest note need a longer window, and it has no vowels to favour.
        seconds = _WINDOW_SECONDS if is_sung else 2 * _WINDOW_SECONDS
        outside = _WEIGHT_OUTSIDE if is_sung else 1
        self._spectra = SpectrumStream(max(round(seconds * rate), math.ceil(hop)), hop)
        hz = np.fft.rfftfreq(len(self._spectra.window), 1 / rate)
        vowels = np.where((hz >= _VOWEL_BAND_HZ[0]) & (hz < _VOWEL_BAND_HZ[1]), 1, outside)
        self._weights = np.array([vowels, *_mel_filters(hz, bands).T], np.float32)
        self._loudness_db: list[Floats] = []
        self._bands_db = StoredFrames(bands)

    def add(self, samples: Floats) -> None:
        """Take the next samples."""
        # After a product of matrices, NumPy's threads would spin on the network's cores.
        power = np.vecdot(np.square(self._spectra.add(samples))[:, None], self._weights)
        levels_db = 10 * np.log10(power + 1e-30)
        self._loudness_db.append(levels_db[:, 0].copy())
        self._bands_db.append(levels_db[:, 1:])

    def finish(self, frames: int) -> tuple[Floats, StoredFrames]:
        """The loudness (frames,) and the bands (frames, bands), in dB."""
        self.add(np.zeros_like(self._spectra.window))
        self._bands_db.cut(frames)
        return np.concatenate(self._loudness_db)[:frames].astype(float), self._bands_db


def _mel_filters(hz: Floats, bands: int) -> Floats:
    mels, (lowest, highest) = np.log1p(hz / 700), np.log1p(np.array(_MEL_RANGE_HZ) / 700)
    edges = np.linspace(lowest, highest, bands + 2)
    return np.maximum(1 - np.abs(mels[:, None] - edges[1:-1]) / (edges[1] - edges[0]), 0)


def decode_notes(
    curve: PitchCurve, loudness_db: Floats, rules: NoteRules | None = None
) -> list[Note]:
    """Cut voiced stretches into syllables by loudness, then their vowels into steady pitches."""
    rules = rules or NoteRules()
    if len(curve.times) < 2 or not curve.frequencies.any():
        return []
    step = float(curve.times[1] - curve.times[0])
    pitch = hz_to_midi(curve.frequencies)
    loudest = loudness_db[pitch > 0].max()
    starts = np.append(curve.times, curve.times[-1] + step) - step / 2
    notes = []
    for first, last, end in _syllables(pitch > 0, loudness_db, step, rules):
        steady = _steady_pitches(pitch[first:last], step, rules)
        slurs = [starts[first + begin] + rules.slur_delay for begin, _, _ in steady[1:]]
        spans = pairwise([max(starts[first], 0.0), *slurs, starts[end]])
        for (onset, offset), (begin, stop, level) in zip(spans, steady, strict=True):
            velocity = velocity_of(loudest - loudness_db[first + begin : first + stop].max())
            if offset - onset >= rules.shortest_note - 1e-9:
                notes.append(Note(float(onset), float(offset), level, velocity))
    return notes


def velocity_of(below_loudest_db: float) -> int:
    """The MIDI velocity of a note that is this much quieter than the song's loudest."""
    return round(min(max(110 - _VELOCITY_PER_DB * below_loudest_db, 30), 127))


def _syllables(
    voiced: np.ndarray, loudness_db: Floats, step: float, rules: NoteRules
) -> Iterator[tuple[int, int, int]]:
    """The frames at which each vowel starts and ends, and at which its syllable ends."""
    reach = max(round(rules.edge_reach / step), 1)
    for start, end in stretches(voiced):
        dips = start + _dips(loudness_db[start:end], step, rules)
        for first, last in pairwise([start, *dips, end]):
            head = loudness_db[first:last][:reach]
            first += int(np.argmax(head >= head.max() - rules.attack_db))
            tail = loudness_db[first:last][::-1][:reach]
            yield first, last - int(np.argmax(tail >= tail.max() - rules.release_db)), last


def _dips(loudness_db: Floats, step: float, rules: NoteRules) -> np.ndarray:
    """The frames that follow the bottom of each dip."""
    reach = max(round(rules.dip_reach / step), 1)
    windows = around(loudness_db, reach, "edge")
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
        if notes and (is_slide or abs(level - notes[-1][2]) < 0.5):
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
        deviation = np.minimum(np.abs(levels - value), rules.widest_deviation)
        cost = np.minimum(cost, fresh) + step * deviation**2
        last_change.append(int(since[cost.argmin()]))
    changes = [len(pitch)]
    while changes[-1] > 0:
        changes.append(last_change[changes[-1] - 1])
    return changes[-2:0:-1]
