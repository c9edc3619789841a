"""What a song's spectra tell as it streams past: its onsets, its tuning and its harmony."""

import numpy as np

from majl_plugins.core.arrays import Floats, SpectrumStream
from majl_plugins.core.pitch_curve import hz_to_midi

RATE = 16000

FRAME_RATE = 100
_ONSET_SIZE = 512
# Single bins at the bottom, widening to a sixth of an octave.
_BAND_STARTS = np.unique(np.geomspace(1, _ONSET_SIZE // 2, 48, endpoint=False).astype(int))
# Up to 150 Hz, and from 500 Hz.
_BASS, _TREBLE = slice(4), slice(12, None)
_LAG_FRAMES = 2

CHROMA_RATE = 10
_PARTIAL_SIZE = 4096
_LOWEST_BIN, _HIGHEST_BIN = (hz * _PARTIAL_SIZE // RATE for hz in (70, 2000))
# A peak counts as far as it stands above the mean of this many bins either side.
_REACH = 8
_BLUR_CENTS = 8
# As a MIDI pitch. Under it, a bass that walks or alternates would hide the changes of chord.
_LOWEST_CHORD_NOTE = 54.5
# How closely the peaks must agree, from 0 to 1, before a tuning is believed. Noise, or a band and
# a voice at odds, stay under the first, and a lone singer who drifts under the second.
_LEAST_AGREEMENT, _LEAST_AGREEMENT_ALONE = 0.18, 0.3
# An estimate this near a common tuning is that tuning: real instruments stray as far.
_COMMON_TUNINGS, _SAME_HZ = (440.0, 432.0), 2.0
# A lone note is out of tune as likely as it is in another tuning.
_LEAST_SECONDS = 3


class OnsetMeter:
    """Sums the rise of each band. A root, unlike a logarithm, treats every level alike."""

    def __init__(self) -> None:
        self._spectra = SpectrumStream(_ONSET_SIZE, RATE // FRAME_RATE)
        self._earlier = np.zeros((_LAG_FRAMES, len(_BAND_STARTS)), np.float32)
        self._strengths: list[Floats] = []

    def add(self, samples: Floats, is_last: bool) -> None:
        """Take the next samples."""
        spectra = self._spectra.add(np.pad(samples, (0, is_last * _ONSET_SIZE // 2)))
        levels = np.concatenate([self._earlier, np.sqrt(np.add.reduceat(spectra, _BAND_STARTS, 1))])
        self._earlier = levels[-_LAG_FRAMES:]
        rises = np.maximum(levels[_LAG_FRAMES:] - levels[:-_LAG_FRAMES], 0)
        self._strengths.append(
            np.stack([rises[:, part].sum(1) for part in (slice(None), _BASS, _TREBLE)])
        )

    def strengths(self) -> Floats:
        """(3, frames): over all bands, in the bass and in the treble."""
        return np.concatenate(self._strengths, 1)


class PartialMeter:
    """Keeps a histogram of the peaks' cents, and ten frames of pitch classes a second."""

    def __init__(self) -> None:
        self._spectra = SpectrumStream(_PARTIAL_SIZE, RATE // CHROMA_RATE)
        self._cents = np.zeros(100)
        self._sounding_frames = 0
        self._chroma: list[Floats] = []

    def add(self, samples: Floats, is_last: bool) -> None:
        """Take the next samples."""
        spectra = self._spectra.add(np.pad(samples, (0, is_last * _PARTIAL_SIZE // 2)))
        frames, pitches, weights = _peaks(spectra)
        self._cents += np.bincount(np.rint(100 * pitches).astype(int) % 100, weights, 100)
        self._sounding_frames += len(np.unique(frames))
        below, share = pitches.astype(int), pitches % 1
        rows, size = 12 * (2 * frames + (pitches >= _LOWEST_CHORD_NOTE)), 24 * len(spectra)
        lower = np.bincount(rows + below % 12, weights * (1 - share), size)
        upper = np.bincount(rows + (below + 1) % 12, weights * share, size)
        chroma = (lower + upper).reshape(-1, 2, 12)
        self._chroma.append(chroma.clip(max=np.finfo(np.float16).max).astype(np.float16))

    def chroma(self) -> Floats:
        """The strength of each pitch class (frames, 2, 12), in the bass and above it."""
        return np.concatenate(self._chroma, dtype=np.float32)

    def tuning(self, is_lone_voice: bool) -> float:
        """The Hz of A within a quarter tone of 440, or 440 if the song has no clear tuning."""
        if self._sounding_frames < _LEAST_SECONDS * CHROMA_RATE:
            return 440.0
        harmonics = np.fft.rfft(self._cents)
        least = _LEAST_AGREEMENT_ALONE if is_lone_voice else _LEAST_AGREEMENT
        if abs(harmonics[1]) <= least * abs(harmonics[0]):
            return 440.0
        # The top of the blurred histogram, unlike its mean, is not drawn towards a stray voice.
        blur = np.exp(-2 * (np.pi * np.arange(len(harmonics)) * _BLUR_CENTS / 100) ** 2)
        cents = (np.fft.irfft(harmonics * blur, 1000).argmax() / 10 + 50) % 100 - 50
        hz = round(float(440 * 2 ** (cents / 1200)), 1)
        return next((common for common in _COMMON_TUNINGS if abs(hz - common) < _SAME_HZ), hz)


def _peaks(spectra: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """The frame, MIDI pitch and weight of each."""
    band = spectra[:, _LOWEST_BIN - _REACH : _HIGHEST_BIN + _REACH]
    around = np.lib.stride_tricks.sliding_window_view(band, 2 * _REACH + 1, axis=1)
    left, centre, right = (around[..., _REACH + step] for step in (-1, 0, 1))
    excess = centre - 2 * around.mean(-1)
    found = np.nonzero((centre > left) & (centre >= right) & (excess > 0))
    before, top, after = (
        np.log(side[found] + 1e-30, dtype=float) for side in (left, centre, right)
    )
    shift = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-9)
    hz = (_LOWEST_BIN + found[1] + shift) * RATE / _PARTIAL_SIZE
    return found[0], hz_to_midi(hz), np.sqrt(excess[found])
