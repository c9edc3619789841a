"""An approximation of CNN-Raw (Dong et al. 2019): a residual pitch classifier on the waveform."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.devices import without_fp16
from majl_plugins.nn.pitch_classes import PitchClassifier

_KERNEL = 512
_STEPS_PER_FRAME = 4


class CnnRaw(PitchClassifier):
    """Learned filters, their energy in each frame, then residual convolutions along time."""

    sample_rate = 8000
    grid = PitchGrid(55.0, 100 / 3, 156)

    def __init__(
        self,
        filters: int = 512,
        width: int = 512,
        blocks: int = 8,
        hop: int = 80,
        pooled: bool = True,
    ) -> None:
        super().__init__()
        if hop % _STEPS_PER_FRAME:
            raise ValueError(f"hop must be a multiple of {_STEPS_PER_FRAME}")
        self.hop, self.pooled = hop, pooled
        self.taper = nn.Buffer(torch.hann_window(_KERNEL), persistent=False)
        self.filters = nn.Linear(_KERNEL, filters, bias=False)
        self.first = nn.Sequential(nn.BatchNorm1d(filters), nn.Conv1d(filters, width, 1))
        self.blocks = nn.ModuleList(_branch(width, 2 ** (index % 4)) for index in range(blocks))
        self.output = nn.Sequential(
            nn.BatchNorm1d(width), nn.ReLU(), nn.Conv1d(width, 1 + self.grid.bins, 1)
        )

    def heads(self, audio: Tensor) -> dict[str, Tensor]:
        """Audio (batch, samples) to `pitch` scores (batch, frames, 1 + bins), unvoiced first."""
        step, frames = self.hop // _STEPS_PER_FRAME, audio.shape[-1] // self.hop + 1
        lead = (_KERNEL + self.hop - step) // 2
        # A matrix product is many times quicker than a convolution with one input channel.
        windows = functional.pad(audio, (lead, lead + self.hop)).unfold(-1, _KERNEL, step)
        with without_fp16(audio.device):
            responses = self.filters(windows[:, : frames * _STEPS_PER_FRAME] * self.taper)
        energy = (responses * responses).unflatten(1, (frames, -1)).sum(2)
        x = self.first(torch.log(energy.float() + 0.1).transpose(1, 2))
        for block in self.blocks:
            x = x + block(x)
        return {"pitch": self.output(x).transpose(1, 2).float()}


def _branch(width: int, dilation: int) -> nn.Sequential:
    return nn.Sequential(
        nn.BatchNorm1d(width),
        nn.ReLU(),
        nn.Conv1d(width, width, 3, padding=dilation, dilation=dilation),
        nn.BatchNorm1d(width),
        nn.ReLU(),
        nn.Conv1d(width, width, 1),
    )
