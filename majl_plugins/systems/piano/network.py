"""Convolutions over time and keys, which all keys share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.devices import without_autocast
from majl_plugins.core.model import Prediction
from majl_plugins.core.note_models import Transcriber
from majl_plugins.core.transcriber_info import KEYS, OnsetRules
from majl_plugins.systems.piano.features import SEMITONES, SemitoneSpectra

# Semitones from a key to the notes that it could be a partial of, and to its own partials.
_INTERVALS = (-28, -24, -19, -12, 0, 7, 12, 19, 24, 28, 31, 34, 36, 38, 40, 43)


class PianoNetwork(Transcriber):
    """Each of `blocks` names how many frames, and how many keys, it looks to either side.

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
        output: Tensor = x + self.layers(x)
        return output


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
        output: Tensor = x + self.layers(torch.cat([pool(x, (1, KEYS)) for pool in pools], 1))
        return output
