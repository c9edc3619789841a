"""Augmentation settings, and the signal processing behind them."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy import fft

from majl_plugins.core.arrays import Floats
from majl_plugins.core.quantities import Amount, Range, Share

_EQ_OCTAVES = 8


@dataclass(frozen=True)
class Augmentation:
    """The YAML `augmentation` block. Shares are probabilities; the defaults change nothing."""

    remix_share: Share = 0.0
    remix_separated_share: Share = 0.0
    balance_db: Range = (0.0, 0.0)
    gain_db: Amount = 0.0
    shift_semitones: Amount = 0.0
    high_voice_share: Share = 0.0
    high_voice_semitones: Range = (3.0, 12.0)
    harmony_share: Share = 0.0
    layered_share: Share = 0.0
    solo_share: Share = 0.0
    voiceless_share: Share = 0.0
    eq_share: Share = 0.0
    eq_db: Amount = 6.0
    eq_radians: Amount = 0.0
    reverb_share: Share = 0.0
    rebalance_share: Share = 0.0

    plain_share: Share = 0.0
    transpose_share: Share = 0.0
    transpose_semitones: Range = (-3.0, 7.0)
    sustain_share: Share = 0.0
    steady_share: Share = 0.0
    pitch_correction_share: Share = 0.0
    drawn_share: Share = 0.0
    vocoder_share: Share = 0.0
    double_share: Share = 0.0
    backing_vocals_share: Share = 0.0
    backing_vocals_db: Range = (-12.0, -3.0)
    choir_share: Share = 0.0
    answer_share: Share = 0.0
    speech_share: Share = 0.0
    compression_share: Share = 0.0
    saturation_share: Share = 0.0
    roughness_share: Share = 0.0
    vocal_eq_share: Share = 0.0
    stereo_reverb_share: Share = 0.0
    delay_share: Share = 0.0
    long_tail_share: Share = 0.0
    pan_share: Share = 0.0
    lead_share: Share = 0.0
    mastering_share: Share = 0.0
    mono_share: Share = 0.0

    @property
    def imitates_records(self) -> bool:
        """Whether any of the shares that follow `plain_share` is set."""
        shares = [item.name for item in fields(self) if item.name.endswith("_share")]
        return any(getattr(self, name) for name in shares[shares.index("plain_share") + 1 :])


def happens(rng: np.random.Generator, share: float) -> bool:
    """A share of 0 draws no number, so that a new key leaves the examples of older runs alone."""
    return bool(share and rng.random() < share)


def transform(audio: Floats, length: int, response: np.ndarray | None = None) -> Floats:
    """Resample to `length`, which moves pitch and tempo together, and apply a frequency response.

    The signal is treated as circular, so callers cut a margin off both ends.
    """
    if audio.shape[-1] == length and response is None:
        return audio
    return from_spectrum(fft.rfft(audio, norm="forward"), length, response)


def from_spectrum(spectrum: np.ndarray, length: int, response: np.ndarray | None) -> Floats:
    """The second half of `transform`. It changes the spectrum."""
    spectrum = spectrum[..., : length // 2 + 1]
    if response is not None:
        spectrum *= response[: spectrum.shape[-1]]
    return np.asarray(fft.irfft(spectrum, length, norm="forward"))


def random_eq(rng: np.random.Generator, length: int, most_db: float, radians: float = 0) -> Floats:
    """A smooth gain curve over the FFT bins of `length` samples, drawn once an octave.

    With `radians`, the phase is turned by any angle, and in each octave by about that much more.
    """
    knots = length / 2 * 2.0 ** np.arange(1 - _EQ_OCTAVES, 1)
    gains = 10 ** (rng.uniform(-most_db, most_db, _EQ_OCTAVES) / 20)
    # The middle octaves hold most of the energy, so this keeps the level.
    gains /= np.sqrt(np.mean(gains[1:6] ** 2))
    curve = partial(np.interp, np.arange(length // 2 + 1), knots)
    if not radians:
        return np.asarray(curve(gains), np.float32)
    angles = rng.normal(rng.uniform(0, 2 * np.pi), radians, _EQ_OCTAVES)
    return np.asarray(curve(gains) * np.exp(1j * curve(angles)), np.complex64)


def random_room(rng: np.random.Generator, length: int, rate: int) -> np.ndarray:
    """The frequency response of direct sound plus a decaying tail 6 to 20 dB below it."""
    size = min(length, int(0.7 * rate))
    decay_seconds = rng.uniform(0.2, 1.6)
    tail = rng.standard_normal(size, np.float32)
    tail *= np.exp(np.arange(size, dtype=np.float32) * np.float32(-6.9 / decay_seconds / rate))
    tail[: min(int(rng.uniform(0.005, 0.05) * rate) + 1, size - 1)] = 0
    tail *= 10 ** (rng.uniform(-20, -6) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return np.asarray(fft.rfft(tail / np.linalg.norm(tail), length))
