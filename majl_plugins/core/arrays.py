"""Arrays of samples: their type, their windows, and their spectra in single precision."""

import weakref
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.floating]
_MOST_HELD_BYTES = 2 << 20


def windowed_fft(frames: Floats, window: Floats) -> np.ndarray:
    """`np.fft.rfft(frames * window)`.

    Without a norm, NumPy converts float32 to float64 and back, and takes four times as long.
    """
    return np.fft.rfft(frames * (len(window) * window), norm="forward")


class SpectrumStream:
    """Frame i is centred on sample `i * hop`, whatever the blocks. The hop may be fractional."""

    def __init__(self, span: int, hop: float) -> None:
        # A size with a large prime factor would be several times slower.
        self.window = np.pad(np.hanning(span), (0, -span % 512)).astype(np.float32)
        self._hop, self._offset, self._waiting = hop, 0.0, np.zeros(span // 2, np.float32)

    def add(self, samples: Floats) -> Floats:
        """The magnitudes (frames, bins) that these samples complete."""
        audio, size = np.concatenate([self._waiting, samples], dtype=np.float32), len(self.window)
        is_short = len(audio) < size
        windows = audio[:0].reshape(0, size) if is_short else sliding_window_view(audio, size)
        starts = np.arange(self._offset, len(windows), self._hop).astype(int)
        passed, self._offset = divmod(self._offset + len(starts) * self._hop, 1)
        self._waiting = audio[int(passed) :]
        return np.abs(windowed_fft(windows[np.minimum(starts, len(windows) - 1)], self.window))


def around(values: np.ndarray, reach: int, mode: Any = "constant") -> np.ndarray:
    """Each value with `reach` neighbours to either side along the last axis, on a new last axis."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode)
    return sliding_window_view(padded, 2 * reach + 1, -1)


def stretches(holds: np.ndarray) -> np.ndarray:
    """Where each stretch of true values starts, and the place after its end (stretches, 2)."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


def rms(audio: Floats, dtype: type = np.float64) -> float:
    """The level, floored so that silence divides by it safely. It is summed in `dtype`."""
    return max((float(np.square(audio).sum(dtype=dtype)) / max(audio.size, 1)) ** 0.5, 1e-8)


def folded(channels: Floats) -> Floats:
    """The mean of (channels, samples), with channels that would cancel turned over."""
    signed = (row if (row * channels[0]).sum() >= 0 else -row for row in channels[1:])
    return np.asarray(sum(signed, channels[0]) / len(channels))


class StoredFrames:
    """Float32 rows that go to a temporary file once they are many. A slice reads them back."""

    def __init__(self, width: int) -> None:
        self._width, self._count = width, 0
        self._file = SpooledTemporaryFile(_MOST_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Floats) -> None:
        """Add (frames, width)."""
        self._file.seek(4 * self._width * self._count)
        self._file.write(rows.astype(np.float32).tobytes())
        self._count += len(rows)

    def cut(self, count: int) -> None:
        """Keep no more than the first `count` rows."""
        self._count = min(count, self._count)

    def __getitem__(self, frames: slice) -> Floats:
        span = range(self._count)[frames]
        rows = np.empty((len(span), self._width), np.float32)
        self._file.seek(4 * self._width * span.start)
        self._file.readinto(rows.reshape(-1).data)
        return rows
