"""Hybrid Demucs (Défossez 2021) and HT Demucs (Rouard et al. 2023), from their packages."""

import inspect
import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.inference.chunking import Chunking, extended
from majl_plugins.models.adapters.sources import SourceSeparator
from majl_plugins.models.tensor_file import is_foreign, metadata_of, read_torch_file

logger = logging.getLogger(__name__)

_CLASS = "demucs.htdemucs.HTDemucs"
# The names of the files of `htdemucs_ft`, in the order of the sources that each is tuned for.
_BAG = ("f7e0c4bc", "d12395a8", "92cfc3b6", "04573f0d")
# A checkpoint pickles its network's class. These empty ones are read in the real ones' place.
_STAND_INS = {
    type("StandIn", (), {"stands_for": name}): name
    for name in (_CLASS, "demucs.hdemucs.HDemucs", "demucs.demucs.Demucs")
}


class HybridDemucs(SourceSeparator):
    """Other arguments go to `torchaudio.models.HDemucs`."""

    supports_bf16 = True

    def __init__(
        self,
        sources: Sequence[str] = ("vocals",),
        target: str = "vocals",
        sample_rate: int = 44100,
        audio_channels: int = 2,
        **arguments: Any,
    ) -> None:
        super().__init__(sources, target)
        from torchaudio.models import HDemucs

        self.sample_rate, self.channels = sample_rate, audio_channels
        self.network = HDemucs(list(sources), audio_channels, **arguments)
        # The layer at which the two branches merge returns before its normalisation.
        for layer in self.network.time_encoder:
            if layer.empty:
                layer.norm1.requires_grad_(False)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate all sources, padding input that is shorter than a window."""
        audio = functional.pad(mixture, (0, max(self.network.nfft - mixture.shape[-1], 0)))
        sources: Tensor = self.network(self.with_channels(audio))
        return sources[..., : mixture.shape[-1]]


class _Chunking(Chunking):
    """That of `demucs.apply.apply_model`, without its random shift."""

    def is_final(self, remaining: int, length: int, stride: int) -> bool:
        return remaining <= stride

    def fill(self, before: Floats, chunk: Floats, length: int, rate: int) -> tuple[Floats, int]:
        start = (length - chunk.shape[-1]) // 2
        lead = before[..., max(before.shape[-1] - start, 0) :]
        audio = np.concatenate([lead, chunk], -1)
        return extended(audio, start - lead.shape[-1], length - start - chunk.shape[-1]), start

    def weights(self, length: int, is_first: bool, reaches_end: bool) -> Floats:
        rising = np.arange(1, length + 1, dtype=np.float32)
        return np.minimum(rising, rising[::-1])


class HtDemucs(SourceSeparator):
    """Hears `segment` seconds at a time, of which the share `overlap` twice.

    Other arguments go to `demucs.htdemucs.HTDemucs`.
    """

    own_chunking: Chunking

    def __init__(
        self,
        sources: Sequence[str] = ("drums", "bass", "other", "vocals"),
        target: str = "vocals",
        segment: float = 7.8,
        overlap: float = 0.25,
        **arguments: Any,
    ) -> None:
        super().__init__(sources, target)
        from demucs.htdemucs import HTDemucs

        # With this on, each training step would overwrite the network's segment length.
        arguments["use_train_segment"] = False
        self.network = HTDemucs(list(sources), **arguments)
        self.sample_rate, self.channels = self.network.samplerate, self.network.audio_channels
        self._length = round(segment * self.sample_rate)
        shared = self._length - int((1 - overlap) * self._length)
        self.own_chunking = _Chunking(segment, shared / self.sample_rate, mirrors_end=False)

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """One network as Demucs publishes it: a `.th` or a `.safetensors` file."""
        content = _read_package(path)
        kind = getattr(content.get("klass"), "stands_for", content.get("klass"))
        if kind != _CLASS or not {"args", "kwargs", "state"} <= content.keys():
            held = f"Demucs's older {kind.rpartition('.')[2]}" if isinstance(kind, str) else None
            raise MajlError(f"{path}: holds {held or 'no network of Demucs'}, not HT Demucs.")
        if content["state"].get("__quantized"):
            raise MajlError(f"{path}: is quantised. Use the full-precision checkpoint.")
        from demucs.htdemucs import HTDemucs

        known = inspect.signature(HTDemucs).parameters
        stored = dict(zip(known, content["args"], strict=False)) | content["kwargs"]
        arguments = {"segment": known["segment"].default}
        arguments |= {key: value for key, value in stored.items() if key in known}
        if dropped := sorted(stored.keys() - known.keys()):
            # As the package does, for checkpoints that are older than it.
            logger.warning("%s: Demucs no longer has the settings %s.", path, ", ".join(dropped))
        return json.loads(json.dumps(arguments, default=float)), content["state"]

    def forward(self, mixture: Tensor) -> Tensor:
        """Outside training, the network only ever hears its own segment length."""
        audio, samples = self.with_channels(mixture), mixture.shape[-1]
        if self.training or samples == self._length:
            padded = functional.pad(audio, (0, max(self.network.nfft - samples, 0)))
            return self.network(padded)[..., :samples]
        signal = [audio.detach().cpu().numpy()]
        pieces = replace(self.own_chunking, level=1).apply(
            lambda one: self.network(audio.new_tensor(one[0]))[None].detach().float().cpu().numpy(),
            signal,
            self.sample_rate,
        )
        return audio.new_tensor(np.concatenate(list(pieces), -1))


class HtDemucsBag(SourceSeparator):
    """One HT Demucs for each of `sources`, tuned for it. Only those that are asked for run.

    Training changes only the targets' networks. Other arguments are those of `HtDemucs`.
    """

    def __init__(
        self,
        sources: Sequence[str] = ("drums", "bass", "other", "vocals"),
        target: str = "vocals",
        **arguments: Any,
    ) -> None:
        super().__init__(sources, target)
        members = [HtDemucs(sources, name, **arguments) for name in sources]
        self.members = nn.ModuleList(members)
        first = members[0]
        self.sample_rate, self.channels = first.sample_rate, first.channels
        self.own_chunking = first.own_chunking
        self.train_only([self.target] if self.target else self.sources)

    @staticmethod
    def read_checkpoint(path: Path, *others: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A file for each source in their order, or a folder with the four published files."""
        files = [path, *others]
        if path.is_dir():
            files = [file for name in _BAG for file in sorted(path.glob(f"{name}*"))[:1]]
        members = [HtDemucs.read_checkpoint(file) for file in files]
        if not members or len(members) != len(members[0][0]["sources"]):
            raise MajlError(
                f"{path}: must be a folder with the files {', '.join(_BAG)}. For one network "
                "alone, use the separator htdemucs."
            )
        if any(arguments != members[0][0] for arguments, _ in members):
            raise MajlError(f"{path}: the networks of the bag have different settings.")
        return members[0][0], {
            f"members.{index}.network.{key}": value
            for index, (_, state) in enumerate(members)
            for key, value in state.items()
        }

    def train_only(self, names: Sequence[str]) -> None:
        """Freeze the other sources' networks."""
        for name, member in zip(self.sources, self.members, strict=True):
            member.requires_grad_(name in names)

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Each from its own network."""
        chosen = map(self.sources.index, names)
        return torch.stack([self.members[index](mixture)[:, index] for index in chosen], 1)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate all sources."""
        return self.select(mixture, self.sources)


def _read_package(path: Path) -> dict[str, Any]:
    content = read_torch_file(path, allowed=[Fraction, *_STAND_INS.items()])
    if not is_foreign(path):
        return content
    metadata = metadata_of(path)
    keys = metadata.keys() & {"args", "kwargs"}
    settings = {key: json.loads(metadata[key], object_hook=_as_number) for key in keys}
    return {"klass": metadata.get("klass"), "state": content, **settings}


def _as_number(value: dict[str, Any]) -> Any:
    is_fraction = value.get("_type") == "fraction"
    return value["numerator"] / value["denominator"] if is_fraction else value
