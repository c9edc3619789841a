"""Section 2.2: a frozen encoder, whose features a time GRU and a frequency GRU reshape."""

from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.models.estimators.crepe import Crepe
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.contracts import Encoder
from majl_plugins.nn.devices import without_autocast
from majl_plugins.nn.joint import reframe, resample_audio

_DASHENG_SIZES = {
    "dasheng_base": {"embed_dim": 768, "depth": 12, "num_heads": 12},
    "dasheng_06B": {"embed_dim": 1280, "depth": 32, "num_heads": 16},
    "dasheng_12B": {"embed_dim": 1536, "depth": 40, "num_heads": 24},
}
# The package looks these two up among its own names, so a file may not choose them.
_DASHENG_FIXED = {"block_type": "Block", "attention_type": "Attention"}

_BINS_PER_STEP = 12
_FREQUENCY_GRU_SIZE = 32


class CrepeEncoder(Encoder):
    """What CREPE's classifier reads, by default at Dasheng's 25 frames a second."""

    def __init__(self, capacity: int = 4, hop: int = 640) -> None:
        super().__init__()
        self.network = Crepe(capacity, hop=hop)
        self.hop, self.width = hop, self.network.classifier.in_features

    read_checkpoint = staticmethod(Crepe.read_checkpoint)

    def forward(self, audio: Tensor) -> Tensor:
        """Embed each frame."""
        return self.network.embed(audio)


class DashengEncoder(Encoder):
    """Dasheng (Dinkel et al. 2024), built by the `dasheng` package from a checkpoint's `config`."""

    def __init__(self, config: dict[str, Any] | None = None) -> None:
        super().__init__()
        settings = _DASHENG_SIZES["dasheng_12B"] | (config or {}) | _DASHENG_FIXED
        with explained("The dasheng encoder needs `pip install dasheng`", ImportError):
            from dasheng.pretrained.pretrained import Dasheng
        self.network = Dasheng(**settings)
        self.width = self.network.embed_dim
        self.hop = self.network.hop_size * self.network.patch_stride[-1]
        self.first_centre = (self.hop - self.network.hop_size) // 2

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A file of Dasheng's."""
        content = read_torch_file(path)
        if not all(isinstance(content.get(key), dict) for key in ("config", "model")):
            raise MajlError(f"{path}: not a Dasheng checkpoint, which holds `config` and `model`.")
        # As in Dasheng's own loader, a published size overrides what the file says.
        width = len(content["model"].get("norm.weight", ()))
        known = [size for size in _DASHENG_SIZES.values() if size["embed_dim"] == width]
        return {"config": content["config"] | next(iter(known), {})}, content["model"]

    def forward(self, audio: Tensor) -> Tensor:
        """Encode, with enough padding that the last samples fill a frame too."""
        # It was trained on recordings at their own level, well below 1.
        padded = functional.pad(0.1 * audio, (0, self.hop))
        # Its decibel floor follows the loudest example in a batch, so each goes alone.
        with without_autocast(audio.device):
            spectra = torch.cat([self.network.forward_to_spec(row[None]) for row in padded.float()])
        return self.network.forward_spectrogram(spectra)


class PretrainedBranch(nn.Module):
    """Audio to features (batch, frames, bins), on the spectrum branch's frames."""

    def __init__(self, encoder: Encoder, bins: int, gru_size: int) -> None:
        super().__init__()
        if bins % _BINS_PER_STEP:
            raise ValueError(f"the number of bins must be a multiple of {_BINS_PER_STEP}")
        self.encoder = encoder.requires_grad_(False).eval()
        self.norm = nn.LayerNorm(encoder.width)
        self.time_gru = nn.GRU(encoder.width, gru_size, batch_first=True, bidirectional=True)
        self.to_bins = nn.Linear(2 * gru_size, bins)
        self.frequency_gru = nn.GRU(
            _BINS_PER_STEP, _FREQUENCY_GRU_SIZE, batch_first=True, bidirectional=True
        )
        self.output = nn.Linear(2 * _FREQUENCY_GRU_SIZE, _BINS_PER_STEP)

    def train(self, mode: bool = True) -> Self:
        """The encoder keeps its statistics, and drops nothing out."""
        super().train(mode)
        self.encoder.eval()
        return self

    def forward(self, audio: Tensor, rate: int, hop: int) -> Tensor:
        """Both GRUs run at the encoder's frame rate; the result is interpolated."""
        encoder = self.encoder
        encoded = encoder(resample_audio(audio, rate, encoder.sample_rate))
        x = self.to_bins(self.time_gru(self.norm(encoded.float()))[0])
        steps = x.reshape(-1, x.shape[-1] // _BINS_PER_STEP, _BINS_PER_STEP)
        x = x + self.output(self.frequency_gru(steps)[0]).reshape(x.shape)
        stride = hop * encoder.sample_rate / (rate * encoder.hop)
        frames, start = audio.shape[-1] // hop + 1, -encoder.first_centre / encoder.hop
        return reframe(x.to(torch.float32), stride, frames, start)
