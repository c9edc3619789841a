"""The real Fourier transform as two matrix products.

ONNX Runtime's own DFT is many times slower, above all for sizes that are no power of two.
A frame is folded into rows and columns, as in Cooley and Tukey's method. Frames lie along the last
axis while they are transformed, so that the products are large and the reordering copies rows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class _Plan(NamedTuple):
    """`first` and `second` multiply in turn; `order` then lists the real and imaginary bins."""

    first: np.ndarray
    second: np.ndarray
    order: np.ndarray


def real_fft(frames: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of `torch.fft.rfft` of (..., size)."""
    first, second, order = _plan(size)
    rows = _constant(first) @ frames.reshape(-1, size).T.reshape(first.shape[1], -1)
    rows = (_constant(second) @ rows.reshape(*second.shape[:2], -1)).flatten(0, 1)
    real, imaginary = (
        rows.index_select(0, torch.from_numpy(part)).T.reshape(*frames.shape[:-1], len(part))
        for part in order
    )
    return real, imaginary


def inverse_real_fft(real: Tensor, imaginary: Tensor, size: int) -> Tensor:
    """`torch.fft.irfft` of (..., size // 2 + 1): the same steps backwards."""
    first, second, order = _plan(size)
    bins, slots = order.shape[1], second.shape[0] * second.shape[1]
    source, weight = np.zeros(slots, np.int64), np.zeros(slots)
    source[order.ravel()] = np.arange(2 * bins)
    # Most bins also stand for their mirror image.
    weight[order] = np.where(2 * np.arange(bins) % size == 0, 1, 2) / size
    second = (second * weight.reshape(*second.shape[:2], 1)).swapaxes(1, 2)
    rows = torch.cat([part.reshape(-1, bins).T for part in (real, imaginary)])
    rows = rows.index_select(0, torch.from_numpy(source)).reshape(*second.shape[:2], -1)
    rows = _constant(first.T) @ (_constant(second) @ rows).reshape(len(first), -1)
    return rows.reshape(size, -1).T.reshape(*real.shape[:-1], size)


@cache
def _plan(size: int) -> _Plan:
    columns = max(n for n in range(1, int((size / 2) ** 0.5) + 2) if size % n == 0)
    rows = size // columns
    # The input is real, so the upper half of the first transform mirrors the lower.
    kept = np.arange(rows // 2 + 1)
    first = np.exp(-2j * np.pi * np.outer(kept, np.arange(rows)) / rows)
    bins = kept[:, None] + rows * np.arange(columns)
    second = np.exp(-2j * np.pi * bins[..., None] * np.arange(columns) / size)
    sign = np.where(2 * bins > size, -1, 1)[..., None]
    blocks = np.block([[second.real, -second.imag], [sign * second.imag, sign * second.real]])
    found = np.unique(np.minimum(bins, size - bins), return_index=True)[1]
    real_slots = found // columns * 2 * columns + found % columns
    first = np.stack([first.real, first.imag], 1).reshape(-1, rows)
    return _Plan(first, blocks, np.stack([real_slots, real_slots + columns]))


def _constant(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))
