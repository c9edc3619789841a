"""Other ways to sing a take. On records, notes are longer and steadier than amateurs sing them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from majl_plugins.core.pitch_curve import Floats, hz_to_midi

_NOTE_SECONDS, _NOTE_SEMITONES = 0.16, 1.2
_HOLD_SECONDS = (0.8, 4.0)
_LOWEST_SPOKEN_HZ = 70


class Phrase(NamedTuple):
    """For each frame: the fractional frame of the take that it sounds like, and its pitch."""

    frames: Floats
    hz: Floats

    @classmethod
    def as_sung(cls, hz: Floats) -> "Phrase":
        """The take itself."""
        return cls(np.arange(len(hz), dtype=float), hz)

    def take(self, values: Floats) -> Floats:
        """From a value for each frame of the take to one for each of the phrase."""
        return values[self.frames.round().astype(int)]


def corrected(rng: Generator, phrase: Phrase) -> Phrase:
    """Pulled towards the nearest key, as pitch correction does. Leaps and scoops stay."""
    keys = hz_to_midi(phrase.hz)
    error = ndimage.median_filter(keys, 9).round() - keys
    semitones = np.where(np.abs(error) < 1, error, 0) * rng.uniform(0.5, 1)
    return phrase._replace(hz=(phrase.hz * 2 ** (semitones / 12)).astype(np.float32))


def sustained(rng: Generator, phrase: Phrase, frame_rate: float, throughout: bool) -> Phrase:
    """With one steady stretch held for seconds, or `throughout`. Without any, it is unchanged."""
    count, span = len(phrase.hz), max(round(_NOTE_SECONDS * frame_rate), 2)
    if count <= span:
        return phrase
    stretches = np.lib.stride_tricks.sliding_window_view(hz_to_midi(phrase.hz)[:-1], span)
    starts = np.flatnonzero((stretches.min(1) > 0) & (np.ptp(stretches, 1) < _NOTE_SEMITONES))
    if not len(starts):
        return phrase
    start = int(rng.choice(starts, 2).min())
    length = count if throughout else int(rng.uniform(*_HOLD_SECONDS) * frame_rate)
    # Wandering over the stretch keeps the small changes of a real voice.
    path = ndimage.gaussian_filter1d(rng.normal(0, 2, length), _NOTE_SECONDS * frame_rate)
    held = start + (span - 1) * (0.5 + 0.5 * np.tanh(path))
    first, middle = 0 if throughout else start + span // 2, start + span // 2
    frames = np.r_[0:first, held, middle:count][:count]
    pitch = _held_pitch(rng, float(np.median(phrase.hz[start : start + span])), length, frame_rate)
    hz = np.r_[phrase.hz[:first], pitch, phrase.hz[middle:]][:count].astype(np.float32)
    return Phrase(np.interp(frames, np.arange(count), phrase.frames), hz)


def spoken(rng: Generator, phrase: Phrase, frame_rate: float) -> Phrase:
    """As speech or rap: quicker, mostly lower, and with a pitch that never rests on a note."""
    count = len(phrase.hz)
    order = (np.arange(count) * rng.uniform(1.3, 2.8) % (count - 1)).round().astype(int)
    voiced = phrase.hz[order] > 0
    if not voiced.any():
        return phrase
    path = ndimage.gaussian_filter1d(rng.normal(0, 1, count), rng.uniform(0.04, 0.1) * frame_rate)
    semitones = path / path.std() * rng.uniform(1.2, 3.5) + rng.uniform(-9, 0)
    hz = (np.median(phrase.hz[order][voiced]) * 2 ** (semitones / 12)).clip(_LOWEST_SPOKEN_HZ)
    return Phrase(phrase.frames[order], (hz * voiced).astype(np.float32))


def _held_pitch(rng: Generator, hz: float, length: int, frame_rate: float) -> Floats:
    times = np.arange(length) / frame_rate
    depth = max(rng.uniform(-0.6, 0.45), 0) * (times / rng.uniform(0.3, 2)).clip(max=1)
    drift = ndimage.gaussian_filter1d(rng.normal(0, rng.uniform(0.05, 0.4), length), 2.5)
    semitones = drift + depth * np.sin(2 * np.pi * rng.uniform(4.5, 6.5) * times)
    return np.asarray(hz * 2 ** (semitones / 12))
