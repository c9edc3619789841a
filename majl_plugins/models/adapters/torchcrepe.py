"""CREPE with the trained weights of the `torchcrepe` package, decoded as that package advises."""

import torch
from torch import Tensor

from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.estimators.crepe import Crepe

_NEVER = -30.0


class TrainedCrepe(Crepe):
    """Pitches below `fmin` are never chosen."""

    # bfloat16 would move its confidence away from torchcrepe's.
    supports_bf16 = False
    # A frame depends on nothing beyond its own 64 ms.
    own_chunking = Chunking(12, 0.16, level=0.1, mirrors_end=False)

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
