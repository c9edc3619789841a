"""The default separator: a small spectrogram U-Net that is quick on a CPU."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.targets import checked_names
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.layers import on_channels_last
from majl_plugins.nn.spectra import Stft, compress, power

LOW_BINS = 512
_FEATURES = 5
_OUTPUTS = ("band_outputs", "side_outputs", "high_output")


class Encoded(NamedTuple):
    """Halfway through the U-Net. Each tensor is (batch, positions, frames, width)."""

    bottom: Tensor
    skips: list[Tensor]
    frames: int

    def decoded(self, decoders: nn.ModuleList, ups: nn.ModuleList) -> Tensor:
        """The way up, to (batch, frames, positions, width)."""
        x = decoders[-1](self.bottom)
        for level in reversed(range(len(self.skips))):
            x = decoders[level](self.skips[level] + on_channels_last(ups[level], x))
        hidden: Tensor = _SwapAxes.apply(x.relu())
        return hidden[:, : self.frames]


class CompactSeparator(Separator):
    """Predicts a complex mask from magnitudes and from phase differences in time and frequency.

    Args:
        widths: The channels of each level of its U-Net. Each level halves the positions, and the
            last also halves time.
        bands: Cuts the 512 bins, from the lowest, into (bins, bins per position). High bands hold
            little of a voice's energy, and get few positions.
        lstm_size: The size of the LSTM that runs along time on the last level.
        passes: Outside training, the result is the mean of this many runs, whose frames fall at
            different places.
        sources: Names, to give a mask for each from the one U-Net.

    Example:
        >>> CompactSeparator()(torch.zeros(1, 4000)).shape
        torch.Size([1, 4000])
    """

    supports_bf16 = True
    fft_size, hop = 2 * LOW_BINS, 320
    window_span: int | None = None
    extra_positions = 0
    steady_advance: Tensor

    def __init__(
        self,
        widths: Sequence[int] = (32, 48, 64),
        bands: Sequence[Sequence[int]] = ((128, 2), (128, 8), (256, 16)),
        lstm_size: int = 48,
        passes: int = 1,
        sources: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if isinstance(sources, str):
            raise ValueError("sources must be a list of names")
        self.sources, self.masks = checked_names(sources), len(sources) or 1
        if passes not in range(1, 9):
            raise ValueError("passes must be from 1 to 8")
        # The whole hops also change which frames the last level pairs up.
        self.delays = [self.hop * index + self.hop * index // passes for index in range(passes)]
        self.band_bins = [bins for bins, _ in bands]
        self.band_positions = [bins // group for bins, group in bands]
        positions = sum(self.band_positions) + self.extra_positions
        if sum(self.band_bins) != LOW_BINS or any(bins % group for bins, group in bands):
            raise ValueError(f"bands must cover {LOW_BINS} bins in whole positions")
        if len(widths) < 2 or positions % 2 ** (len(widths) - 1):
            raise ValueError(f"widths needs two levels or more, and must halve {positions} evenly")

        self.stft = Stft(self.fft_size, self.hop, span=self.window_span)
        angle = torch.arange(LOW_BINS) * self.hop % self.fft_size * (2 * math.pi / self.fft_size)
        self.register_buffer(
            "steady_advance", torch.stack([angle.cos(), -angle.sin()], -1), persistent=False
        )
        self.band_inputs = nn.ModuleList(
            nn.Linear(_FEATURES * group, widths[0]) for _, group in bands
        )
        self.band_outputs = nn.ModuleList(
            nn.Linear(widths[0], 2 * group * self.masks) for _, group in bands
        )
        self.position = nn.Parameter(torch.zeros(1, positions, widths[0]))
        self.encoders, self.decoders = (
            nn.ModuleList(Block(width, positions >> level) for level, width in enumerate(widths))
            for _ in range(2)
        )
        strides = [(2, 1)] * (len(widths) - 2) + [(2, 2)]
        steps = list(zip(pairwise(widths), strides, strict=True))
        self.downs = nn.ModuleList(nn.Conv2d(a, b, stride, stride) for (a, b), stride in steps)
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(b, a, stride, stride) for (a, b), stride in steps
        )
        self.along_time = TimeLstm(widths[-1], lstm_size)
        self.to(memory_format=torch.channels_last)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target, or all `sources`."""
        rows = self.in_passes(self._one_pass, mixture)
        return rows.unflatten(0, (-1, self.masks)) if self.sources else rows

    def grown(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From a network with one mask, each source starts with a copy of that mask."""
        own, copied = self.state_dict(), dict(state)
        for name, tensor in state.items():
            if name in own and name.startswith(_OUTPUTS) and len(tensor) < len(own[name]):
                copied[name] = torch.cat([tensor] * self.masks)
        return copied

    def each_mask(self, layer: nn.Module, x: Tensor) -> Tensor:
        """An output layer on (batch, ...). Each example's masks follow one another on that axis."""
        output: Tensor = layer(x)
        return (
            torch.stack(output.chunk(self.masks, -1), 1).flatten(0, 1) if self.masks > 1 else output
        )

    def for_each_mask(self, spectra: Tensor) -> Tensor:
        """Each example's spectrum as often as it has masks."""
        return torch.stack([spectra] * self.masks, 1).flatten(0, 1) if self.masks > 1 else spectra

    def in_passes(self, one_pass: Callable[[Tensor], Tensor], mixture: Tensor) -> Tensor:
        """The mean of the `passes`, or in training the first alone."""
        if self.training:
            return one_pass(mixture)
        runs = [one_pass(functional.pad(mixture, (delay, 0)))[..., delay:] for delay in self.delays]
        return torch.stack(runs).mean(0) if len(runs) > 1 else runs[0]

    def _one_pass(self, mixture: Tensor) -> Tensor:
        """Mask the spectrum, all but its top bin, and return to the waveform."""
        spectrum = self.stft(mixture)
        encoded = self._encoded(self._embed(self.band_inputs, self._features(spectrum[..., :-1])))
        hidden = encoded.decoded(self.decoders, self.ups)
        mask = complex_mask(*self.per_bin(self.band_outputs, hidden).unbind(-1))
        masked = self.for_each_mask(spectrum) * functional.pad(mask, (0, 1))
        return self.stft.inverse(masked, mixture.shape[-1])

    def _features(self, spectrum: Tensor) -> Tensor:
        """Phase differences tell a gliding voice from a steady instrument within one frame."""
        energy = power(spectrum)
        magnitude, phasor = compress(energy), spectrum * energy.rsqrt()
        in_time = phasor * functional.pad(phasor, (0, 0, 1, -1)).conj()
        in_time = in_time * torch.view_as_complex(self.steady_advance) * magnitude
        in_frequency = phasor * functional.pad(phasor, (1, -1)).conj() * -magnitude
        parts = [magnitude, in_time.real, in_time.imag, in_frequency.real, in_frequency.imag]
        return torch.stack(parts, -1)

    def _embed(self, layers: nn.ModuleList, features: Tensor) -> Tensor:
        """(batch, frames, bins, features) to (batch, frames, positions, width)."""
        inputs = zip(layers, features.split(self.band_bins, 2), self.band_positions, strict=True)
        return torch.cat(
            [layer(band.reshape(*band.shape[:2], count, -1)) for layer, band, count in inputs], 2
        )

    def per_bin(self, layers: nn.ModuleList, x: Tensor) -> Tensor:
        """(batch, frames, positions, width) to float32 (masks, frames, bins, outputs)."""
        bands = zip(layers, x.split(self.band_positions, 2), self.band_bins, strict=True)
        rows = len(x) * self.masks, x.shape[1]
        return torch.cat(
            [self.each_mask(layer, band).reshape(*rows, bins, -1) for layer, band, bins in bands], 2
        ).float()

    def _encoded(self, x: Tensor) -> Encoded:
        """The U-Net's way down, from (batch, frames, positions, width)."""
        frames = x.shape[1]
        if frames % 2:
            x = torch.cat([x, self._silent_frame(x)], 1)
        x = _SwapAxes.apply(x + self.position.to(x.dtype))
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(x))
            x = on_channels_last(down, skips[-1]).relu()
        return Encoded(self._bottom(self.encoders[-1](x)), skips, frames)

    def _silent_frame(self, x: Tensor) -> Tensor:
        """The last level halves time, so an odd number of frames needs one more."""
        silence = self._embed(self.band_inputs, x.new_zeros(len(x), 1, LOW_BINS, _FEATURES))
        return functional.pad(silence, (0, 0, 0, self.extra_positions))

    def _bottom(self, x: Tensor) -> Tensor:
        in_context: Tensor = self.along_time(x)
        return in_context


class LowSeparator(CompactSeparator):
    """`compact` for a bass or a kick: up to 2 kHz, in bins of 4 Hz and windows of 128 ms."""

    sample_rate, hop, window_span = 4000, 80, 512

    def __init__(
        self,
        widths: Sequence[int] = (32, 48, 64),
        bands: Sequence[Sequence[int]] = ((64, 2), (64, 4), (128, 8), (256, 32)),
        lstm_size: int = 64,
        passes: int = 1,
        sources: Sequence[str] = (),
    ) -> None:
        super().__init__(widths, bands, lstm_size, passes, sources)


def real_mask(logits: Tensor) -> Tensor:
    """The margins let the mask reach 0 and 1 without saturating."""
    return 1.2 * logits.sigmoid() - 0.1


def complex_mask(real: Tensor, imaginary: Tensor) -> Tensor:
    """A mask that can also turn the phase."""
    return torch.complex(real_mask(real), 0.5 * imaginary.tanh())


class Block(nn.Module):
    """A convolution, a bottleneck across all positions that links harmonics, and a convolution."""

    def __init__(self, width: int, positions: int) -> None:
        super().__init__()
        narrow = max(positions // 4, 16)
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.squeeze = nn.Linear(positions, narrow, bias=False)
        self.expand = nn.Linear(narrow, positions, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        # Starting as the identity keeps the network stable without normalisation layers.
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        batch, positions = len(x), self.squeeze.in_features
        # With positions outermost in memory, mixing them is a plain product with no copy.
        # An 8-bit export gets the ReLU for nothing if it follows the convolution at once.
        rows = on_channels_last(lambda x: self.first(x).relu(), x).reshape(batch, positions, -1)
        narrow = torch.bmm(self.squeeze.weight.expand(batch, -1, -1), rows).relu_()
        rows = torch.baddbmm(rows, self.expand.weight.expand(batch, -1, -1), narrow)
        return x + on_channels_last(self.second, rows.view(x.shape))


class TimeLstm(nn.Module):
    """Runs along time in both directions, at each position alike."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.lstm = nn.LSTM(width, size, bidirectional=True)
        self.output = nn.Linear(2 * size, width)

    def forward(self, x: Tensor) -> Tensor:
        sequences = self.norm(x.flatten(0, 1).transpose(0, 1))
        change: Tensor = self.output(self.lstm(sequences)[0])
        return x + change.transpose(0, 1).contiguous().view(x.shape)


class _SwapAxes(torch.autograd.Function):
    """Swap axes 1 and 2 in memory, for the gradient too: a strided one slows every layer below."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.transpose(1, 2).contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.transpose(1, 2).contiguous()
