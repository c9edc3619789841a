"""What a separator and a pitch estimator promise to the joint model.

A half that sets `supports_bf16` lets the model run under bfloat16 autocast without being asked.
One that sets `own_chunking` hears songs in chunks of its own, whatever the other half wants.
"""

from torch import Tensor, nn

from majl_plugins.core.chunking import Chunking
from majl_plugins.core.grid import PitchGrid


class Separator(nn.Module):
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
    further_stems: tuple[str, ...] = ()
    listens_to_mid: bool = False

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target source."""
        raise NotImplementedError

    def all_sources(self, mixture: Tensor) -> Tensor:
        """The target, then all `further_stems` but the last, along a new axis 1."""
        target: Tensor = self(mixture)
        return target.unsqueeze(1)


class PitchEstimator(nn.Module):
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


class Encoder(nn.Module):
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
