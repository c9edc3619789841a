"""CREPE (Kim et al. 2018): a convolutional classifier on frames of the waveform."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.contracts import RECORD_LEVEL, PitchEstimator

_FRAME = 1024
_WIDTHS = (32, 4, 4, 4, 8, 16)
_FRAMES_AT_ONCE = 128
# Dividing by a smaller deviation would send huge gradients back from near-silent frames.
_LEAST_VARIANCE = 1e-8
_NEVER = -30.0


class Crepe(PitchEstimator):
    """CREPE's six convolutions over frames of the waveform, at 16 kHz.

    Args:
        capacity: Multiplies every layer's width: 32 is the full model, and 4 the tiny one.
        dropout: The share of each layer's outputs that training drops.
        hop: The samples from one frame to the next.
    """

    supports_bf16 = True

    def __init__(self, capacity: int = 32, dropout: float = 0.25, hop: int = 320) -> None:
        super().__init__()
        self.hop = hop
        widths = [capacity * width for width in _WIDTHS]
        self.convolutions = nn.ModuleList(
            [nn.Conv2d(1, widths[0], (512, 1), (4, 1))]
            + [nn.Conv2d(a, b, (64, 1)) for a, b in pairwise(widths)]
        )
        self.norms = nn.ModuleList(nn.BatchNorm2d(width, eps=1e-3) for width in widths)
        self.dropout = nn.Dropout(dropout)
        self.classifier = nn.Linear(4 * widths[-1], self.grid.bins)
        # Nearly every target is 0.
        nn.init.constant_(self.classifier.bias, -4)

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A file of torchcrepe's weights."""
        state = read_torch_file(path)

        def renamed(match: re.Match[str]) -> str:
            return f"{'norms' if match[2] else 'convolutions'}.{int(match[1]) - 1}"

        weights = {re.sub(r"^conv(\d)(_BN)?", renamed, key): value for key, value in state.items()}
        return {"capacity": len(state["conv1.weight"]) // _WIDTHS[0]}, weights

    def forward(self, audio: Tensor) -> Tensor:
        """Standardise each frame and classify it."""
        return self.classifier(self.embed(audio))

    def embed(self, audio: Tensor) -> Tensor:
        """What the classifier reads: (batch, frames, 64 * capacity)."""
        frames = functional.pad(audio, (_FRAME // 2, _FRAME // 2)).unfold(-1, _FRAME, self.hop)
        deviation = frames.var(-1, keepdim=True).clamp_min(_LEAST_VARIANCE).sqrt()
        rows = ((frames - frames.mean(-1, keepdim=True)) / deviation).flatten(0, 1)
        groups = [rows] if self.training else rows.split(_FRAMES_AT_ONCE)
        return torch.cat([self._convolve(group) for group in groups]).unflatten(0, frames.shape[:2])

    def _convolve(self, rows: Tensor) -> Tensor:
        # A matrix product is many times quicker than a convolution with one input channel.
        first: Any = self.convolutions[0]
        patches = functional.pad(rows, (254, 254)).unfold(-1, 512, 4)
        x = functional.linear(patches, first.weight.flatten(1), first.bias)
        x = x[:, :, None].permute(0, 3, 1, 2)
        for layer, norm in enumerate(self.norms):
            if layer > 0:
                x = self.convolutions[layer](functional.pad(x, (0, 0, 31, 32)))
            x = self.dropout(functional.max_pool2d(norm(x.relu()), (2, 1)))
        return x.transpose(1, 2).flatten(1)


class TrainedCrepe(Crepe):
    """For the weights of `torchcrepe`, decoded as it advises: no pitch is below `fmin`."""

    # bfloat16 would move its confidence away from torchcrepe's.
    supports_bf16 = False
    # A frame depends on nothing beyond its own 64 ms.
    own_chunking = Chunking(12, 0.16, RECORD_LEVEL, mirrors_end=False)

    def __init__(
        self,
        capacity: int = 32,
        hop: int = 320,
        fmin: float = 50.0,
        voicing_threshold: float = 0.21,
    ) -> None:
        super().__init__(capacity, hop=hop)
        self.grid = PitchGrid(voicing_threshold=voicing_threshold)
        self._lowest_bin = int(self.grid.to_position(torch.tensor(fmin)).clamp_min(0))

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits."""
        too_low = torch.arange(self.grid.bins, device=audio.device) < self._lowest_bin
        return super().forward(audio).masked_fill(too_low, _NEVER)
