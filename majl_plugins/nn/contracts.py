"""What a separator, a pitch estimator, an encoder and a weighting promise to the joint model.

A half that sets `supports_bf16` lets the model run under bfloat16 autocast without being asked.
One that sets `own_chunking` hears songs in chunks of its own, whatever the other half wants.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking

Statistics = dict[str, Tensor]
LossAndStatistics = tuple[Tensor, Mapping[str, Tensor | float]]


class Startable(nn.Module):
    """A network that can start from trained weights.

    One that sets `grows_from` to another plugin's name can start from that network's weights too.
    """

    grows_from: ClassVar[str | None] = None

    def grown(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """This network's whole state, from a checkpoint's or a smaller network's."""
        return dict(state)


@runtime_checkable
class CheckpointReader(Protocol):
    """A network's factory that knows a file format of its own."""

    def read_checkpoint(self, path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The network's arguments and its state dict. More paths may follow, as for settings."""


class Separator(Startable):
    """Waveform in, the target source's waveform out, at `sample_rate`.

    Both are (batch, samples), or (batch, channels, samples) when `channels` is above 1. The input
    has a level near 1 (RMS) and any length. The joint model trims or pads the output's end.
    A stand-in whose output is no stem sets `separates` to False. One that comes with its
    weights, and so can be named as a `teacher`, sets `pretrained`. One that can also tell the
    instruments of the accompaniment apart names them in `further_stems`. A stereo one that would
    miss a voice whose channels cancel sets `listens_to_mid`, and then hears their difference too.
    """

    sample_rate: int = 16000
    channels: int = 1
    separates: bool = True
    pretrained: bool = False
    supports_bf16: bool = False
    own_chunking: Chunking | None = None
    chunk_seconds: tuple[float, float] = (12.0, 1.0)
    further_stems: tuple[str, ...] = ()
    listens_to_mid: bool = False

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target source."""
        raise NotImplementedError

    def all_sources(self, mixture: Tensor) -> Tensor:
        """The target, then all `further_stems` but the last, along a new axis 1."""
        target: Tensor = self(mixture)
        return target.unsqueeze(1)


class PitchEstimator(Startable):
    """Mono waveform (batch, samples) at `sample_rate` in, logits (batch, frames, bins) out.

    Frame i is centred on sample `i * hop`, which makes `samples // hop + 1` frames. The sigmoid of
    a logit says how likely that bin of `grid` is to be the pitch; unvoiced frames are low in all
    bins. An estimator that passes no gradient to its input sets `differentiable` to False.
    """

    sample_rate: int = 16000
    hop: int = 320
    grid: PitchGrid = PitchGrid()
    differentiable: bool = True
    supports_bf16: bool = False
    own_chunking: Chunking | None = None

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits."""
        raise NotImplementedError


class Encoder(Startable):
    """A pretrained network: mono waveform at `sample_rate` in, (batch, frames, `width`) out.

    Frame i is centred on sample `first_centre + i * hop`. Any length gives one frame or more.
    """

    sample_rate: int = 16000
    hop: int = 640
    first_centre: int = 0
    width: int

    def forward(self, audio: Tensor) -> Tensor:
        """Describe the audio."""
        raise NotImplementedError


def as_tensors(statistics: Mapping[str, Tensor | float]) -> Statistics:
    """What an objective or a weighting reports, with plain numbers made tensors."""
    tensors = {}
    for name, value in statistics.items():
        try:
            tensors[name] = torch.as_tensor(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise MajlError(
                f"The statistic '{name}' must be a number or a tensor, not {type(value).__name__}."
            ) from error
    return tensors


@dataclass(frozen=True)
class TrainingStep:
    """What a weighting sees of one batch.

    The losses are (batch, frames), and already 0 where a label is not trusted; `trusted` marks the
    frames with both labels trusted. `hz` holds the pitch labels. `targets` and `activations`, the
    estimator's output, are (batch, frames, bins). `clean_activations()` runs the estimator on the
    true source, without gradients. `progress` goes from 0 to 1 over a stage.
    `squared_error()` is `separation_loss` with squares, and `parameters` are the model's.
    """

    separation_loss: Tensor
    pitch_loss: Tensor
    trusted: Tensor
    hz: Tensor
    targets: Tensor
    activations: Tensor
    clean_activations: Callable[[], Tensor]
    progress: float
    squared_error: Callable[[], Tensor] | None = None
    parameters: Sequence[Tensor] = ()


class Weighting(nn.Module):
    """Joins the task losses. With `joint` off, the estimator trains on the true source."""

    joint: bool = True

    def __init__(self, grid: PitchGrid) -> None:
        super().__init__()
        self.grid = grid

    def forward(self, step: TrainingStep) -> LossAndStatistics:
        """Return the total loss, and named numbers or tensors whose means are logged each epoch."""
        raise NotImplementedError
