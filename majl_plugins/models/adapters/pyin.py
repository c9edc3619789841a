"""librosa's pYIN (Mauch and Dixon 2014), a baseline that needs no training."""

import getpass
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from majl_plugins.nn.contracts import PitchEstimator
from majl_plugins.storage.atomic import folder_lock

_BLUR_CENTS = 25


@cache
def _compiled_pyin() -> Callable[..., Any]:
    """Two processes that fill numba's cache at once can leave it crashing every later reader."""
    with folder_lock(Path(tempfile.gettempdir(), f"majl-pyin-{getpass.getuser()}")):
        from librosa import pyin

        # Each layout of an array is compiled on its own.
        for batch in (1, 2):
            pyin(np.zeros((batch, 2048), np.float32), fmin=200, fmax=800, sr=16000)
    return pyin


class Pyin(PitchEstimator):
    """Draws pYIN's pitch on the grid, peaking above 0.5 exactly where pYIN says voiced."""

    supports_bf16 = True
    differentiable = False

    def __init__(self, fmin: float = 65.0, fmax: float = 1400.0, frame_length: int = 1024) -> None:
        super().__init__()
        self._librosa = _compiled_pyin()
        self.fmin, self.fmax, self.frame_length = fmin, fmax, frame_length

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits, without gradients."""
        hz, _, probability = self._librosa(
            audio.detach().float().cpu().numpy(),
            fmin=self.fmin,
            fmax=self.fmax,
            sr=self.sample_rate,
            frame_length=self.frame_length,
            hop_length=self.hop,
        )
        shape = self.grid.targets(torch.from_numpy(np.nan_to_num(hz)).float(), _BLUR_CENTS)
        peak = 0.51 + 0.48 * torch.from_numpy(probability).float().unsqueeze(-1)
        activations = peak * shape / shape.amax(-1, keepdim=True).clamp_min(1e-6)
        return activations.logit(eps=1e-6).to(audio.device)
