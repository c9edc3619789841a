"""The log-frequency bins on which an estimator reports pitch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

_DECODING_REACH_CENTS = 80.0


@dataclass(frozen=True)
class PitchGrid:
    """The pitches among which an estimator chooses. The default is CREPE's.

    Args:
        lowest_hz: The centre of the first bin.
        cents_per_bin: The step from one bin's centre to the next.
        bins: How many there are.
        voicing_threshold: A frame is voiced where its strongest activation reaches this.

    Example:
        >>> PitchGrid(lowest_hz=55, cents_per_bin=100, bins=25).highest_hz
        220.0
    """

    lowest_hz: float = 10 * 2 ** (1997.3794084376191 / 1200)
    cents_per_bin: float = 20.0
    bins: int = 360
    voicing_threshold: float = 0.5

    @property
    def highest_hz(self) -> float:
        """The centre of the top bin."""
        return float(self.lowest_hz * 2 ** ((self.bins - 1) * self.cents_per_bin / 1200))

    def frequencies(self) -> Tensor:
        """Every bin's centre in Hz."""
        import torch

        return self.to_hz(torch.arange(self.bins))

    def to_hz(self, position: Tensor) -> Tensor:
        """Fractional bin numbers to Hz."""
        octaves: Tensor = _library(position).exp2(position * (self.cents_per_bin / 1200))
        return self.lowest_hz * octaves

    def to_position(self, hz: Tensor) -> Tensor:
        """Hz to fractional bin numbers; 0 Hz lands far below the grid."""
        return (hz.clamp_min(1e-6) / self.lowest_hz).log2() * (1200 / self.cents_per_bin)

    def covers(self, hz: Tensor) -> Tensor:
        """Whether each label can be expressed: unvoiced, or within half a bin of the grid."""
        position = self.to_position(hz)
        return (hz == 0) | ((position >= -0.5) & (position < self.bins - 0.5))

    def targets(self, hz: Tensor, blur_cents: float = 0.0) -> Tensor:
        """Labels (...) in Hz to targets (..., bins): one-hot, or Gaussian when blurred.

        Unvoiced labels and labels off the grid give all zeros.
        """
        import torch

        position = self.to_position(hz).unsqueeze(-1)
        index = torch.arange(self.bins, device=hz.device)
        if blur_cents > 0:
            deviations = (index - position) * (self.cents_per_bin / blur_cents)
            # The clamp keeps the tails out of the slow denormal range.
            targets = torch.exp(-0.5 * deviations.square().clamp_max(80))
        else:
            targets = (index == torch.floor(position + 0.5)).float()
        return targets * ((hz > 0) & self.covers(hz)).unsqueeze(-1)

    def refine(self, activations: Tensor, chosen: Tensor) -> Tensor:
        """Hz (...) from the weighted mean of activations (..., bins) around chosen bins (...)."""
        reach = max(1, round(_DECODING_REACH_CENTS / self.cents_per_bin))
        library = _library(activations)
        pick: Any = np.take_along_axis if library is np else library.take_along_dim
        near = chosen[..., None] + library.arange(-reach, reach + 1, device=chosen.device)
        inside = (near >= 0) & (near < self.bins)
        weights = (pick(activations, near.clip(0, self.bins - 1), -1) + 1e-12) * inside
        return self.to_hz((weights * near).sum(-1) / weights.sum(-1))

    def on_arrays(self, method: Callable[..., Tensor], *arrays: np.ndarray) -> np.ndarray:
        """Call `to_hz` or `refine` on NumPy arrays. Only a subclass needs PyTorch for that."""
        if type(self) is PitchGrid:
            return np.asarray(method(*arrays))
        import torch

        return method(*map(torch.tensor, arrays)).numpy()

    def decode(self, activations: Tensor, threshold: float | None = None) -> tuple[Tensor, Tensor]:
        """Activations (..., bins) in [0, 1] to Hz and peak; a peak under `threshold` is 0 Hz."""
        threshold = self.voicing_threshold if threshold is None else threshold
        peak, chosen = activations.max(-1)
        return self.refine(activations, chosen) * (peak >= threshold), peak


def _library(values: object) -> Any:
    """NumPy or PyTorch, which is only imported for those who already use it."""
    if isinstance(values, np.ndarray | np.generic):
        return np
    import torch

    return torch


def is_correct(estimate_hz: Tensor, label_hz: Tensor, tolerance_cents: float = 50.0) -> Tensor:
    """Whether both are unvoiced, or both voiced and within the tolerance."""
    cents = 1200 * (estimate_hz.clamp_min(1e-6) / label_hz.clamp_min(1e-6)).log2()
    return cents.abs() <= tolerance_cents
