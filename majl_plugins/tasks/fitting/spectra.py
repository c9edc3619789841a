"""Short-time spectra of audio that arrives in blocks."""

import numpy as np

from majl_plugins.core.array_fft import windowed_fft
from majl_plugins.core.pitch_curve import Floats

RATE = 16000


class SpectrumStream:
    """Frame i is centred on sample `i * hop`, whatever the blocks' sizes."""

    def __init__(self, size: int, hop: int) -> None:
        self._window, self._hop = np.hanning(size).astype(np.float32), hop
        self._waiting = np.zeros(size // 2, np.float32)

    def add(self, samples: Floats, is_last: bool) -> Floats:
        """The magnitudes (frames, bins) that these samples complete."""
        size = len(self._window)
        padding = np.zeros(size // 2 * is_last, np.float32)
        audio = np.concatenate([self._waiting, samples, padding], dtype=np.float32)
        count = max((len(audio) - size) // self._hop + 1, 0)
        self._waiting = audio[count * self._hop :]
        if not count:
            return np.zeros((0, size // 2 + 1), np.float32)
        frames = np.lib.stride_tricks.sliding_window_view(audio, size)[:: self._hop]
        return np.abs(windowed_fft(frames, self._window))
