"""A separator, and a pitch estimator for each of its targets, on one clock."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import ArrayNetwork, AudioFormat, SeveralInfo
from majl_plugins.core.targets import ACCOMPANIMENT, checked_names
from majl_plugins.inference.chunking import Chunking
from majl_plugins.nn.contracts import PitchEstimator, Separator
from majl_plugins.nn.model import MelodyModel, Model, Prediction
from majl_plugins.nn.placement import on_arrays, on_device
from majl_plugins.nn.sources import AllStems, resample_audio, run_sources, source_for

_LEVEL_FLOOR = 1e-8


def level_of(audio: Tensor) -> Tensor:
    """RMS of each of a batch's signals, floored and shaped so that they divide by it safely."""
    axes = tuple(range(1, audio.ndim))
    return audio.float().square().mean(axes, keepdim=True).sqrt().clamp_min(_LEVEL_FLOOR)


class NoPitch(PitchEstimator):
    """Stands in for the estimator of a target that has no pitch. Every frame is unvoiced."""

    grid = PitchGrid(bins=1)
    supports_bf16 = True

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.sample_rate, self.hop = sample_rate, hop

    def forward(self, audio: Tensor) -> Tensor:
        """Logits far below any threshold."""
        return nn.functional.pad(audio, (0, 1))[:, :: self.hop, None] * 0 - 20


class JointModel(MelodyModel):
    """A separator followed by a pitch estimator.

    Each half runs at its own rate, hop and channel count. Every conversion between them is
    differentiable, so the pitch loss reaches the separator.

    Args:
        separator: Gives the target's waveform.
        estimator: Gives the pitch of that waveform.
        sample_rate: The rate of the model's own clock, in Hz.
        hop: The samples of that rate from one frame of pitch to the next.

    Example:
        >>> from majl_plugins import CompactEstimator, CompactSeparator
        >>> model = JointModel(CompactSeparator(), CompactEstimator())
        >>> stem, logits = model(torch.randn(1, 2, 22050), sample_rate=44100)
        >>> tuple(stem.shape), tuple(logits.shape)
        ((1, 2, 22050), (1, 26, 192))
    """

    # Losses, and chunks that both halves share, need frames of whole samples.
    needs_whole_hop = True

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
        # It divides the separator's vocals into its own `sources`.
        self.lead_branch: Separator | None = None
        self.sample_rate = sample_rate
        self.hop = hop
        self.gives_pitch = not isinstance(estimator, NoPitch)

    @property
    def grid(self) -> PitchGrid:  # type: ignore[override]
        """The bins of the logits."""
        return self.estimator.grid

    @property
    def stems(self) -> tuple[str, ...]:
        """The target and the rest, or none if the separator only stands in for one."""
        return (self.target, ACCOMPANIMENT) if self.separator.separates else ()

    @property
    def source(self) -> str:
        """The separator's output that is the target."""
        return source_for(self.separator, self.target)

    @property
    def trunk(self) -> Hashable:
        """The separator, if other targets can take sources from it."""
        return self.separator if len(self.separator.sources) > 1 else id(self)

    @property
    def all_stems(self) -> tuple[str, ...]:
        """The stems, with the separator's instruments in place of the accompaniment."""
        finest = self.finest_separator()
        return finest.sources if finest.instruments else self.stems

    @property
    def untrained_sources(self) -> Sequence[str]:
        """The separator's outputs that nothing has trained."""
        return getattr(self.spec, "untrained_sources", None) or ()

    def finest_separator(self) -> AllStems:
        """The separator, with `all_stems` as its sources."""
        return AllStems(self.separator, self.target, self.untrained_sources)

    @property
    def runs_in_turn(self) -> bool:
        """Whether either half has chunks of its own."""
        return bool(self.separator.own_chunking or self.estimator.own_chunking)

    @property
    def audio_format(self) -> AudioFormat:
        """The separator's format, if it has more channels or a higher rate than the clock."""
        rate, channels = self.separator.sample_rate, self.separator.channels
        if rate <= self.sample_rate and channels == 1:
            return AudioFormat(self.sample_rate, self.hop)
        if rate < self.sample_rate or (self.needs_whole_hop and rate * self.hop % self.sample_rate):
            rate = math.ceil(rate / self.sample_rate) * self.sample_rate
        return AudioFormat(rate, rate * self.hop // self.sample_rate, channels)

    @property
    def band_hz(self) -> float:
        """Half the separator's sample rate."""
        return self.separator.sample_rate / 2

    @property
    def chunk_seconds(self) -> tuple[float, float]:
        """The length and the overlap of the chunks that the separator asks for."""
        return self.separator.chunk_seconds

    @property
    def chunkings(self) -> tuple[Chunking, Chunking]:
        """How the separator and the estimator each want a song cut, when they run in turn."""
        return (
            self.separator.own_chunking or Chunking(*self.chunk_seconds),
            self.estimator.own_chunking or Chunking(),
        )

    @property
    def listens_to_mid(self) -> bool:
        """Whether the separator would miss a voice whose channels cancel."""
        return self.separator.listens_to_mid

    @property
    def dividing_network(self) -> ArrayNetwork | None:
        """The sources of its `lead_branch`, and the logits of their sum."""
        return partial(on_arrays, self, self._divide) if self.lead_branch else None

    def _divide(self, mixture: Tensor) -> Prediction:
        voices = cast(Separator, self.lead_branch)(mixture)
        return Prediction(voices, self.estimate(voices.sum(1)))

    @property
    def supports_bf16(self) -> bool:  # type: ignore[override]
        """Whether both halves do."""
        return self.separator.supports_bf16 and self.estimator.supports_bf16

    def forward(self, mixture: Tensor, sample_rate: int | None = None) -> Prediction:
        """Run both halves on audio at any level. The target keeps its shape, rate and level.

        Args:
            mixture: (batch, samples) or (batch, channels, samples).
            sample_rate: Its rate in Hz. Left out, it is the model's `sample_rate` for audio with
                no channel axis, and that of its `audio_format` for audio with one.
        """
        level = level_of(mixture)
        target = self.separate(mixture / level, sample_rate)
        return Prediction(target * level, self.estimate(target, sample_rate))

    def predict(self, mixture: Tensor) -> Prediction:
        """Run both halves on a mixture with a level near 1."""
        return self.predict_from_target(self.separate(mixture))

    def predict_from_target(self, target: Tensor) -> Prediction:
        """Only the estimator runs."""
        return Prediction(target, self.estimate(target))

    def rate_of(self, audio: Tensor) -> int:
        """That of the clock for (batch, samples), and of the `audio_format` with a channel axis."""
        return self.sample_rate if audio.ndim == 2 else self.audio_format.rate

    def separate(self, mixture: Tensor, rate: int | None = None) -> Tensor:
        """The separator alone, on a mixture with a level near 1."""
        if not self.separator.separates:
            return mixture
        run = partial(run_sources, self.separator, mixture, rate or self.rate_of(mixture))
        if not self.shared_runs:
            return run([self.source])[:, 0]
        names = [model.source for model in self.shared_runs.models]
        # Results wait in the main memory, since those of a whole song might not fit on a GPU.
        sources = self.run_trunk(mixture.cpu().numpy(), lambda: run(names).cpu())
        return sources[:, names.index(self.source)].to(mixture.device)

    def estimate(self, target: Tensor, rate: int | None = None) -> Tensor:
        """The estimator alone: logits (batch, samples // hop + 1, bins) for a scaled target."""
        rate, mono = rate or self.rate_of(target), target
        if not self.gives_pitch:
            # Only the length counts, so nothing need be mixed or resampled.
            length = target.shape[-1] * self.estimator.sample_rate // rate
            mono = target.new_zeros(len(target), length)
        elif target.ndim == 3:
            # A channel that would cancel the first is turned over.
            opposed = (target * target[:, :1]).detach().sum(-1, keepdim=True) < 0
            mono = (target * (1 - 2 * opposed.to(target.dtype))).mean(1)
        heard = resample_audio(mono, rate, self.estimator.sample_rate) if self.gives_pitch else mono
        logits = self.estimator(heard).float()
        if logits.ndim != 3 or logits.shape[-1] != self.grid.bins:
            raise MajlError(
                f"The estimator {type(self.estimator).__name__} returned shape "
                f"{tuple(logits.shape)}; it must be (batch, frames, {self.grid.bins})."
            )
        return self.from_estimator(logits, target.shape[-1] * self.sample_rate // rate)

    def separate_array(self, mixture: Floats, all_stems: bool) -> Floats:
        """The separator alone: (batch, channels, samples) to (batch, stems, channels, samples)."""

        def stems(audio: Tensor) -> list[Tensor]:
            if not all_stems:
                return [self.separate(audio)[:, None]]
            finest = self.finest_separator()
            return [run_sources(finest, audio, self.audio_format.rate, finest.sources[:-1])]

        return on_device(self, stems, mixture, half=self.separator)[0]

    def estimate_array(self, target: Floats) -> Floats:
        """The estimator alone: (batch, samples) at `sample_rate` to (batch, frames, bins)."""
        return on_device(self, lambda audio: [self.estimate(audio)], target, half=self.estimator)[0]

    def for_estimator(self, audio: Tensor) -> Tensor:
        """Audio at the estimator's rate."""
        return resample_audio(audio, self.sample_rate, self.estimator.sample_rate)

    def from_estimator(self, output: Tensor, samples: int) -> Tensor:
        """Its output (batch, frames, ...) for that many samples, on this model's frames."""
        stride = self.hop * self.estimator.sample_rate / (self.sample_rate * self.estimator.hop)
        frames = samples // self.hop + 1
        if self.estimator.differentiable:
            return reframe(output, stride, frames)
        # Its peaks are drawn, and too narrow to survive a blend of two frames.
        nearest = (torch.arange(frames, device=output.device) * stride).round().long()
        return output[:, nearest.clamp_max(output.shape[1] - 1)]


class SourcesModel(SeveralInfo, Model):
    """Several targets, each with its estimator. They take their sources from one separator.

    Separators that give only one source stand side by side, one for each target.
    """

    members: Sequence[JointModel]

    def __init__(self, members: Sequence[JointModel]) -> None:
        super().__init__(members)
        checked_names([member.target for member in members])
        self.cascades = nn.ModuleList(members)
        self.supports_bf16 = all(member.supports_bf16 for member in members)
        self.shares_separator = all(m.separator is members[0].separator for m in members)
        sources = [member.source for member in members]
        if self.shares_separator and len(set(sources)) < len(sources):
            raise MajlError(
                f"The targets {', '.join(self.targets)} each need a source of their own, and the "
                f"separator gives {', '.join(members[0].separator.sources)}."
            )

    @property
    def eval_precision(self) -> str:
        """That of all members."""
        return self.members[0].eval_precision

    @eval_precision.setter
    def eval_precision(self, name: str) -> None:
        for member in self.members:
            member.eval_precision = name

    def separate(self, mixture: Tensor) -> Tensor:
        """The targets (batch, targets, ..., samples) of a mixture with a level near 1."""
        if not self.shares_separator:
            return torch.stack([member.separate(mixture) for member in self.members], 1)
        first, names = self.members[0], [member.source for member in self.members]
        return run_sources(first.separator, mixture, first.rate_of(mixture), names)

    def predict(self, mixture: Tensor) -> Prediction:
        """Those targets, and logits (batch, frames, all their bins)."""
        targets = self.separate(mixture)
        logits = [member.estimate(targets[:, index]) for index, member in enumerate(self.members)]
        return Prediction(targets, torch.cat(logits, -1))

    def forward(self, mixture: Tensor) -> Prediction:
        """As `predict`, on audio at any level."""
        level = level_of(mixture)
        targets, logits = self.predict(mixture / level)
        return Prediction(targets * level.unsqueeze(1), logits)


def reframe(logits: Tensor, stride: float, frames: int, start: float = 0) -> Tensor:
    """Read `frames` frames, `stride` of the given ones apart, by interpolation along axis 1."""
    if stride == 1 and start == 0 and logits.shape[1] == frames:
        return logits
    last = logits.shape[1] - 1
    position = (start + torch.arange(frames, device=logits.device) * float(stride)).clamp(0, last)
    left = position.long()
    share = (position - left).unsqueeze(-1)
    return torch.lerp(logits[:, left], logits[:, (left + 1).clamp_max(last)], share)
