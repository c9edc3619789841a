"""BSS Eval version 4 (Stöter et al. 2018) for one stem, with the figures of the library museval.

museval scores every source, transforms whole songs at once, and passes over windows in which an
estimate is silent. Here one source is scored a window at a time, which is many times quicker, and
a silent estimate counts as the failure that it is.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from majl_plugins.core.arrays import Floats

_TAPS = 512
_BLOCK = (1 << 15) - 2 * _TAPS
# An empty band, as after resampling, or two equal channels would leave the filters undetermined.
_RIDGE = 1e-6
# The estimate's level, under the stem's, at which it counts as nothing but artefacts.
_NOTHING = 1e-12


def window_scores(stem: Floats, rest: Floats, estimate: Floats, window: int) -> Floats:
    """SDR, ISR, SIR and SAR in dB, as (windows, 4), of signals that are (samples, channels).

    Windows in which the `stem` or the `rest` is all zeros are left out.
    """
    channels, window = stem.shape[1], min(window, len(stem))
    references = np.concatenate([stem, rest], axis=1)
    size = fft.next_fast_len(window + _TAPS - 1, real=True)
    own, both = (fft.rfft(taps, size, 0) for taps in _filters(references, estimate))
    rows = []
    for start in range(0, len(stem) - window + 1, window):
        part = slice(start, start + window)
        if stem[part].any() and rest[part].any():
            true, found = (fft.rfft(x[part].astype(float), size, 0) for x in (references, estimate))
            from_stem = np.einsum("fr,frc->fc", true[:, :channels], own)
            from_both = np.einsum("fr,frc->fc", true, both)
            rows.append(_ratios(true[:, :channels], from_stem, from_both, found))
    return np.array(rows).reshape(-1, 4)


def _ratios(true: Floats, from_stem: Floats, from_both: Floats, found: Floats) -> list[float]:
    """From spectra: of the stem, of what it and both references explain, and of the estimate."""

    def energy(spectrum: Floats) -> float:
        # Each bin but the first and the last stands for two.
        power = np.abs(spectrum) ** 2
        return float(2 * power.sum() - power[[0, -1]].sum())

    def decibels(wanted: Floats, error: Floats) -> float:
        least = _NOTHING * energy(true)
        return 10 * np.log10(max(energy(wanted), least * _NOTHING) / max(energy(error), least))

    return [
        decibels(true, found - true),
        decibels(true, from_stem - true),
        decibels(from_stem, from_both - from_stem),
        decibels(from_both, found - from_both),
    ]


def _filters(references: Floats, estimate: Floats) -> Iterator[Floats]:
    """The least-squares filters (taps, references, channels) from the stem alone, and from all."""
    count, channels = references.shape[1], estimate.shape[1]
    sums = _correlations(references, np.concatenate([references, estimate], axis=1))
    blocks = sliding_window_view(np.roll(sums[:, :count], _TAPS - 1, -1)[..., :-1], _TAPS, -1)
    # It is symmetric, and LAPACK takes the transposed one without a copy.
    gram = blocks[..., ::-1].swapaxes(1, 2).reshape(count * _TAPS, -1).T
    gram[np.diag_indices_from(gram)] = (1 + _RIDGE) * gram.diagonal() + np.finfo(float).tiny
    wanted = sums[:, count:, :_TAPS].swapaxes(1, 2).reshape(-1, channels)
    # The stem comes first, so the factor's top corner is that of the stem alone.
    factor = linalg.cholesky(gram, overwrite_a=True, check_finite=False)
    for rows in (channels * _TAPS, count * _TAPS):
        taps = linalg.cho_solve((factor[:rows, :rows], False), wanted[:rows], check_finite=False)
        yield taps.reshape(-1, _TAPS, channels).swapaxes(0, 1)


def _correlations(first: Floats, second: Floats) -> Floats:
    """The sums of `first[t, i] * second[t + lag, j]`, as (i, j, lag). Negative lags come last."""
    size, second = _BLOCK + 2 * _TAPS, np.pad(second, ((_TAPS, 0), (0, 0)))
    total = np.zeros((first.shape[1], second.shape[1], size // 2 + 1), complex)
    for start in range(0, len(first), _BLOCK):
        blocks = first[start : start + _BLOCK], second[start : start + size]
        left, right = (fft.rfft(block.T.astype(float), size) for block in blocks)
        total += left.conj()[:, None] * right
    return np.roll(fft.irfft(total, size)[..., : 2 * _TAPS], -_TAPS, -1)
