"""Estimators that choose among classes by a softmax, with class 0 for an unvoiced frame."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import PitchEstimator


class PitchClassifier(PitchEstimator):
    """A frame is voiced if its best pitch beats class 0, or with `pooled` if all together do."""

    supports_bf16 = True
    pooled: bool = False

    def heads(self, audio: Tensor) -> dict[str, Tensor]:
        """Float32 scores (batch, frames, 1 + bins) as `pitch`, and any that only training reads."""
        raise NotImplementedError

    def forward(self, audio: Tensor) -> Tensor:
        """The scores as logits whose sigmoid peaks at 0.5 or more in voiced frames."""
        return class_logits(self.heads(audio)["pitch"], self.pooled)


def class_logits(scores: Tensor, pooled: bool) -> Tensor:
    """Logits of activations that are in the softmax's proportions, and peak at the voicing."""
    unvoiced, pitches = scores[..., :1], scores[..., 1:]
    best = pitches.amax(-1, keepdim=True)
    voiced = pitches.logsumexp(-1, keepdim=True) if pooled else best
    logarithm = (logsigmoid(voiced - unvoiced) + pitches - best).clamp_max(-1e-6)
    return logarithm - torch.log(-torch.expm1(logarithm))


def class_targets(grid: PitchGrid, hz: Tensor, blur_cents: float) -> Tensor:
    """Labels in Hz to distributions (..., 1 + bins)."""
    targets = torch.cat([(hz == 0).unsqueeze(-1), grid.targets(hz, blur_cents)], -1)
    return targets / targets.sum(-1, keepdim=True).clamp_min(1e-9)


def in_patches(
    function: Callable[..., dict[str, Tensor]], frames: int | None, *inputs: Tensor
) -> dict[str, Tensor]:
    """Run on about `frames` frames (axis 1) at a time, for networks trained on no more."""
    count = max(round(inputs[0].shape[1] / frames), 1) if frames else 1
    patches = zip(*(x.tensor_split(count, 1) for x in inputs), strict=True)
    outputs = [function(*patch) for patch in patches]
    return {name: torch.cat([output[name] for output in outputs], 1) for name in outputs[0]}
