"""The two task losses of MAJL, per frame, so that frames can be weighted or left out."""

import torch
from torch import Tensor
from torch.nn import functional


def separation_loss(estimate: Tensor, target: Tensor, hop: int) -> Tensor:
    """Eq. 1: absolute error (batch, frames), whose mean is the mean over samples.

    Each sample counts for the frame nearest to it; the last frame takes what is left over.
    """
    samples = target.shape[-1]
    frames = samples // hop + 1
    error = functional.pad(
        (estimate - target).abs(), (hop // 2, (frames + 1) * hop - samples - hop // 2)
    )
    sums = error.unflatten(-1, (frames + 1, hop)).sum(-1)
    return torch.cat([sums[:, :-2], sums[:, -2:].sum(-1, keepdim=True)], -1) * (frames / samples)


def pitch_loss(logits: Tensor, targets: Tensor, positive_weight: float = 1.0) -> Tensor:
    """Eq. 2: binary cross-entropy (batch, frames), as a mean over the bins."""
    weight = logits.new_tensor(positive_weight)
    return functional.binary_cross_entropy_with_logits(
        logits, targets, pos_weight=weight, reduction="none"
    ).mean(-1)
