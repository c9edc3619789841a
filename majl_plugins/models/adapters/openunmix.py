"""Open-Unmix (Stöter et al. 2019), from the `openunmix` package."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.adapters.sources import SourceSeparator
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.contracts import RECORD_LEVEL
from majl_plugins.nn.spectra import Stft, power
from majl_plugins.storage.text import read_text

# Published files also hold the transform that was once part of the network.
_LEFTOVERS = ("sample_rate", "stft.", "transform.")
_SETTINGS = {"sample_rate": "sample_rate", "nhop": "hop"}


class OpenUnmix(SourceSeparator):
    """One network for each of `sources`, then `iterations` of a Wiener filter over them all.

    Training runs the targets' networks without that filter, as Open-Unmix's own does.
    `heard_bins` is the number of frequency bins that the networks read.
    """

    own_chunking = Chunking(30, 2, RECORD_LEVEL, mirrors_end=False)

    def __init__(
        self,
        sources: Sequence[str] = ("vocals", "drums", "bass", "other"),
        target: str = "vocals",
        iterations: int = 1,
        hidden_size: int = 512,
        layers: int = 3,
        heard_bins: int = 1487,
        fft_size: int = 4096,
        hop: int = 1024,
        channels: int = 2,
        sample_rate: int = 44100,
    ) -> None:
        super().__init__(sources, target)
        from openunmix import model

        self.sample_rate, self.channels = int(sample_rate), channels
        networks = {
            name: model.OpenUnmix(
                fft_size // 2 + 1, channels, hidden_size, layers, max_bin=heard_bins
            )
            for name in self.sources
        }
        # The filter needs something to weigh the target against.
        residual = len(networks) == 1
        self.network = model.Separator(
            networks, iterations, False, residual, n_fft=fft_size, n_hop=hop
        )
        self.network.stft.window.requires_grad_(False)
        self.stft = Stft(fft_size, hop, reflect=True)
        self.train_only([self.target] if self.target else self.sources)

    @staticmethod
    def read_checkpoint(path: Path, *others: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Files named after their sources, as `vocals-b62c91ce.pth` is, or a folder of them."""
        files = sorted(path.glob("*.pth")) if path.is_dir() else [path, *others]
        names = [re.split(r"[-_.]", file.name)[0].lower() for file in files]
        if len(files) == 1 and names[0] not in ("drums", "bass", "other"):
            names = ["vocals"]
        if not files or len(set(names)) < len(names):
            raise MajlError(f"{path}: must hold one .pth file for each source, such as vocals.pth.")
        states = dict(zip(names, map(read_torch_file, files), strict=True))
        weights = {
            f"network.target_models.{name}.{key}": value
            for name, state in states.items()
            for key, value in state.items()
            if not key.startswith(_LEFTOVERS)
        }
        rate = states[names[0]].get("sample_rate")
        settings = {} if rate is None else {"sample_rate": int(rate)}
        settings |= _stored_settings(files[0].with_name("separator.json"))
        return {"sources": names} | _sizes(states[names[0]]) | settings, weights

    def grown(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A checkpoint's weights, with the windows that it does not hold."""
        own = self.state_dict()
        return {key: value for key, value in own.items() if "target_models" not in key} | {**state}

    def train_only(self, names: Sequence[str]) -> None:
        """Freeze the other sources' networks."""
        for name, network in self.network.target_models.items():
            network.requires_grad_(name in names)

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """In training, only those networks run, and their magnitudes take the mixture's phase."""
        if not self.training:
            return super().select(mixture, names)
        spectrum, networks = self.stft(self.with_channels(mixture)), self.network.target_models
        heard = power(spectrum).sqrt() * RECORD_LEVEL
        masks = torch.stack([networks[name](heard.mT).mT.float() / heard for name in names], 1)
        sources = self.stft.inverse(
            (spectrum.unsqueeze(1) * masks).flatten(0, 2), mixture.shape[-1]
        )
        return sources.view(*masks.shape[:3], -1)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate all sources."""
        if self.training:
            return self.select(mixture, self.sources)
        audio, samples = self.with_channels(mixture), mixture.shape[-1]
        padded = functional.pad(audio, (0, max(self.stft.size - samples, 0)))
        sources: Tensor = self.network(padded.contiguous() * RECORD_LEVEL) / RECORD_LEVEL
        return sources[:, : len(self.sources), :, :samples]


def _sizes(state: Mapping[str, Tensor]) -> dict[str, int]:
    heard_bins, (hidden_size, inputs) = len(state["input_mean"]), state["fc1.weight"].shape
    return {
        "hidden_size": hidden_size,
        "layers": sum(bool(re.fullmatch(r"lstm\.weight_ih_l\d+", key)) for key in state),
        "heard_bins": heard_bins,
        "fft_size": 2 * (len(state["output_mean"]) - 1),
        "channels": inputs // heard_bins,
    }


def _stored_settings(path: Path) -> dict[str, int]:
    """Open-Unmix's training writes these beside its weights."""
    stored = json.loads(read_text(path)) if path.is_file() else {}
    return {ours: int(stored[theirs]) for theirs, ours in _SETTINGS.items() if theirs in stored}
