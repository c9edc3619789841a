"""Several spectra on one axis of semitones, then convolutions that all keys share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import KEYS, OnsetRules
from majl_plugins.nn.devices import without_autocast, without_fp16
from majl_plugins.nn.model import Prediction, Transcriber
from majl_plugins.nn.spectra import Stft, power, triangles

# From the piano's lowest key to 7.9 kHz.
SEMITONES, _LOWEST_HZ = 99, 27.5
_LONG, _MEDIUM, _SHORT = 4096, 2048, 640
# The long window only helps in the bass, so it is read up to 2 kHz at a rate of 16 kHz.
_LONG_BINS = 512
# About 67 dB below a tone of level 1.
_FLOOR = 1e-7

# Semitones from a key to the notes that it could be a partial of, and to its own partials.
_INTERVALS = (-28, -24, -19, -12, 0, 7, 12, 19, 24, 28, 31, 34, 36, 38, 40, 43)


class SemitoneSpectra(nn.Module):
    """(batch, samples) to (batch, frames, 99, 16).

    Thirds of a semitone give three channels each to a long window, a medium one, what is new in
    the medium one, and what in it no steady tone explains. The last shows a key that is struck
    again while it still sounds. A short window times the attacks.
    """

    channels = 16

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.long, self.medium = Stft(_LONG, hop), Stft(_MEDIUM, hop)
        self.short = Stft(_SHORT, hop // 2)
        self.long_bands = _bands(_LONG, sample_rate, 3, _LONG_BINS)
        self.medium_bands = _bands(_MEDIUM, sample_rate, 3)
        self.short_bands = _bands(_SHORT, sample_rate, 1)

    def forward(self, audio: Tensor) -> Tensor:
        """Compressed power, mostly between -1 and 3."""
        spectrum = self.medium(audio)
        energy = power(spectrum)
        size = energy.sqrt()
        new = (_shifted(size, -1) - _shifted(size, 1)).relu().square()
        direction = spectrum * size.reciprocal()
        expected = spectrum * direction * _shifted(direction, 1).conj()
        unexplained = power(_shifted(spectrum, -1) - expected)
        with without_fp16(audio.device):
            parts = [power(self.long(audio)[..., :_LONG_BINS]) @ self.long_bands]
            parts += [part @ self.medium_bands for part in (energy, new, unexplained)]
            short = power(self.short(audio)) @ self.short_bands
        # The short window moves by half a hop, so each frame takes two, and the rise to each.
        rise = (short - _shifted(short, 2)).relu()
        parts += [_shifted(x, step)[:, ::2] for x in (short, rise) for step in (0, -1)]
        stacked = torch.cat([part.unflatten(-1, (SEMITONES, -1)) for part in parts], -1)
        return 6 * (0.1 * (stacked.float() + _FLOOR).log()).exp() - 2.2


def _shifted(frames: Tensor, later: int) -> Tensor:
    """(batch, frames, bins), delayed by so many frames, with zeros coming in."""
    count, reach = frames.shape[1], abs(later)
    padded = functional.pad(frames, (0, 0, reach, reach))
    return padded[:, reach - later : reach - later + count]


def _bands(size: int, rate: int, per_semitone: int, bins: int | None = None) -> Tensor:
    """The buffer (bins, bands), scaled so that a tone has the same power in any window."""
    cents = 100 / per_semitone
    lowest = _LOWEST_HZ * 2 ** (-(per_semitone // 2) * cents / 1200)
    grid = PitchGrid(lowest, cents, SEMITONES * per_semitone)
    bands = triangles(grid, torch.fft.rfftfreq(size, 1 / rate))[:bins] * (2 / size) ** 2
    return nn.Buffer(bands, persistent=False)


class PianoNetwork(Transcriber):
    """A piano transcriber. Each of `blocks` is its reach to either side, in frames and keys.

    There is no recurrence: on a CPU, convolutions in bfloat16 learn more in the same time.
    """

    supports_bf16 = True
    task_name = "performance"

    def __init__(
        self,
        width: int = 48,
        blocks: Sequence[Sequence[int]] = ((1, 12), (2, 1), (4, 19), (1, 12), (8, 24), (1, 1)),
        onset_threshold: float = 0.5,
        frame_threshold: float = 0.5,
        hop: int = 512,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__()
        if hop % 2:
            raise ValueError("hop must be even")
        self.sample_rate, self.hop = sample_rate, hop
        self.rules = OnsetRules(onset_threshold, frame_threshold)
        self.features = SemitoneSpectra(sample_rate, hop)
        channels = self.features.channels
        self.local = nn.Sequential(
            nn.Conv2d(channels, 2 * channels, 3, padding=1, bias=False),
            nn.BatchNorm2d(2 * channels),
            nn.ReLU(inplace=True),
            nn.Conv2d(2 * channels, channels, (3, 1), padding=(1, 0)),
        )
        self.partials = nn.Linear(len(_INTERVALS) * channels, width, bias=False)
        self.position = nn.Parameter(torch.zeros(1, width, 1, KEYS))
        self.norm = nn.BatchNorm2d(width)
        layers: list[nn.Module] = [_Block(width, frames, keys) for frames, keys in blocks]
        layers.insert(len(layers) // 3, _Keyboard(width))
        self.blocks = nn.Sequential(*layers)
        self.output = nn.Linear(width, 3)
        with torch.no_grad():
            self.output.weight *= 0.1
            self.output.bias.copy_(torch.tensor([-3.0, -5.0, 0.0]))
        self.to(memory_format=torch.channels_last)

    def predict(self, mixture: Tensor) -> Prediction:
        """Logits (batch, frames, 1, 3, 88): that a key sounds, that it starts, and how hard."""
        spectra = self.features(mixture).permute(0, 3, 1, 2)
        local = self.local(spectra)
        local = (local + spectra.to(local.dtype)).permute(0, 2, 3, 1)
        below, above = -_INTERVALS[0], _INTERVALS[-1] + KEYS - SEMITONES
        padded = functional.pad(local, (0, 0, below, above))
        heard = torch.cat([padded.narrow(2, below + step, KEYS) for step in _INTERVALS], -1)
        x = self.partials(heard).permute(0, 3, 1, 2)
        x = self.blocks(self.norm(x + self.position.to(x.dtype)).relu_())
        with without_autocast(x.device):
            logits = self.output(x.permute(0, 2, 3, 1).float())
        return Prediction(mixture, logits.transpose(2, 3).unsqueeze(2))


class _Block(nn.Module):
    def __init__(self, width: int, frames: int, keys: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(width, width, (3, 1), padding=(frames, 0), dilation=(frames, 1), bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, (1, 3), padding=(0, keys), dilation=(1, keys), bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class _Keyboard(nn.Module):
    """Tells each key what goes on across all keys, such as a chord's attack or the pedal."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2 * width, 2 * width, (5, 1), padding=(2, 0), bias=False),
            nn.BatchNorm2d(2 * width),
            nn.ReLU(inplace=True),
            nn.Conv2d(2 * width, width, (5, 1), padding=(8, 0), dilation=(4, 1)),
        )

    def forward(self, x: Tensor) -> Tensor:
        pools = functional.max_pool2d, functional.avg_pool2d
        return x + self.layers(torch.cat([pool(x, (1, KEYS)) for pool in pools], 1))
