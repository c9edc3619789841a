"""ResUNetDecouple+ (Kong et al. 2021), by default with MAJL's transform."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.recomputing import Recomputable
from majl_plugins.nn.spectra import Stft, power

_POWER_FLOOR = 1e-10


class ResUNetDecouple(Separator):
    """A deep residual U-Net that estimates a mask, an added magnitude and a phase turn apart.

    Args:
        widths: The channels of each level.
        blocks: The residual blocks in each level.
        middle_stages: The stages of such blocks between the way down and the way up.
        momentum: That of its batch normalisation.
        fft_size: The window's length in samples.
        hop: The samples from one frame to the next.
        sample_rate: The rate that it hears, in Hz.
    """

    supports_bf16 = True

    def __init__(
        self,
        widths: Sequence[int] = (32, 64, 128, 256, 384, 384),
        blocks: int = 4,
        middle_stages: int = 4,
        momentum: float = 0.01,
        fft_size: int = 2048,
        hop: int = 320,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__()

        def stage(inputs: int, width: int) -> nn.Sequential:
            sizes = [inputs] + [width] * (blocks - 1)
            return _Stage(*(_ResidualBlock(size, width, momentum) for size in sizes))

        def upsample(inputs: int, width: int, pool: tuple[int, int]) -> nn.Sequential:
            spread = nn.ConvTranspose2d(inputs, width, pool, pool, bias=False)
            return nn.Sequential(nn.BatchNorm2d(inputs, momentum=momentum), nn.ReLU(), spread)

        self.sample_rate = sample_rate
        self.stft = Stft(fft_size, hop, reflect=True)
        self.input_norm = nn.BatchNorm1d(fft_size // 2 + 1, momentum=momentum)
        self.pools = [(2, 2)] * (len(widths) - 1) + [(1, 2)]
        self.encoders = nn.ModuleList(map(stage, [1, *widths], widths))
        self.middle = nn.Sequential(*(stage(widths[-1], widths[-1]) for _ in range(middle_stages)))
        self.ups = nn.ModuleList(map(upsample, [*widths[1:], widths[-1]], widths, self.pools))
        self.decoders = nn.ModuleList(stage(2 * width, width) for width in widths)
        self.head = nn.Sequential(stage(widths[0], widths[0]), nn.Conv2d(widths[0], 4, 1))
        for module in self.modules():
            if isinstance(module, nn.Conv2d | nn.ConvTranspose2d):
                nn.init.xavier_uniform_(module.weight)
                if module.bias is not None:
                    nn.init.zeros_(module.bias)
        # Start by halving the mixture. From the published start, the magnitudes' ReLU can die in
        # a few steps, which leaves the network silent for good.
        with torch.no_grad():
            self.head[-1].get_parameter("weight").mul_(0.02)
            self.head[-1].get_parameter("bias")[1] = 1
        self.to(memory_format=torch.channels_last)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target's spectrum and return to the waveform."""
        spectrum = self.stft(mixture)
        magnitude = power(spectrum, _POWER_FLOOR).sqrt()
        frames = magnitude.shape[1]
        x = self.input_norm(magnitude.transpose(1, 2)).transpose(1, 2)[:, None, :, :-1]
        x = functional.pad(x, (0, 0, 0, -frames % 2 ** (len(self.pools) - 1)))
        skips = []
        for encoder, pool in zip(self.encoders, self.pools, strict=True):
            skips.append(encoder(x))
            x = functional.avg_pool2d(skips[-1], pool)
        x = self.middle(x)
        for level in reversed(range(len(skips))):
            x = self.decoders[level](torch.cat([self.ups[level](x), skips[level]], 1))
        maps = functional.pad(self.head(x)[:, :, :frames].float(), (0, 1))
        return self.stft.inverse(apply_maps(spectrum, maps), mixture.shape[-1])


def apply_maps(spectrum: Tensor, maps: Tensor) -> Tensor:
    """The target's spectrum from the mixture's and four maps (batch, 4, frames, bins)."""
    mask, real, imaginary, added = maps.unbind(1)
    turn = torch.complex(real.tanh(), imaginary.tanh())
    magnitude = power(spectrum, _POWER_FLOOR).sqrt()
    phase = spectrum / magnitude * turn * power(turn, _POWER_FLOOR).rsqrt()
    return (mask.sigmoid() * magnitude + added).relu() * phase


class _Stage(nn.Sequential, Recomputable):
    def forward(self, x: Tensor) -> Tensor:
        return self.recomputed(super().forward, x)


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, width: int, momentum: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for size in (inputs, width):
            layers += [nn.BatchNorm2d(size, momentum=momentum), nn.LeakyReLU(0.01, inplace=True)]
            layers.append(nn.Conv2d(size, width, 3, padding=1, bias=False))
        self.layers = nn.Sequential(*layers)
        self.shortcut = nn.Identity() if inputs == width else nn.Conv2d(inputs, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x) + self.shortcut(x)
