"""Lead lines of an analogue synthesiser, whose slides a model could take for singing."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import signal

from majl_plugins.core.arrays import Floats
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.synthesis.cache import render_missing

_RATE, _SECONDS = 44100, 6
# Sharp corners have harmonics without end, which would fold back at the final rate.
_OVERSAMPLING = 2


def read_synthesisers(folder: Path, songs: int = 300) -> Splits:
    """Six-second melodies in mono at 44.1 kHz. Missing ones are made in `folder`."""
    paths = [folder / f"synthesiser_{index:05d}.flac" for index in range(songs)]
    render_missing(paths, _RATE, lambda batch: [_line(np.random.default_rng(batch.start))])
    return Splits([Track(path.stem, accompaniment=(AudioSource(path),)) for path in paths])


def _line(rng: Generator) -> Floats:
    times = np.arange(_SECONDS * _RATE) / _RATE
    lengths = rng.choice([1, 1, 2, 2, 3, 4, 8], 64) * rng.uniform(0.1, 0.25)
    starts = np.cumsum(lengths) - lengths
    note = np.searchsorted(starts, times, "right") - 1
    since = times - starts[note]
    keys = rng.uniform(60, 79) + rng.choice([-7, -5, -3, -2, 0, 0, 2, 4, 5, 7], 64)
    slide = np.exp(-since / rng.choice([0.002, rng.uniform(0.02, 0.15)], p=[0.2, 0.8]))
    vibrato = max(rng.uniform(-0.5, 0.3), 0) * np.sin(2 * np.pi * rng.uniform(4, 7) * times)
    hz = midi_to_hz(keys[note] + (keys[note - 1] - keys[note]) * slide + vibrato)
    cycles = np.cumsum(np.repeat(hz, _OVERSAMPLING)) / (_RATE * _OVERSAMPLING)
    detuned = np.r_[1, 1 + rng.normal(0, 0.005, rng.choice([0, 1, 2, 4]))]
    ramps = (np.outer(detuned, cycles) + rng.random((len(detuned), 1))) % 1
    waves = ramps if rng.random() < 0.5 else ramps < rng.choice([0.5, rng.uniform(0.1, 0.5)])
    bright = signal.resample_poly(waves.sum(0) - waves.sum(0).mean(), 1, _OVERSAMPLING)
    # A lower corner would be a formant, and the line could not be told from a synthesised voice.
    dark, open_ = (
        signal.lfilter(*signal.butter(2, corner, fs=_RATE), bright)
        for corner in (rng.uniform(4000, 12000), rng.uniform(8000, 18000))
    )
    opening = np.exp(-since * rng.choice([0, rng.uniform(1, 15)]))
    pressed = (since < lengths[note] * rng.choice([0.7, 0.9, 1, 1])) & (rng.random(64) < 0.9)[note]
    loudness = signal.lfilter(*signal.butter(1, rng.uniform(3, 50), fs=_RATE), pressed)
    return np.asarray((dark + opening * (open_ - dark)) * loudness, np.float32)
