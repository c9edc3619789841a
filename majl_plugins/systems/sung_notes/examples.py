"""Training examples for the note network. Each is a pure function of its key."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from majl_plugins.core.note_frames import BANDS, DISTANCES, without_octaves
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.data.segments import Array
from majl_plugins.systems.sung_notes.takes import Take

# The shares of rough, exact and generated notes among the examples.
_SHARES = (0.48, 0.37, 0.15)
_TEMPO_OCTAVES, _FORMANT_OCTAVES, _EQ_DB = 0.45, 0.22, 4
_ONSET_BLUR_FRAMES, _ROUGH_ONSET_BLUR_FRAMES = 0.9, 1.5
_PITCH_BLUR_SEMITONES = 0.15
# A karaoke note often ends while its vowel still sounds.
_ROUGH_RELEASE_FRAMES = 8


class NoteExample(NamedTuple, Generic[Array]):
    """The note network's inputs, and its targets. `distance` is all 0 outside notes."""

    bands_db: Array
    pitch: Array
    confidence: Array
    onset: Array
    sounding: Array
    sounding_known: Array
    distance: Array


class NoteExamples(Dataset[NoteExample[Floats]]):
    """Stretches of `frames` frames, `step` seconds apart, at a random tempo and timbre."""

    def __init__(
        self, real: Sequence[Take], generated: Sequence[Take], frames: int, step: float
    ) -> None:
        self._pools = [t for t in real if t.rough], [t for t in real if not t.rough], generated
        shares = np.array(_SHARES) * [bool(pool) for pool in self._pools]
        self._shares, self._frames, self._step = shares / shares.sum(), frames, step

    def __getitem__(self, key: tuple[int, ...]) -> NoteExample[Floats]:
        rng = np.random.default_rng(key)
        pool = self._pools[rng.choice(len(self._pools), p=self._shares)]
        voice, notes, rough = pool[int(rng.integers(len(pool)))]
        speed, last = 2 ** (rng.uniform(-1, 1) * _TEMPO_OCTAVES), len(voice.pitch) - 1
        span = self._frames * speed
        start = rng.choice(notes[:, 0]) / self._step - rng.uniform(0, span)
        start = max(min(start, last - span), 0)
        places = np.minimum(start + np.arange(self._frames) * speed, last)
        nearest = places.round().astype(int)
        bands_db = _recoloured(rng, _between(voice.bands_db, places))
        pitch, confidence = voice.pitch[nearest], voice.confidence[nearest] ** rng.uniform(0.7, 1.4)
        spans = (notes[:, :2] / self._step - start) / speed
        near = (spans[:, 1] > -_ROUGH_RELEASE_FRAMES) & (spans[:, 0] < self._frames + 5)
        arrays = bands_db, pitch, confidence, *targets(spans[near], notes[near, 2], pitch, rough)
        return NoteExample(*(array.astype(np.float32) for array in arrays))


def targets(spans: Floats, keys: Floats, pitch: Floats, rough: bool) -> tuple[Floats, ...]:
    """The last four of `NoteExample`, for notes whose `spans` are in frames of `pitch`."""
    since, past = (np.arange(len(pitch))[:, None] - edge for edge in spans.T)
    blur = _ROUGH_ONSET_BLUR_FRAMES if rough else _ONSET_BLUR_FRAMES
    onset = np.exp(-0.5 * (since / blur) ** 2).max(1, initial=0)
    inside = (since >= 0) & (past < 0)
    sounding = inside.any(1)
    known = sounding | ~(rough & (past >= 0) & (past < _ROUGH_RELEASE_FRAMES)).any(1)
    away = without_octaves((inside * keys).max(1, initial=0) - pitch)
    distance = np.exp(-0.5 * ((away[:, None] - DISTANCES) / _PITCH_BLUR_SEMITONES) ** 2) + 1e-9
    is_in_reach = sounding & (np.abs(away) < DISTANCES[-1])
    return onset, sounding, known, distance * (is_in_reach / distance.sum(1))[:, None]


def _between(rows: Floats, places: Floats) -> Floats:
    below, share = places.astype(int), (places % 1)[:, None]
    return rows[below] * (1 - share) + rows[np.minimum(below + 1, len(rows) - 1)] * share


def _recoloured(rng: np.random.Generator, bands_db: Floats) -> Floats:
    """As another singer would sound, through another microphone."""
    bands = np.arange(BANDS)
    moved = np.minimum(bands * 2 ** (rng.uniform(-1, 1) * _FORMANT_OCTAVES), BANDS - 1)
    eq = np.interp(bands, np.linspace(0, BANDS, 6), rng.normal(0, _EQ_DB, 6))
    return _between(bands_db.T, moved).T + eq
