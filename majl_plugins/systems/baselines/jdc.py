"""JDC (Kum and Nam 2019): joint detection of the voice and classification of its pitch."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.pitch_classes import PitchClassifier, in_patches
from majl_plugins.nn.spectra import Stft, power

_FFT_SIZE = 1024
_LOWEST_KEY, _HIGHEST_KEY = 38, 83
_MEDIAN_OFFSETS = (-2, -1, 0, 1, 2)


class Jdc(PitchClassifier):
    """JDC, by default at the paper's size. `last_pool` leaves 8 / `last_pool` frequencies."""

    sample_rate = 8000

    def __init__(
        self,
        widths: Sequence[int] = (64, 128, 192, 256),
        lstm_size: int = 256,
        dropout: float = 0.5,
        bins_per_semitone: int = 16,
        last_pool: int = 4,
        hop: int = 80,
        patch_frames: int | None = 31,
        pooled: bool = False,
    ) -> None:
        super().__init__()
        if len(widths) != 4 or last_pool not in (1, 2, 4):
            raise ValueError("widths needs four numbers, and last_pool is 1, 2 or 4")
        self.hop, self.patch_frames, self.pooled = hop, patch_frames, pooled
        bins = (_HIGHEST_KEY - _LOWEST_KEY) * bins_per_semitone + 1
        self.grid = PitchGrid(440 * 2 ** ((_LOWEST_KEY - 69) / 12), 100 / bins_per_semitone, bins)
        self.stft = Stft(_FFT_SIZE, hop)
        self.stem = _convolution_pair(1, widths[0])
        self.blocks = nn.ModuleList(_ResidualBlock(a, b) for a, b in pairwise(widths))
        self.last = nn.Sequential(*_pooling(widths[-1], last_pool), nn.Dropout(dropout))
        features = widths[-1] * 8 // last_pool
        self.pitch_lstm = nn.LSTM(features, lstm_size, batch_first=True, bidirectional=True)
        self.pitch_output = nn.Linear(2 * lstm_size, 1 + self.grid.bins)
        self.gather = nn.Sequential(
            nn.Conv2d(sum(widths), widths[-1], 1, bias=False),
            nn.BatchNorm2d(widths[-1]),
            nn.LeakyReLU(0.01),
            nn.Dropout(dropout),
        )
        self.voicing_lstm = nn.LSTM(2 * widths[-1], 32, batch_first=True, bidirectional=True)
        self.voicing_output = nn.Linear(64, 2)
        self.to(memory_format=torch.channels_last)

    def heads(self, audio: Tensor) -> dict[str, Tensor]:
        """`pitch` scores, and `voicing` scores for unvoiced and voiced from both branches."""
        # About standardised, for audio with a level near 1.
        spectrum = (torch.log(power(self.stft(audio)[..., :-1], floor=1e-3)) - 3) / 3
        return in_patches(self._heads, None if self.training else self.patch_frames, spectrum)

    def forward(self, audio: Tensor) -> Tensor:
        """Outside training, each frame takes the output of the median among five frames."""
        logits = super().forward(audio)
        if self.training:
            return logits
        peak, best = logits.max(-1)
        frames = torch.arange(logits.shape[1], device=audio.device)
        near = (frames[:, None] + frames.new_tensor(_MEDIAN_OFFSETS)).clamp(0, len(frames) - 1)
        classes = torch.where(peak >= 0, best + 1, 0)
        median, place = classes[:, near].median(-1)
        chosen = torch.where(classes == median, frames, near[frames, place])
        return logits.take_along_dim(chosen[..., None], 1)

    def _heads(self, spectrum: Tensor) -> dict[str, Tensor]:
        maps = [self.stem(spectrum.unsqueeze(-1).permute(0, 3, 1, 2))]
        for block in self.blocks:
            maps.append(block(maps[-1]))
        maps[-1] = self.last(maps[-1])
        pitch = self.pitch_output(self.pitch_lstm(_per_frame(maps[-1]))[0]).float()
        halves = [nn.functional.max_pool2d(x, (1, x.shape[3] // 2)) for x in maps]
        gathered = self.gather(torch.cat(halves, 1))
        detector = self.voicing_output(self.voicing_lstm(_per_frame(gathered))[0]).float()
        unvoiced = pitch.softmax(-1)[..., :1]
        voicing = detector.softmax(-1) + torch.cat([unvoiced, 1 - unvoiced], -1)
        return {"pitch": pitch, "voicing": voicing}


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.pooling = nn.Sequential(*_pooling(inputs, 4))
        self.convolutions = _convolution_pair(inputs, outputs)
        self.shortcut = nn.Conv2d(inputs, outputs, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = self.pooling(x)
        return self.convolutions(x) + self.shortcut(x)


def _convolution_pair(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.LeakyReLU(0.01),
        nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
    )


def _pooling(channels: int, size: int) -> list[nn.Module]:
    return [nn.BatchNorm2d(channels), nn.LeakyReLU(0.01), nn.MaxPool2d((1, size))]


def _per_frame(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1).flatten(2)
