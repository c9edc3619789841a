"""RMVPE (Wei et al. 2023): a deep U-Net on a mel spectrogram, then a GRU.

Layers carry the names that they have in `rmvpe.pt`, the checkpoint that voice conversion tools use.
"""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.contracts import RECORD_LEVEL, PitchEstimator
from majl_plugins.nn.spectra import LogMel

_BANDS, _LEVELS, _MAPS = 128, 5, 3


class Rmvpe(PitchEstimator):
    """The defaults are the published sizes. Each stage has `blocks` residual blocks."""

    hop = 160
    # The GRU runs both ways, so only a whole song gives the usual answer.
    own_chunking = Chunking(300, 4, RECORD_LEVEL, mirrors_end=False)

    def __init__(
        self,
        voicing_threshold: float = 0.03,
        width: int = 16,
        blocks: int = 4,
        middle_stages: int = 4,
        gru_size: int = 256,
    ) -> None:
        super().__init__()
        self.grid = PitchGrid(voicing_threshold=voicing_threshold)
        self.mel = LogMel(self.hop, 30, "htk")
        self.unet = _UNet(width, blocks, middle_stages)
        self.cnn = nn.Conv2d(width, _MAPS, 3, padding=1)
        gru = nn.GRU(_MAPS * _BANDS, gru_size, batch_first=True, bidirectional=True)
        output = nn.Linear(2 * gru_size, self.grid.bins)
        # Nearly every target is 0.
        nn.init.constant_(output.bias, -4)
        self.fc: Any = nn.ModuleList([_named(gru=gru), output])

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A state dict, alone or under `model`."""
        if path.suffix == ".onnx":
            raise MajlError(f"{path}: an ONNX export cannot be used. Give rmvpe.pt.")
        state = read_torch_file(path)
        # Voice conversion tools save a timbre filter too, which the network never runs.
        state = {k: v for k, v in state.get("model", state).items() if not k.startswith("unet.tf.")}
        if "fc.0.gru.weight_hh_l0" not in state:
            raise MajlError(f"{path}: not an RMVPE checkpoint.")

        def count(prefix: str) -> int:
            inside = (key.removeprefix(prefix) for key in state if key.startswith(prefix))
            return len({key.partition(".")[0] for key in inside})

        return {
            "width": state["cnn.weight"].shape[1],
            "blocks": count("unet.encoder.layers.0.conv."),
            "middle_stages": count("unet.intermediate.layers."),
            "gru_size": state["fc.0.gru.weight_hh_l0"].shape[1],
        }, state

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits."""
        margin = self.mel.size // 2
        mode = "reflect" if audio.shape[-1] > margin else "constant"
        mel = self.mel(functional.pad(audio, (margin, margin), mode) * RECORD_LEVEL)
        frames = mel.shape[1]
        image = functional.pad(mel, (0, 0, 0, -frames % 2**_LEVELS)).unsqueeze(1)
        features = self.cnn(self.unet(image)).transpose(1, 2).flatten(2)
        logits: Tensor = self.fc[1](self.fc[0].gru(features)[0])
        return logits[:, :frames]


class _UNet(nn.Module):
    def __init__(self, width: int, blocks: int, middle_stages: int) -> None:
        super().__init__()
        widths = [width << level for level in range(_LEVELS + 1)]
        middle = [widths[-2], *[widths[-1]] * middle_stages]
        self.encoder = _named(bn=_norm(1), layers=_stages([1, *widths[:-1]], blocks))
        self.intermediate = _named(layers=_stages(middle, blocks))
        self.decoder = _named(
            layers=nn.ModuleList(
                _named(conv1=_doubling(wide, narrow), conv2=_stage(wide, narrow, blocks))
                for wide, narrow in pairwise(reversed(widths))
            )
        )

    def forward(self, image: Tensor) -> Tensor:
        x: Tensor = self.encoder.bn(image)
        skips = []
        for layer in self.encoder.layers:
            skips.append(layer.conv(x))
            x = functional.avg_pool2d(skips[-1], 2)
        for layer in self.intermediate.layers:
            x = layer.conv(x)
        for layer in self.decoder.layers:
            x = layer.conv2(torch.cat([layer.conv1(x), skips.pop()], 1))
        return x


class _Residual(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Sequential()
        for size in (inputs, width):
            convolution = nn.Conv2d(size, width, 3, padding=1, bias=False)
            self.conv.extend(nn.Sequential(convolution, _norm(width), nn.ReLU(inplace=True)))
        self.shortcut = nn.Identity() if inputs == width else nn.Conv2d(inputs, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(x) + self.shortcut(x)


def _named(**parts: nn.Module) -> Any:
    return nn.ModuleDict(parts)


def _norm(width: int) -> nn.Module:
    return nn.BatchNorm2d(width, momentum=0.01)


def _stage(inputs: int, width: int, blocks: int) -> nn.Module:
    return nn.Sequential(*(_Residual(width if i else inputs, width) for i in range(blocks)))


def _stages(widths: Iterable[int], blocks: int) -> nn.Module:
    return nn.ModuleList(_named(conv=_stage(a, b, blocks)) for a, b in pairwise(widths))


def _doubling(inputs: int, width: int) -> nn.Module:
    convolution = nn.ConvTranspose2d(inputs, width, 3, 2, 1, 1, bias=False)
    return nn.Sequential(convolution, _norm(width), nn.ReLU(inplace=True))
