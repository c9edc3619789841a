"""The half-overlapping frames on which stems are spread over channels."""

import numpy as np

from majl_plugins.core.array_fft import windowed_fft
from majl_plugins.core.pitch_curve import Floats


def root_hann(hop: int) -> Floats:
    """A window of two hops whose squares add up to 1."""
    return np.sin(np.arange(2 * hop) * (np.pi / 2 / hop)).astype(np.float32)


def spectra_of(signals: Floats, window: Floats, count: int) -> np.ndarray:
    """(channels, samples) to the first `count` spectra (channels, frames, bins)."""
    frames = np.lib.stride_tricks.sliding_window_view(signals, len(window), 1)
    return windowed_fft(frames[:, :: len(window) // 2][:, :count], window)


def joined(spectra: np.ndarray, window: Floats, overlap: Floats) -> tuple[Floats, Floats]:
    """Back to (..., samples), after the `overlap` (..., hop) of the last call, and the next one."""
    rising, falling = np.split(np.fft.irfft(spectra) * window, 2, -1)
    frames = rising + np.concatenate([overlap[..., None, :], falling[..., :-1, :]], -2)
    return frames.reshape(*overlap.shape[:-1], -1), falling[..., -1, :]
