"""FCPE (Luo et al. 2025), from the `torchfcpe` package."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.contracts import RECORD_LEVEL, PitchEstimator
from majl_plugins.nn.spectra import LogMel

_SIZES = ("hidden_dims", "n_layers", "n_heads", "out_dims", "f0_min", "f0_max", "use_fa_norm")
_MEL = {"sr": 16000, "num_mels": 128, "n_fft": 1024, "win_size": 1024, "hop_size": 160}
_MEL |= {"fmin": 0, "fmax": 8000}


class _Grid(PitchGrid):
    def refine(self, activations: Tensor, chosen: Tensor) -> Tensor:
        """Near either end, the package counts the outermost bin in place of the missing ones."""
        near = chosen.unsqueeze(-1) + torch.arange(-4, 5, device=chosen.device)
        near = near.clamp(0, self.bins - 1)
        weights = activations.gather(-1, near) + 1e-12
        return self.to_hz((weights * near).sum(-1) / weights.sum(-1))


class Fcpe(PitchEstimator):
    """The package's network behind a mel spectrogram that, unlike its own, passes gradients."""

    hop = 160
    # It normalises over all that it hears, so only a whole song gives the package's answer.
    own_chunking = Chunking(300, 2, RECORD_LEVEL, mirrors_end=False)

    def __init__(
        self,
        voicing_threshold: float = 0.006,
        hidden_dims: int = 512,
        n_layers: int = 6,
        n_heads: int = 8,
        out_dims: int = 360,
        f0_min: float = 32.7,
        f0_max: float = 1975.5,
        use_fa_norm: bool = True,
        conv_only: bool = True,
    ) -> None:
        super().__init__()
        from torchfcpe.models import CFNaiveMelPE

        cents = 1200 * math.log2(f0_max / f0_min) / (out_dims - 1)
        self.grid = _Grid(f0_min, cents, out_dims, voicing_threshold)
        self.mel = LogMel(self.hop, 0, "slaney", floor=1e-9)
        self.network = CFNaiveMelPE(
            128, out_dims, hidden_dims, n_layers, n_heads, f0_max, f0_min, use_fa_norm, conv_only
        )
        for layer in self.network.net.encoder_layers:
            # Only attention reads this.
            layer.norm.requires_grad_(not conv_only)

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A `.pt` file with its settings, as the package's own."""
        content = read_torch_file(path)
        model, mel = content["config_dict"]["model"], content["config_dict"]["mel"]
        usual = _MEL | {"type": "default"}
        if odd := [key for key in usual if mel.get(key) not in (None, usual[key])]:
            raise MajlError(
                f"{path}: its mel setting {odd[0]} is not {usual[odd[0]]}, as it must be."
            )
        arguments = {key: model[key] for key in _SIZES}
        return arguments | {"conv_only": bool(model.get("conv_only"))}, content["model"]

    def forward(self, audio: Tensor) -> Tensor:
        """The package centres a frame half a hop late, and repeats the last one."""
        size, samples, network = self.mel.size, audio.shape[-1], self.network
        before = (size - self.hop) // 2
        after = max(before, size - samples - before)
        padded = functional.pad(
            audio, (before, after), "reflect" if after < samples else "constant"
        )
        mel = self.mel(padded * RECORD_LEVEL)
        mel = torch.cat([mel, mel[:, -1:]], 1)[:, : samples // self.hop + 1]
        hidden = network.net(network.input_stack(mel.mT).mT)
        return network.output_proj(network.norm(hidden))
