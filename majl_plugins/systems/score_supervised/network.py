"""Hung et al. 2021: a separator and a transcriptor, each a temporal convolutional network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import unknown_name
from majl_plugins.core.model_info import KEYS, OnsetRules
from majl_plugins.nn.model import InstrumentSeparator, Prediction
from majl_plugins.nn.spectra import Stft, compress, power

_CRITICS = {"transcriptor": KEYS, "classifier": 1, "none": 0}


class ScoreTcn(InstrumentSeparator):
    """The `critic` is a `transcriptor` of keys, a `classifier` of instruments, or `none`."""

    supports_bf16 = True
    rules = OnsetRules(shortest_frames=3)

    def __init__(
        self,
        instruments: Sequence[str] = ("piano", "guitar", "bass"),
        critic: str = "transcriptor",
        width: int = 128,
        hidden: int = 512,
        blocks: int = 8,
        repeats: int = 3,
        fft_size: int = 2048,
        hop: int = 500,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__(instruments)
        if critic not in _CRITICS:
            raise unknown_name("critic", critic, _CRITICS)
        self.sample_rate, self.hop, self.gives_notes = sample_rate, hop, critic == "transcriptor"
        self.stft = Stft(fft_size, hop, root=True)
        bins, count = fft_size // 2 + 1, len(self.instruments)
        size = width, hidden, blocks, repeats
        self.separator = Tcn(bins, (count, bins), 1 / count, *size)
        keys = _CRITICS[critic]
        self.critic = Tcn(bins, (count, keys), 0.5 / keys, *size) if keys else None

    def magnitude(self, audio: Tensor) -> Tensor:
        """(..., samples) to (..., frames, bins)."""
        return power(self.stft(audio)).sqrt()

    def masks(self, magnitude: Tensor) -> Tensor:
        """(batch, frames, bins) to masks (batch, frames, instruments, bins)."""
        return self.separator(magnitude).sigmoid()

    def predict(self, mixture: Tensor) -> Prediction:
        """The masks are scaled to a sum of 1, so that the sources add up to the mixture."""
        spectrum = self.stft(mixture)
        magnitude = power(spectrum).sqrt()
        masks = self.masks(magnitude) + 1e-6
        sources = (masks / masks.sum(2, keepdim=True) * spectrum.unsqueeze(2)).transpose(1, 2)
        target = self.stft.inverse(sources.flatten(0, 1), mixture.shape[-1])
        if self.critic is not None and self.gives_notes:
            logits = self.critic(magnitude)
        else:
            logits = masks.new_full((*masks.shape[:3], KEYS), -99)
        return Prediction(target.unflatten(0, sources.shape[:2]), torch.stack([logits] * 2, 3))


class Tcn(nn.Module):
    """Magnitudes (batch, frames, bins) to logits (batch, frames, *shape), starting at `prior`."""

    def __init__(
        self,
        bins: int,
        shape: tuple[int, int],
        prior: float,
        width: int,
        hidden: int,
        blocks: int,
        repeats: int,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.first = nn.Linear(bins, width)
        self.blocks = nn.Sequential(
            *(_Block(width, hidden, 2**level) for _ in range(repeats) for level in range(blocks))
        )
        self.norm, self.output = nn.LayerNorm(width), nn.Linear(width, shape[0] * shape[1])
        nn.init.constant_(self.output.bias, float(torch.logit(torch.tensor(prior))))

    def forward(self, magnitude: Tensor) -> Tensor:
        """The floor bounds the gradient that quiet bins send back to the separator."""
        x = self.blocks(self.first(compress(magnitude.square() + 1e-2) - 0.4))
        return self.output(self.norm(x)).float().unflatten(-1, self.shape)


class _Block(nn.Module):
    """Conv-TasNet's block on (batch, frames, width), normalised within each frame."""

    def __init__(self, width: int, hidden: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.widen = nn.Sequential(
            nn.Linear(width, hidden), nn.LeakyReLU(0.25), nn.LayerNorm(hidden)
        )
        self.taps = nn.Parameter(torch.randn(3, hidden) / 3 + torch.tensor([[0.0], [1.0], [0.0]]))
        self.narrow = nn.Sequential(
            nn.LeakyReLU(0.25), nn.LayerNorm(hidden), nn.Linear(hidden, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        step, frames, wide = self.dilation, x.shape[1], self.widen(x)
        # The depthwise convolution, as three shifted products: far quicker on a CPU.
        padded = functional.pad(wide, (0, 0, step, step))
        before, now, after = self.taps.to(wide.dtype)
        wide = wide * now + padded[:, :frames] * before + padded[:, 2 * step :] * after
        return x + self.narrow(wide)
