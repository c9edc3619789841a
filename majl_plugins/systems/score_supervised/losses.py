"""The losses of Hung et al. 2021, as sums within a frame and means over frames.

Rolls and logits are (batch, frames, instruments, keys), the mixture's magnitudes (batch, frames,
bins), and the sources' (batch, frames, instruments, bins).
"""

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.model_info import KEYS, LOWEST_KEY

# An instrument that nearly always plays would make its rare rests outweigh everything else.
_RATE_LIMITS = (0.1, 0.9)


def class_weights(roll: Tensor, rates: Tensor) -> Tensor:
    """(batch, frames, instruments, 1): 1 / rate where an instrument plays, else 1 / (1 - rate)."""
    rates = rates.clamp(*_RATE_LIMITS)[:, None]
    return torch.where(roll.amax(-1, keepdim=True) > 0, 1 / rates, 1 / (1 - rates))


def score_loss(logits: Tensor, roll: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """Eq. 1: the weighted binary cross-entropy of the logits against the piano roll."""
    return _by_frame(logits, roll, weights).mean()


def fake_mixture_loss(logits: Tensor, roll: Tensor, weights: Tensor, bound: Tensor) -> Tensor:
    """Eq. 9, in which no frame counts for more than `bound`.

    A few frames lift a batch's mean far past it, so bounding the mean would leave no gradient.
    """
    return -_by_frame(logits, roll, weights).minimum(bound).mean()


def _by_frame(logits: Tensor, roll: Tensor, weights: Tensor | float) -> Tensor:
    losses = functional.binary_cross_entropy_with_logits(logits, roll, reduction="none")
    return (losses * weights).sum((-1, -2))


def pitch_loss(logits: Tensor, roll: Tensor) -> Tensor:
    """Eq. 2: whether any instrument plays a key."""
    return score_loss(logits.amax(-2, keepdim=True), roll.amax(-2, keepdim=True))


def instrument_loss(logits: Tensor, roll: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """Eq. 3: whether an instrument plays any key."""
    return score_loss(logits.amax(-1, keepdim=True), roll.amax(-1, keepdim=True), weights)


def own_rolls(roll: Tensor) -> Tensor:
    """Y^(i) of eq. 5, as (instruments, ...): the roll with every other instrument silent."""
    own = torch.eye(roll.shape[-2], device=roll.device)
    return roll * own[:, None, None, :, None]


def mixture_loss(mixture: Tensor, sources: Tensor, active: Tensor) -> Tensor:
    """Eq. 6 and 7: the `active` sources add up to the mixture, and the others are silent."""
    claimed = (sources * active).sum(-2)
    return ((mixture - claimed).abs() + (sources.sum(-2) - claimed)).sum(-1).mean()


def harmonic_bins(bins: int, rate: int, harmonics: int | None, cents: float = 0.0) -> Tensor:
    """(88, bins): 1 within a bin, or within `cents`, of a key's fundamental and its multiples."""
    keys = torch.arange(LOWEST_KEY, LOWEST_KEY + KEYS, dtype=torch.float64)[:, None]
    fundamental = 440 * 2 ** ((keys - 69) / 12) / (rate / 2) * (bins - 1)
    index = torch.arange(bins)
    nearest = (index / fundamental).round().clamp(1, harmonics) * fundamental
    reach = (nearest * (2 ** (cents / 1200) - 1)).clamp_min(1)
    return ((index - nearest.round()).abs() <= reach).float()


def remixed(sources: Tensor, roll: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. 9's fake mixture and its roll: instrument i comes from the example i places before."""
    shifted = [
        torch.stack([part.roll(index, 0) for index, part in enumerate(x.unbind(-2))], -2)
        for x in (sources, roll)
    ]
    return shifted[0].sum(-2), shifted[1]
