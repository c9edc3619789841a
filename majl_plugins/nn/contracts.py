"""What a separator, a pitch estimator, an encoder and a weighting promise to the joint model."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking

Statistics = dict[str, Tensor]
LossAndStatistics = tuple[Tensor, Mapping[str, Tensor | float]]
# The RMS of a typical record, for trained networks that do not normalise their input.
RECORD_LEVEL = 0.1


class Startable(nn.Module):
    """A network that can start from trained weights.

    One that sets `grows_from` to another plugin's name can start from that network's weights too.
    One with a file format of its own has a static method `read_checkpoint(path)`, which returns its
    arguments and its state dict. More paths may follow, as for settings.
    """

    grows_from: ClassVar[str | None] = None
    # The constructor's positional and named arguments, if they are data that a model file can hold.
    made_with: tuple[list[Any], dict[str, Any]] | None = ([], {})

    def __init_subclass__(cls, **options: Any) -> None:
        """Note each network's arguments, so that one that was not built by name can be saved."""
        super().__init_subclass__(**options)
        owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
        if owner is nn.Module or (owner is not cls and issubclass(owner, Startable)):
            return
        construct = vars(owner)["__init__"]

        # A `__new__` would do, but before Python 3.11.5 it hides an inherited signature.
        @wraps(construct)
        def noting(self: Startable, /, *args: Any, **kwargs: Any) -> None:
            try:
                plain = tuple(json.loads(json.dumps([args, kwargs])))
            except (TypeError, ValueError):
                plain = None
            vars(self).setdefault("made_with", plain)
            construct(self, *args, **kwargs)

        cls.__init__ = noting  # type: ignore[method-assign, assignment]

    def grown(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """This network's whole state, from a checkpoint's or a smaller network's."""
        return dict(state)


class Separator(Startable):
    """The base class of separators: a mixture's waveform in, the target's waveform out.

    Both are (batch, samples), or (batch, channels, samples) when `channels` is above 1. The input
    has a level near 1 (RMS) and any length. The joint model trims or pads the output's end.

    One that names its `sources` returns (batch, sources, channels, samples). If it is mono, it may
    leave the axis of channels out.

    Attributes:
        sources: The names of its outputs, if it has several. A model's targets choose among them.
        target: The source that a model with one target takes, whatever that target is called.
        sample_rate: The rate that it hears, in Hz.
        channels: How many channels it hears.
        separates: False for a stand-in whose output is no stem.
        pretrained: Whether it comes with its weights, and so can be named as a `teacher`.
        supports_bf16: Whether it may run under bfloat16 autocast without being asked.
        chunk_seconds: The length and the overlap of the chunks in which it hears a song.
        own_chunking: Set by the adapters of networks that cut a song in a way of their own.
        listens_to_mid: Whether it would miss a voice whose two channels cancel. It then hears
            their difference too.
    """

    sources: tuple[str, ...] = ()
    target: str | None = None
    sample_rate: int = 16000
    channels: int = 1
    separates: bool = True
    pretrained: bool = False
    supports_bf16: bool = False
    own_chunking: Chunking | None = None
    chunk_seconds: tuple[float, float] = (12.0, 1.0)
    listens_to_mid: bool = False

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target, or all `sources`."""
        raise NotImplementedError

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Those of its `sources` in that order, or else its one target, along axis 1.

        Override it if fewer sources take less work.
        """
        output: Tensor = self(mixture)
        problem = (
            f"The separator {type(self).__name__} turned shape {tuple(mixture.shape)} into "
            f"{tuple(output.shape)}; it must"
        )
        if not self.sources:
            if output.shape[:-1] != mixture.shape[:-1]:
                raise MajlError(f"{problem} keep the shape, or name its outputs in `sources`.")
            return output.unsqueeze(1)
        wanted = (len(mixture), len(self.sources), self.channels)
        if output.shape[:-1] not in (wanted, wanted[:2] if self.channels == 1 else wanted):
            raise MajlError(
                f"{problem} give (batch, sources, channels, samples), which "
                f"is ({', '.join(map(str, wanted))}, samples)."
            )
        if tuple(names) == tuple(self.sources):
            return output
        return torch.stack([output[:, self.sources.index(name)] for name in names], 1)

    def train_only(self, names: Sequence[str]) -> None:
        """Hear which `sources` a run trains. A separator may then freeze the others' weights."""


class PitchEstimator(Startable):
    """The base class of estimators: mono (batch, samples) in, logits (batch, frames, bins) out.

    Frame i is centred on sample `i * hop`, which makes `samples // hop + 1` frames. The sigmoid of
    a logit says how likely that bin is to be the pitch; unvoiced frames are low in all bins.

    Attributes:
        sample_rate: The rate that it hears, in Hz.
        hop: The samples from one frame to the next.
        grid: The pitches of its bins.
        differentiable: False if it passes no gradient to its input.
        supports_bf16: Whether it may run under bfloat16 autocast without being asked.
        own_chunking: Set by the adapters of networks that cut a song in a way of their own.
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
    """A pretrained network: mono audio (batch, samples) in, (batch, frames, width) out.

    Any length gives one frame or more.

    Attributes:
        sample_rate: The rate that it hears, in Hz.
        hop: The samples from one frame to the next.
        first_centre: The sample on which the first frame is centred.
        width: How many values describe a frame.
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
        problem = f"The statistic '{name}' must be a number or a tensor, not {type(value).__name__}"
        with explained(problem, TypeError, ValueError, RuntimeError):
            tensors[name] = torch.as_tensor(value)
    return tensors


@dataclass(frozen=True)
class TrainingStep:
    """What a weighting sees of one batch.

    Args:
        separation_loss: (batch, frames), and already 0 where the stem is not trusted.
        pitch_loss: (batch, frames), and already 0 where the pitch label is not trusted.
        trusted: Booleans (batch, frames) that mark the frames with both labels trusted.
        hz: The pitch labels (batch, frames) in Hz, with 0 where there is no pitch.
        targets: The labels on the estimator's grid, (batch, frames, bins).
        activations: The sigmoid of the estimator's logits, (batch, frames, bins).
        clean_activations: Runs the estimator on the true source, without gradients.
        progress: The share of the training that is done, from 0 to 1.
        squared_error: Gives `separation_loss` with squares. Without it, `dwhs_plus` squares each
            frame's loss, which is a little less.
        parameters: The model's, for a weighting that compares gradients.
        is_absolute_error: Whether `separation_loss` is eq. 1's. Only then may squares replace it.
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
    is_absolute_error: bool = True


class Weighting(nn.Module):
    """The base class of methods that join the separation loss and the pitch loss.

    Args:
        grid: The pitches of the estimator's bins.

    Attributes:
        joint: With this off, the estimator trains on the true source.
        judges_from: The progress from which it always asks for `clean_activations`. They are then
            computed first, which takes less memory.
    """

    joint: bool = True
    judges_from: float = math.inf

    def __init__(self, grid: PitchGrid) -> None:
        super().__init__()
        self.grid = grid

    def forward(self, step: TrainingStep) -> LossAndStatistics:
        """Return the total loss, and named numbers or tensors whose means are logged each epoch."""
        raise NotImplementedError
