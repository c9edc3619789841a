"""A separator and a pitch estimator in cascade, on one clock."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from majl_plugins.core.contracts import PitchEstimator, Separator
from majl_plugins.core.devices import has_fast_bf16
from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid

_LEVEL_FLOOR = 1e-8


@dataclass(frozen=True)
class ModelSpec:
    """Everything but the weights: plugin names, their arguments and the audio settings."""

    separator: str
    estimator: str
    separator_args: dict[str, Any] = field(default_factory=dict)
    estimator_args: dict[str, Any] = field(default_factory=dict)
    sample_rate: int = 16000
    hop: int = 320


class Prediction(NamedTuple):
    """The target's waveform (batch, samples) and pitch logits (batch, frames, bins)."""

    target: Tensor
    logits: Tensor


def level_of(audio: Tensor) -> Tensor:
    """RMS (batch, 1) of audio (batch, samples), floored so that silence divides safely."""
    return audio.float().square().mean(-1, keepdim=True).sqrt().clamp_min(_LEVEL_FLOOR)


class JointModel(nn.Module):
    """Mono mixtures at `sample_rate` to the target source and its pitch every `hop` samples.

    Each half runs at its own rate, hop and channel count. Every conversion between them is
    differentiable, so the pitch loss reaches the separator. `spec` is set on models that were
    built by plugin name, and lets them be saved.
    """

    def __init__(
        self,
        separator: Separator,
        estimator: PitchEstimator,
        sample_rate: int = 16000,
        hop: int = 320,
    ) -> None:
        super().__init__()
        self.separator = separator
        self.estimator = estimator
        self.sample_rate = sample_rate
        self.hop = hop
        self.spec: ModelSpec | None = None

    @property
    def grid(self) -> PitchGrid:
        """The bins of the logits."""
        return self.estimator.grid

    def prefers_bf16(self, device: torch.device) -> bool:
        """Whether both halves allow bfloat16, and it is quick on that device."""
        halves_allow = self.separator.supports_bf16 and self.estimator.supports_bf16
        return halves_allow and has_fast_bf16(device)

    def forward(self, mixture: Tensor) -> Prediction:
        """Run both halves on (batch, samples) at any level; the target keeps that level."""
        level = level_of(mixture)
        target = self.separate(mixture / level)
        return Prediction(target * level, self.estimate(target))

    def separate(self, mixture: Tensor) -> Tensor:
        """The separator alone, on a mixture (batch, samples) with a level near 1."""
        rate, channels = self.separator.sample_rate, self.separator.channels
        audio = _resample(mixture, self.sample_rate, rate)
        if channels > 1:
            audio = audio.unsqueeze(1).repeat(1, channels, 1)
        target = self.separator(audio).float()
        if target.shape[:-1] != audio.shape[:-1]:
            raise MajlError(
                f"The separator {type(self.separator).__name__} turned shape "
                f"{tuple(audio.shape)} into {tuple(target.shape)}; it must keep the shape."
            )
        target = _resample(target.mean(1) if channels > 1 else target, rate, self.sample_rate)
        return nn.functional.pad(target, (0, mixture.shape[-1] - target.shape[-1]))

    def estimate(self, target: Tensor) -> Tensor:
        """The estimator alone: logits (batch, samples // hop + 1, bins) for a scaled target."""
        rate = self.estimator.sample_rate
        logits: Tensor = self.estimator(_resample(target, self.sample_rate, rate)).float()
        if logits.ndim != 3 or logits.shape[-1] != self.grid.bins:
            raise MajlError(
                f"The estimator {type(self.estimator).__name__} returned shape "
                f"{tuple(logits.shape)}; it must be (batch, frames, {self.grid.bins})."
            )
        stride = self.hop * rate / (self.sample_rate * self.estimator.hop)
        return _reframe(logits, stride, target.shape[-1] // self.hop + 1)


def _resample(audio: Tensor, source_rate: int, rate: int) -> Tensor:
    if source_rate == rate:
        return audio
    from torchaudio.functional import resample

    with torch.autocast(audio.device.type, enabled=False):
        resampled: Tensor = resample(audio.float(), source_rate, rate, lowpass_filter_width=32)
    return resampled


def _reframe(logits: Tensor, stride: float, frames: int) -> Tensor:
    """Read `frames` frames, `stride` of the estimator's frames apart, by interpolation."""
    if stride == 1 and logits.shape[1] == frames:
        return logits
    last = logits.shape[1] - 1
    position = (torch.arange(frames, device=logits.device) * stride).clamp_max(last)
    left = position.long()
    share = (position - left).unsqueeze(-1)
    return torch.lerp(logits[:, left], logits[:, (left + 1).clamp_max(last)], share)
