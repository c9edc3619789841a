"""Section 2.1 and Table 1: TFA-Res2 blocks on CFP features (Su and Yang 2015)."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.signal.windows import general_cosine

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.spectra import power, triangles

SAMPLE_RATE = 8000
_WINDOW, _FFT_SIZE = 768, 4000
_BLACKMAN_HARRIS = (0.35875, 0.48829, 0.14128, 0.01168)
# Roots have no finite slope at 0.
_FLOOR = 1e-4

_DILATIONS = (2, 3, 4)
_ATTENTION_KERNEL = 17


class Cfp(nn.Module):
    """Audio at 8 kHz to (batch, frames, bins, 3): spectrum, cepstrum of spectrum, and cepstrum."""

    def __init__(self, grid: PitchGrid, hop: int) -> None:
        super().__init__()
        self.hop = hop
        window = general_cosine(_WINDOW, a=_BLACKMAN_HARRIS)
        index = torch.arange(_FFT_SIZE // 2 + 1)
        frequencies, lags = index * (SAMPLE_RATE / _FFT_SIZE), SAMPLE_RATE / index.clamp_min(1)
        self.window = nn.Buffer(window / window.norm(), persistent=False)
        self.by_frequency = nn.Buffer(_filters(grid, frequencies), persistent=False)
        self.by_lag = nn.Buffer(_filters(grid, lags), persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Each channel is compressed, then scaled to run from 0 to 1 over the example."""
        padded = functional.pad(audio.float(), (_WINDOW // 2, _WINDOW // 2))
        transform = torch.fft.rfft(padded.unfold(-1, _WINDOW, self.hop) * self.window, _FFT_SIZE)
        spectrum = _root(power(transform, _FLOOR**2), 0.12)
        cepstrum = _root(_rectified_transform(spectrum, 4) + _FLOOR, 0.6)
        of_spectrum = _rectified_transform(cepstrum, 16)
        maps = spectrum, of_spectrum, cepstrum
        banks = self.by_frequency, self.by_frequency, self.by_lag
        return torch.stack(list(map(_channel, maps, banks)), -1)


def _channel(values: Tensor, bank: Tensor) -> Tensor:
    x = (values[..., : len(bank)] @ bank).float().log1p()
    low, high = x.amin((1, 2), keepdim=True), x.amax((1, 2), keepdim=True)
    return (x - low) / (high - low).clamp_min(1e-2)


def _filters(grid: PitchGrid, hz: Tensor) -> Tensor:
    """Without the rows past the last input that any filter reads."""
    weights = triangles(grid, hz)
    return weights[: int(weights.any(1).nonzero()[-1]) + 1]


def _rectified_transform(half: Tensor, cut: int) -> Tensor:
    """The FFT of an even signal given by its first half, without its lowest `cut` entries."""
    transform = torch.fft.irfft(half, _FFT_SIZE, norm="ortho")[..., cut : _FFT_SIZE // 2 + 1]
    return functional.pad(transform.relu(), (cut, 0))


def _root(x: Tensor, exponent: float) -> Tensor:
    return torch.exp(exponent * torch.log(x))


class SpectrumBranch(nn.Module):
    """CFP features (batch, frames, bins, 3) to one feature for each bin (batch, frames, bins)."""

    def __init__(self, width: int, scale: int, stem_blocks: int, mish: bool) -> None:
        super().__init__()
        if scale < 2 or 2 * width % scale or stem_blocks < 1:
            raise ValueError("scale must be 2 or more and divide 2 * width; stem_blocks from 1")
        stem = [
            _layer(width if block or tall else 3, width, (3, 3 + 2 * tall), mish)
            for block in range(stem_blocks)
            for tall in (0, 1)
        ]
        self.stem = nn.Sequential(*stem)
        self.blocks = nn.ModuleList(Res2Block(width, scale, step, mish) for step in _DILATIONS)
        self.fusion = SelectiveFusion(width, len(_DILATIONS))
        self.collapse = nn.Linear(width, 1)
        self.to(memory_format=torch.channels_last)

    def forward(self, cfp: Tensor) -> Tensor:
        """Eq. 1 to 3: each block reads the sum of the stem's output and all earlier blocks'."""
        total, features = self.stem(cfp.permute(0, 3, 1, 2)), []
        for block in self.blocks:
            features.append(block(total))
            total = total + features[-1]
        return self.collapse(self.fusion(features).permute(0, 2, 3, 1)).squeeze(-1)


class Res2Block(nn.Module):
    """Widens, splits into `scale` groups that feed one another, narrows, and attends."""

    def __init__(self, width: int, scale: int, dilation: int, mish: bool) -> None:
        super().__init__()
        group = 2 * width // scale
        self.widen = _layer(width, 2 * width, (1, 1), mish)
        self.groups = nn.ModuleList(
            _layer(group, group, (3, 3), mish, dilation) for _ in range(scale - 1)
        )
        self.narrow = _layer(2 * width, width, (1, 1), mish)
        self.attention = TimeFrequencyAttention(width)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, channels, frames, bins) to that shape. The last group passes unchanged."""
        *groups, last = self.widen(x).chunk(len(self.groups) + 1, 1)
        outputs: list[Tensor] = []
        for layer, group in zip(self.groups, groups, strict=True):
            outputs.append(layer(group + outputs[-1] if outputs else group))
        return x + self.attention(self.narrow(torch.cat([*outputs, last], 1)))


class TimeFrequencyAttention(nn.Module):
    """Zhang et al. 2022: scales (batch, channels, frames, bins) by a gate along each axis."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.along_time, self.along_frequency = (
            nn.Sequential(
                nn.Conv1d(width, width // 2, _ATTENTION_KERNEL, padding="same"),
                nn.ReLU(),
                nn.Conv1d(width // 2, width, _ATTENTION_KERNEL, padding="same"),
                nn.Sigmoid(),
            )
            for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Gate the frames and the bins. Each gate reads the mean over the other axis."""
        rows = x.permute(0, 2, 3, 1)
        time = self.along_time(rows.mean(2).transpose(1, 2)).transpose(1, 2).contiguous()
        frequency = self.along_frequency(rows.mean(1).transpose(1, 2)).transpose(1, 2).contiguous()
        return (rows * time[:, :, None] * frequency[:, None]).permute(0, 3, 1, 2)


class SelectiveFusion(nn.Module):
    """Figure 1(C): a weighted sum of features, whose weights add up to 1 in each channel."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        narrow = max(count * width // 4, 4)
        self.weigh = nn.Sequential(
            nn.Linear(count * width, narrow), nn.SELU(), nn.Linear(narrow, count * width)
        )

    def forward(self, features: list[Tensor]) -> Tensor:
        """Fuse features, each (batch, channels, frames, bins), into one of that shape."""
        means = torch.cat([x.mean((2, 3)) for x in features], 1)
        weights = self.weigh(means).unflatten(1, (len(features), -1)).softmax(1)
        terms = [x * weights[:, index, :, None, None] for index, x in enumerate(features)]
        return sum(terms[1:], terms[0])


def _layer(
    inputs: int, outputs: int, kernel: tuple[int, int], mish: bool, dilation: int = 1
) -> nn.Sequential:
    padding = kernel[0] // 2 * dilation, kernel[1] // 2 * dilation
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, padding=padding, dilation=dilation),
        nn.Mish() if mish else nn.ReLU(),
        nn.BatchNorm2d(outputs),
    )
