"""The voice's level per frame, for finding where its notes begin."""

import math

import numpy as np

from majl_plugins.core.array_fft import windowed_fft
from majl_plugins.core.pitch_curve import Floats

_WINDOW_SECONDS = 0.032
# Vowels are strong in this band, while hummed consonants such as m and l are weak.
_VOWEL_BAND_HZ = (500, 4000)
_WEIGHT_OUTSIDE = 0.01
_MEL_RANGE_HZ = (60, 7600)


class LoudnessMeter:
    """Measures the loudness, and that many mel `bands`.

    Frame i is centred on sample `i * hop`, like the model's. The hop may be fractional.
    """

    def __init__(self, rate: int, hop: float, bands: int = 0) -> None:
        self._hop = hop
        window = np.hanning(max(round(_WINDOW_SECONDS * rate), math.ceil(hop)))
        # A size with a large prime factor would be several times slower.
        self._window = np.pad(window, (0, -len(window) % 512)).astype(np.float32)
        hz = np.fft.rfftfreq(len(self._window), 1 / rate)
        vowels = np.where((hz >= _VOWEL_BAND_HZ[0]) & (hz < _VOWEL_BAND_HZ[1]), 1, _WEIGHT_OUTSIDE)
        self._weights = np.column_stack([vowels, _mel_filters(hz, bands)]).astype(np.float32)
        self._waiting = np.zeros(len(window) // 2, np.float32)
        self._offset = 0.0
        self._levels_db: list[Floats] = []

    def add(self, samples: Floats) -> None:
        """Take the next samples."""
        self._waiting = np.concatenate([self._waiting, samples], dtype=np.float32)
        if len(self._waiting) >= len(self._window):
            windows = np.lib.stride_tricks.sliding_window_view(self._waiting, len(self._window))
            starts = np.arange(self._offset, len(windows), self._hop)
            frames = windows[np.minimum(starts.astype(int), len(windows) - 1)]
            energies = np.square(np.abs(windowed_fft(frames, self._window))) @ self._weights
            self._levels_db.append(10 * np.log10(energies + 1e-30))
            passed, self._offset = divmod(self._offset + len(frames) * self._hop, 1)
            self._waiting = self._waiting[int(passed) :]

    def finish(self, frames: int) -> tuple[Floats, Floats]:
        """The loudness (frames,) and the bands (frames, bands), in dB."""
        self.add(np.zeros(len(self._window)))
        levels = np.concatenate(self._levels_db)[:frames]
        return levels[:, 0].astype(float), levels[:, 1:]


def _mel_filters(hz: Floats, bands: int) -> Floats:
    mels, (lowest, highest) = np.log1p(hz / 700), np.log1p(np.array(_MEL_RANGE_HZ) / 700)
    edges = np.linspace(lowest, highest, bands + 2)
    return np.maximum(1 - np.abs(mels[:, None] - edges[1:-1]) / (edges[1] - edges[0]), 0)
