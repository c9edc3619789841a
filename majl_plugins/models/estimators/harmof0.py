"""HarmoF0 (Wei et al. 2022): dilated convolutions that follow harmonics on a log spectrogram."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import PitchEstimator
from majl_plugins.nn.devices import without_autocast
from majl_plugins.nn.spectra import Stft, interpolation_matrix, power

_FFT_SIZE = 1024
_BINS_PER_OCTAVE = 48
_RANGE_DB = 80
HARMONIC_OFFSETS = tuple(round(_BINS_PER_OCTAVE * math.log2(number)) for number in range(1, 13))


class HarmoF0(PitchEstimator):
    """The first block looks at twelve harmonics; the others an octave up and down."""

    supports_bf16 = True
    grid = PitchGrid(27.5, 1200 / _BINS_PER_OCTAVE, 352)

    def __init__(
        self, widths: Sequence[int] = (32, 64, 128, 128), head_width: int = 64, hop: int = 320
    ) -> None:
        super().__init__()
        self.hop = hop
        self.stft = Stft(_FFT_SIZE, hop)
        sampler = interpolation_matrix(self.grid.frequencies(), _FFT_SIZE, self.sample_rate)
        self.sampler = nn.Buffer(sampler, persistent=False)
        layers: list[nn.Module] = []
        for block, (inputs, width) in enumerate(zip([1, *widths], widths, strict=False)):
            dilated = _octave_convolution(width) if block else HarmonicConvolution(width)
            layers += [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(), dilated, nn.ReLU()]
            layers.append(nn.BatchNorm2d(width))
        output = nn.Conv2d(head_width, 1, 1)
        # Nearly every target is 0.
        nn.init.constant_(output.get_parameter("bias"), -4)
        self.layers = nn.Sequential(
            *layers, nn.Conv2d(widths[-1], head_width, 1), nn.ReLU(), output
        )
        self.to(memory_format=torch.channels_last)

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits."""
        # Power overflows in float16.
        with without_autocast(audio.device):
            decibels = 10 * (power(self.stft(audio), 1e-10) @ self.sampler).log10()
        decibels = torch.maximum(decibels, decibels.amax((1, 2), keepdim=True) - _RANGE_DB)
        return self.layers(decibels.unsqueeze(1)).squeeze(1)


def _octave_convolution(width: int) -> nn.Module:
    return nn.Conv2d(width, width, (1, 3), 1, (0, _BINS_PER_OCTAVE), dilation=(1, _BINS_PER_OCTAVE))


class HarmonicConvolution(nn.Module):
    """The sum of twelve 1x1 convolutions, each reading the bin of one harmonic."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.taps = nn.ModuleList(nn.Conv2d(width, width, 1) for _ in HARMONIC_OFFSETS)

    def forward(self, x: Tensor) -> Tensor:
        """On (batch, channels, frames, bins); harmonics past the top bin add nothing."""
        total: Tensor = self.taps[0](x)
        for tap, offset in zip(self.taps[1:], HARMONIC_OFFSETS[1:], strict=True):
            total = total + functional.pad(tap(x), (-offset, offset))
        return total
