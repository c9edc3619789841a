"""NumPy's real FFT, kept in single precision."""

import numpy as np

from majl_plugins.core.pitch_curve import Floats


def windowed_fft(frames: Floats, window: Floats) -> np.ndarray:
    """`np.fft.rfft(frames * window)`.

    Without a norm, NumPy converts float32 to float64 and back, and takes four times as long.
    """
    return np.fft.rfft(frames * (len(window) * window), norm="forward")
