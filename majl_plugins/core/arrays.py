"""Arrays of samples: their type, and NumPy's real FFT in single precision."""

import weakref
from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
_MOST_HELD_BYTES = 2 << 20


def windowed_fft(frames: Floats, window: Floats) -> np.ndarray:
    """`np.fft.rfft(frames * window)`.

    Without a norm, NumPy converts float32 to float64 and back, and takes four times as long.
    """
    return np.fft.rfft(frames * (len(window) * window), norm="forward")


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
