"""Arrays of samples: their type, and NumPy's real FFT in single precision."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]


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
