"""Asteroid's networks (Pariente et al. 2020) as separators."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.models.adapters.sources import UNSTATED, FreeGainSeparator
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.devices import without_autocast

_DEFAULTS: dict[str, dict[str, Any]] = {
    "DCUNet": {"architecture": "DCUNet-10", "fix_length_mode": "pad"},
    "DCCRNet": {"architecture": "DCCRN-CL"},
    "DeMask": {},
    # The default softmax over a single source is a constant.
    "SuDORMRFNet": {"n_src": 2},
}
# PyTorch has no bfloat16 complex numbers.
_FLOAT32_ONLY = ("DCUNet", "DCCRNet", "FasNetTAC")
_SHORTEST_INPUT = 4096


class AsteroidSeparator(FreeGainSeparator):
    """Arguments other than those of its base class go to the class in `asteroid.models`."""

    supports_bf16 = True

    def __init__(
        self,
        name: str,
        /,
        source: int = 0,
        sample_rate: int | None = 16000,
        fit_gain: bool = UNSTATED,
        sources: Sequence[str] = (),
        **arguments: Any,
    ) -> None:
        counted = {"n_src": len(sources)} if sources and name != "DeMask" else {}
        arguments = _DEFAULTS.get(name, {"n_src": 1}) | counted | arguments
        super().__init__(arguments.get("n_src", 1), sources, source, sample_rate, fit_gain)
        self.name = name
        self.network = _build(name, sample_rate=sample_rate, **arguments)
        _freeze_idle_layer(self.network)
        _ease_start(name, self.network)

    @staticmethod
    def read_checkpoint(name: str, path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A file from Asteroid's `serialize`, as on its model hub, or a bare state dict."""
        content = read_torch_file(path)
        if content.get("model_name", name) != name:
            raise MajlError(f"{path}: holds Asteroid's {content['model_name']}, not {name}.")
        arguments = {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in content.get("model_args", {}).items()
        }
        if not arguments.get("sample_rate"):
            arguments["sample_rate"] = _training_rate(content)
        return arguments | {"fit_gain": True}, content.get("state_dict", content)

    def unscaled(self, mixture: Tensor) -> Tensor:
        """The network's output, padding input that is too short for the network's windows."""
        audio = functional.pad(mixture, (0, max(_SHORTEST_INPUT - mixture.shape[-1], 0)))
        if self.name == "FasNetTAC":
            # This beamformer needs two microphones at least.
            audio = audio.unsqueeze(1).repeat(1, 2, 1)
        with without_autocast(audio.device) if self.name in _FLOAT32_ONLY else nullcontext():
            sources: Tensor = self.network(audio)
        outputs = sources.reshape(len(audio), -1, sources.shape[-1])
        return outputs[:, self.kept, : mixture.shape[-1]]


def _training_rate(content: dict[str, Any]) -> int | None:
    """Older files state their rate only among their training's settings."""
    try:
        return int(content["infos"]["training_config"]["data"]["sample_rate"])
    except (KeyError, TypeError, ValueError):
        return None


def _build(name: str, /, **arguments: Any) -> nn.Module:
    from asteroid import models
    from asteroid.masknn import recurrent

    # As published, DCCRNet hands its LSTM a NumPy integer, which PyTorch refuses.
    middle = recurrent.DCCRMaskNetRNN
    with patch.object(recurrent, "DCCRMaskNetRNN", lambda size: middle(int(size))):
        return getattr(models, name)(**arguments)


def _freeze_idle_layer(network: nn.Module) -> None:
    """With skip connections, nothing reads the residual output of Conv-TasNet's last block."""
    masker: Any = getattr(network, "masker", None)
    if hasattr(masker, "TCN") and masker.skip_chan:
        masker.TCN[-1].res_conv.requires_grad_(False)


@torch.no_grad()
def _ease_start(name: str, network: Any) -> None:
    """Adjust starting weights that suit a scale-invariant loss, but not ours."""
    if name == "FasNetTAC":
        # Its filters start some 25 dB too loud.
        for parameter in network.tanh[0].parameters():
            parameter.mul_(0.01)
    if name == "DeMask":
        # Half of its ReLU mask starts at 0, where no gradient can raise it.
        network.masker[-2].weight.mul_(0.1)
        network.masker[-2].bias.fill_(0.5)
