"""The real Fourier transform as a few matrix products.

ONNX Runtime's own DFT is many times slower, above all for sizes that are no power of two.
This is Cooley and Tukey's method, with one product for each large factor of the size. Frames lie
along the last axis meanwhile, so that the products are large and the reordering copies rows.
"""

from functools import cache
from math import prod

import numpy as np
import torch
from torch import Tensor

# Smaller factors save arithmetic, but each one is another pass through memory.
_STAGES = 3


def real_fft(frames: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of `torch.fft.rfft` of (..., size)."""
    stages, order = _plan(size)
    rows = _through(stages, frames.reshape(-1, size).T).flatten(0, 1)
    real, imaginary = (
        rows.index_select(0, torch.from_numpy(part)).T.reshape(*frames.shape[:-1], len(part))
        for part in order
    )
    return real, imaginary


def inverse_real_fft(real: Tensor, imaginary: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft` of (..., size // 2 + 1): the same steps backwards."""
    (*stages, last), order = _plan(size)
    bins, slots = order.shape[1], prod(last.shape[:2])
    source, weight = np.zeros(slots, np.int64), np.zeros(slots)
    source[order.ravel()] = np.arange(2 * bins)
    # Most bins also stand for their mirror image.
    weight[order] = np.where(2 * np.arange(bins) % size == 0, 1, 2) / size
    stages.append(last * weight.reshape(*last.shape[:2], 1))
    rows = torch.cat([part.reshape(-1, bins).T for part in (real, imaginary)])
    rows = rows.index_select(0, torch.from_numpy(source))
    rows = _through([stage.swapaxes(1, 2) for stage in reversed(stages)], rows)
    return rows.reshape(size, -1).T.reshape(*real.shape[:-1], size)


def _through(stages: list[np.ndarray], rows: Tensor) -> Tensor:
    for stage in stages:
        matrices = torch.from_numpy(np.ascontiguousarray(stage, np.float32))
        rows = matrices @ rows.reshape(len(stage), stage.shape[2], -1)
    return rows


@cache
def _plan(size: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Stages (groups, outputs, inputs) that multiply in turn, and where each bin's parts end up."""
    first, *others = _factors(size)
    # The input is real, so the upper half of the first transform mirrors the lower.
    bins, done = np.arange(first // 2 + 1), first
    turns = np.exp(-2j * np.pi * np.outer(bins, np.arange(first)) / first)
    stages = [np.stack([turns.real, turns.imag], 1).reshape(1, -1, first)]
    for factor in others:
        grown, done = bins[:, None] + done * np.arange(factor), done * factor
        turns = np.exp(-2j * np.pi * grown[..., None] * np.arange(factor) / done)
        # What the real and imaginary inputs give to the real output, and to the imaginary one.
        rows = np.block([turns.real, -turns.imag]), np.block([turns.imag, turns.real])
        stages.append(np.stack(rows, 2).reshape(len(bins), 2 * factor, 2 * factor))
        bins = grown.ravel()
    # A bin above the middle is the conjugate of one below.
    signs = np.stack([np.ones(len(bins)), np.where(2 * bins > size, -1, 1)], 1)
    stages[-1] = stages[-1] * signs.reshape(*stages[-1].shape[:2], 1)
    found = np.unique(np.minimum(bins, size - bins), return_index=True)[1]
    return stages, np.stack([2 * found, 2 * found + 1])


def _factors(size: int) -> list[int]:
    """About equal ones, the largest first."""
    factors = []
    for remaining in range(_STAGES, 1, -1):
        most = int(size ** (1 / remaining) + 1e-9)
        factors.append(max(n for n in range(1, most + 1) if size % n == 0))
        size //= factors[-1]
    return sorted([size, *(factor for factor in factors if factor > 1)], reverse=True)
