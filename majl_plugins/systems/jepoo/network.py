"""JEPOO (Wei et al. 2023): shared layers, a stack each for pitch, onset and offset, and fusion."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import KEYS, OnsetRules
from majl_plugins.nn.devices import without_fp16
from majl_plugins.nn.model import Prediction, Transcriber
from majl_plugins.nn.recomputing import Recomputable
from majl_plugins.nn.spectra import Stft, compress, power, triangles

_FFT_SIZE, _SHORT_FFT_SIZE = 2048, 512
_LOWEST_HZ = 27.5
_MULTIPLES = (1 / 3, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10)
_SHORT_MULTIPLES = (1, 2, 3, 4, 6, 8)
_BROAD_BANDS = 6

TASKS = ("pitch", "onset", "offset")


class LogMel(nn.Module):
    """JEPOO's input: the logarithm of 229 mel bands of magnitude, from 30 Hz."""

    bands, channels = 229, 1

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.stft = Stft(_FFT_SIZE, hop)
        filters = melscale_fbanks(
            _FFT_SIZE // 2 + 1, 30, sample_rate / 2, self.bands, sample_rate, "slaney", "htk"
        )
        self.filters = nn.Buffer(filters, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Audio (batch, samples) to log magnitudes (batch, frames, 229, 1)."""
        with without_fp16(audio.device):
            mel = (self.stft(audio).abs() @ self.filters).float()
        return mel.clamp_min(1e-5).log().unsqueeze(-1)


class KeyFeatures(nn.Module):
    """For each key, the spectrum at its multiples in thirds of a semitone.

    A short window adds the timing of attacks: at fewer multiples, and in a few broad bands that
    are the same for all keys.
    """

    channels = 3 * len(_MULTIPLES) + len(_SHORT_MULTIPLES) + _BROAD_BANDS

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.stft, self.short_stft = Stft(_FFT_SIZE, hop), Stft(_SHORT_FFT_SIZE, hop)
        fine = _harmonic_filters(_MULTIPLES, 3, _FFT_SIZE, sample_rate)
        short = _harmonic_filters(_SHORT_MULTIPLES, 1, _SHORT_FFT_SIZE, sample_rate)
        broad = melscale_fbanks(len(short), 0, sample_rate / 2, _BROAD_BANDS, sample_rate)
        self.fine, self.short, self.broad = (
            nn.Buffer(filters, persistent=False) for filters in (fine, short, broad / broad.sum(0))
        )

    def forward(self, audio: Tensor) -> Tensor:
        """Audio (batch, samples) to compressed power (batch, frames, 88, channels)."""
        energy, short = power(self.stft(audio)), 16 * power(self.short_stft(audio))
        with without_fp16(audio.device):
            parts = [
                (energy @ self.fine).unflatten(-1, (KEYS, -1)),
                (short @ self.short).unflatten(-1, (KEYS, -1)),
                (short @ self.broad).unsqueeze(2).expand(-1, -1, KEYS, -1),
            ]
        return compress(torch.cat(parts, -1).float() + 1e-2)


def _harmonic_filters(multiples: tuple[float, ...], per_key: int, size: int, rate: int) -> Tensor:
    """(size // 2 + 1, 88 * per_key * multiples), with the keys outermost."""
    hz, cents = torch.fft.rfftfreq(size, 1 / rate), 100 / per_key
    lowest = _LOWEST_HZ * 2 ** (-(per_key // 2) * cents / 1200)
    grids = [PitchGrid(lowest * multiple, cents, KEYS * per_key) for multiple in multiples]
    return torch.stack([triangles(grid, hz) for grid in grids], -1).flatten(1)


class Jepoo(Transcriber):
    """JEPOO's network, by default at the paper's size.

    `per_key` is ours: the layers read each key's harmonics in place of mel bands, and all keys
    share the recurrent layers, which makes a network that learns from minutes of music.
    """

    supports_bf16 = True

    def __init__(
        self,
        tasks: Sequence[str] = TASKS,
        shared_widths: Sequence[int] = (64, 96, 128),
        stack_widths: Sequence[int] = (48, 64, 96, 128),
        lstm_size: int = 384,
        fusion_size: int = 384,
        dropout: float = 0.25,
        per_key: bool = False,
        onset_threshold: float = 0.5,
        frame_threshold: float = 0.5,
        peaks: bool = False,
        shortest_frames: int = 1,
        hop: int = 512,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__()
        if not tasks or tuple(tasks) != TASKS[: len(tasks)]:
            raise ValueError("tasks must be [pitch], [pitch, onset] or [pitch, onset, offset]")
        self.sample_rate, self.hop, self.per_key = sample_rate, hop, per_key
        self.rules = OnsetRules(onset_threshold, frame_threshold, peaks, shortest_frames)
        self.features = (KeyFeatures if per_key else LogMel)(sample_rate, hop)
        widths = [self.features.channels, *shared_widths]
        self.shared = nn.Sequential(*(ReConv(a, b, dropout) for a, b in pairwise(widths)))
        self.context = _KeyContext(widths[-1]) if per_key else nn.Identity()
        stack = [widths[-1], *stack_widths], lstm_size, dropout, per_key
        self.stacks = nn.ModuleDict({task: _Stack(*stack) for task in tasks})
        fused = len(tasks) * (1 if per_key else KEYS)
        self.fusion = _Sequential(fused, fusion_size, per_key) if len(tasks) > 1 else None
        self.to(memory_format=torch.channels_last)

    def heads(self, audio: Tensor) -> dict[str, Tensor]:
        """Each task's logits (batch, frames, 88); those of `pitch` come from the fusion."""
        x = self.context(self.shared(self.features(audio).permute(0, 3, 1, 2)))
        logits = {task: stack(x) for task, stack in self.stacks.items()}
        if self.fusion is not None:
            fused = self.fusion(torch.stack(list(logits.values()), -1).sigmoid())
            # Probabilities near 0 pass little gradient, which a short run cannot wait for.
            logits["pitch"] = fused + logits["pitch"] if self.per_key else fused
        return logits

    def predict(self, mixture: Tensor) -> Prediction:
        """Logits (batch, frames, 1, 2, 88) of pitch and onset. Offsets act through the fusion."""
        logits = self.heads(mixture)
        pair = [logits["pitch"], logits.get("onset", logits["pitch"])]
        return Prediction(mixture, torch.stack(pair, 2).unsqueeze(2))


class ReConv(Recomputable):
    """Figure 3: two 3x3 convolutions beside a 1x1 one."""

    def __init__(self, inputs: int, outputs: int, dropout: float) -> None:
        super().__init__()
        self.main = nn.Sequential(
            *_normalised(inputs, outputs, 3), nn.ReLU(), *_normalised(outputs, outputs, 3)
        )
        self.skip = nn.Sequential(*_normalised(inputs, outputs, 1))
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, inputs, frames, bins) to (batch, outputs, frames, bins)."""
        return self.dropout(self.recomputed(lambda x: (self.main(x) + self.skip(x)).relu_(), x))


class _Stack(nn.Module):
    def __init__(self, widths: list[int], size: int, dropout: float, per_key: bool) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        bands = LogMel.bands
        for remaining, (a, b) in zip(range(len(widths) - 1, 0, -1), pairwise(widths), strict=True):
            layers.append(ReConv(a, b, dropout))
            if remaining <= 2 and not per_key:
                layers.append(nn.MaxPool2d((1, 2)))
                bands //= 2
        self.blocks = nn.Sequential(*layers)
        self.dense: nn.Module = nn.Identity()
        if not per_key:
            linear = nn.Linear(widths[-1] * bands, 2 * size)
            self.dense = nn.Sequential(nn.Flatten(2), linear, nn.Dropout(2 * dropout))
        self.sequence = _Sequential(widths[-1] if per_key else 2 * size, size, per_key)
        # Nearly every target is 0.
        nn.init.constant_(self.sequence.output.bias, -4)

    def forward(self, x: Tensor) -> Tensor:
        return self.sequence(self.dense(self.blocks(x).permute(0, 2, 3, 1)))


class _Sequential(nn.Module):
    """A BiLSTM and a linear layer, from (batch, frames, ...) to logits (batch, frames, 88)."""

    def __init__(self, inputs: int, size: int, per_key: bool) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, size, bidirectional=True)
        self.output = nn.Linear(2 * size, 1 if per_key else KEYS)

    def forward(self, x: Tensor) -> Tensor:
        batch, frames = x.shape[:2]
        sequences = x.transpose(0, 1).reshape(frames, -1, self.lstm.input_size)
        logits = self.output(self.lstm(sequences)[0]).view(frames, batch, KEYS)
        return logits.transpose(0, 1).float()


class _KeyContext(nn.Module):
    """Tells each key where it lies, and what goes on across the keys, such as pedalling."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.position = nn.Parameter(torch.zeros(1, width, 1, KEYS))
        self.lstm = nn.LSTM(2 * width, width, batch_first=True, bidirectional=True)
        self.output = nn.Linear(2 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        pools = nn.functional.max_pool2d, nn.functional.avg_pool2d
        summary = torch.cat([pool(x, (1, KEYS))[..., 0] for pool in pools], 1).transpose(1, 2)
        context = self.output(self.lstm(summary)[0])
        return x + (context[:, :, None].permute(0, 3, 1, 2) + self.position.to(x.dtype))


def _normalised(inputs: int, outputs: int, kernel: int) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False)
    return [convolution, nn.BatchNorm2d(outputs)]
