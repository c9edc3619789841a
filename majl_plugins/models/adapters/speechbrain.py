"""SpeechBrain's masking separators. The default sizes are those of its WSJ0-2mix recipes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from speechbrain.lobes.models import conv_tasnet, dual_path, resepformer
from speechbrain.utils.checkpoints import hook_on_loading_state_dict_checkpoint
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.models.adapters.sources import UNSTATED, FreeGainSeparator
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.storage.text import read_text
from majl_plugins.storage.yaml_files import MAX_BYTES, parse_tagged_yaml

_PARTS = ("encoder", "masknet", "decoder")
_BLOCK = {"num_layers": "layers", "nhead": "heads", "d_ffn": "feedforward"}
# For each class that a SpeechBrain YAML file builds: its arguments, and our names for them.
_ARGUMENTS = {
    "Encoder": {"kernel_size": "kernel_size", "out_channels": "filters"},
    "SBTransformerBlock": _BLOCK,
    "SBTransformerBlock_wnormandskip": _BLOCK,
    "Dual_Path_Model": {
        **{"out_channels": "width", "num_layers": "blocks"},
        **{"K": "chunk_size", "num_spks": "sources"},
    },
    "ResourceEfficientSeparator": {
        "layer": "blocks",
        "segment_size": "chunk_size",
        "num_spk": "sources",
    },
    "MaskNet": {"B": "bottleneck", "H": "hidden", "X": "blocks", "R": "repeats", "C": "sources"},
}
# The networks here are always built so, and other values would not show in the weights' shapes.
_FIXED = {
    **{"norm_before": True, "use_positional_encoding": True, "skip_around_intra": True},
    **{"causal": False, "mask_nonlinear": "relu", "norm_type": "gLN"},
}
_LAYER = {"dropout": 0, "use_positional_encoding": True, "norm_before": True}


class _Masking(FreeGainSeparator):
    """A learned filter bank, a network that masks it, and the way back.

    `sources` counts the outputs, or names them. The further arguments are the base class's.
    """

    supports_bf16 = True
    least_frames = 3

    def __init__(
        self, masknet: nn.Module, filters: int, kernel_size: int, sources: Any, *output: Any
    ) -> None:
        super().__init__(_count(sources), () if isinstance(sources, int) else sources, *output)
        self.kernel_size = kernel_size
        self.encoder = dual_path.Encoder(kernel_size, filters)
        self.masknet = masknet
        self.decoder = dual_path.Decoder(filters, 1, kernel_size, kernel_size // 2, bias=False)
        # The position tables are constants, and would fill most of a model file.
        for module in masknet.modules():
            if hasattr(module, "pe"):
                module.register_buffer("pe", module.get_buffer("pe"), persistent=False)

    @staticmethod
    def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A folder with `encoder.ckpt`, `masknet.ckpt` and `decoder.ckpt`; its YAML is not run."""
        state = {
            f"{part}.{key}": value
            for part in _PARTS
            for key, value in read_torch_file(path / f"{part}.ckpt").items()
            if not key.endswith(".pe")
        }
        arguments = _stored_arguments(path) | {"fit_gain": True}
        return arguments, hook_on_loading_state_dict_checkpoint(state)

    def unscaled(self, mixture: Tensor) -> Tensor:
        """The network's output, padding the end so that the last samples fill a window."""
        samples, stride = mixture.shape[-1], self.kernel_size // 2
        extra = max(-samples % stride, (self.least_frames + 1) * stride - samples)
        encoded = self.encoder(functional.pad(mixture, (0, extra)))
        outputs = [self.decoder(encoded * mask) for mask in self._masks(encoded)[self.kept]]
        return torch.stack(outputs, 1)[..., :samples]

    def _masks(self, encoded: Tensor) -> Tensor:
        return self.masknet(encoded)


class SepFormer(_Masking):
    """Subakan et al. 2021: transformers within and across chunks of `chunk_size` frames."""

    def __init__(
        self,
        filters: int = 256,
        kernel_size: int = 16,
        width: int = 256,
        blocks: int = 2,
        layers: int = 8,
        heads: int = 8,
        feedforward: int = 1024,
        chunk_size: int = 250,
        sources: int | Sequence[str] = 1,
        source: int = 0,
        sample_rate: int | None = 16000,
        fit_gain: bool = UNSTATED,
    ) -> None:
        within, across = (
            dual_path.SBTransformerBlock(layers, width, heads, feedforward, **_LAYER)
            for _ in range(2)
        )
        masknet = dual_path.Dual_Path_Model(
            filters,
            width,
            within,
            across,
            blocks,
            K=chunk_size,
            num_spks=_count(sources),
            linear_layer_after_inter_intra=False,
        )
        super().__init__(masknet, filters, kernel_size, sources, source, sample_rate, fit_gain)


class ReSepFormer(_Masking):
    """Della Libera et al. 2024: transformers within chunks, joined through the chunks' means."""

    def __init__(
        self,
        filters: int = 128,
        kernel_size: int = 16,
        blocks: int = 2,
        layers: int = 8,
        heads: int = 8,
        feedforward: int = 1024,
        chunk_size: int = 150,
        sources: int | Sequence[str] = 1,
        source: int = 0,
        sample_rate: int | None = 16000,
        fit_gain: bool = UNSTATED,
    ) -> None:
        within, memory = (
            resepformer.SBTransformerBlock_wnormandskip(
                layers, filters, heads, feedforward, **_LAYER
            )
            for _ in range(2)
        )
        masknet = resepformer.ResourceEfficientSeparator(
            filters,
            causal=False,
            num_spk=_count(sources),
            layer=blocks,
            segment_size=chunk_size,
            mem_type="av",
            seg_model=within,
            mem_model=memory,
        )
        super().__init__(masknet, filters, kernel_size, sources, source, sample_rate, fit_gain)

    def _masks(self, encoded: Tensor) -> Tensor:
        """One example at a time: the memory network would read a batch as one long signal."""
        return torch.cat([self.masknet(example) for example in encoded.split(1)], 1)


class ConvTasNet(_Masking):
    """Luo and Mesgarani 2019: `repeats` stacks of `blocks` dilated convolutions."""

    def __init__(
        self,
        filters: int = 256,
        kernel_size: int = 16,
        bottleneck: int = 256,
        hidden: int = 512,
        blocks: int = 6,
        repeats: int = 4,
        sources: int | Sequence[str] = 1,
        source: int = 0,
        sample_rate: int | None = 16000,
        fit_gain: bool = UNSTATED,
    ) -> None:
        masknet = conv_tasnet.MaskNet(
            filters, bottleneck, hidden, 3, blocks, repeats, _count(sources)
        )
        super().__init__(masknet, filters, kernel_size, sources, source, sample_rate, fit_gain)
        # Its padding reflects the signal, which must be longer than the widest dilation.
        self.least_frames = 2**blocks + 1


def _count(sources: int | Sequence[str]) -> int:
    return sources if isinstance(sources, int) else len(sources)


def _stored_arguments(folder: Path) -> dict[str, Any]:
    """The sizes and rate in the YAML file of a hub's model, or of the run above a checkpoint."""
    places = [folder, *folder.absolute().parents[1:2]] if "CKPT" in folder.name else [folder]
    path = next(filter(Path.is_file, (place / "hyperparams.yaml" for place in places)), None)
    document = (path and parse_tagged_yaml(read_text(path, limit=MAX_BYTES), path)) or {}

    def plain(value: Any) -> Any:
        for _ in document:
            if not (reference := re.fullmatch(r"<(\w+)>", str(value))):
                break
            value = document.get(reference[1])
        return value

    found = {"sample_rate": plain(document.get("sample_rate"))}
    for node in document.values():
        tag = node.tag.value if isinstance(node, dict) else None  # type: ignore[attr-defined]
        if names := _ARGUMENTS.get(str(tag).rpartition(".")[2]):
            found |= {ours: plain(node[theirs]) for theirs, ours in names.items() if theirs in node}
            for key in (key for key in _FIXED if plain(node.get(key, _FIXED[key])) != _FIXED[key]):
                raise MajlError(f"{path}: its {key} is not {_FIXED[key]}, as this network needs.")
    stated = {key: value for key, value in found.items() if value is not None}
    for key in (key for key, value in stated.items() if not re.fullmatch(r"\d+\.?0*", str(value))):
        raise MajlError(f"{path}: its {key} is no plain number. Write the number in its place.")
    return {"sample_rate": None} | {key: int(float(value)) for key, value in stated.items()}
