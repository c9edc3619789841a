"""Band-Split RoFormer (Lu et al. 2024) and Mel-Band RoFormer (Wang et al. 2023).

The networks are those of `bs-roformer-infer` and `melband-roformer-infer`, which keep the layout
of the checkpoints that people share.
"""

import inspect
import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.inference.chunking import Chunking, Network, extended
from majl_plugins.models.adapters.sources import SourceSeparator
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.sources import RESTS
from majl_plugins.storage.text import read_text
from majl_plugins.storage.yaml_files import MAX_BYTES, parse_yaml

logger = logging.getLogger(__name__)

_CHECKPOINTS, _CONFIGS = (".ckpt", ".pt", ".pth", ".safetensors"), (".yaml", ".yml")
_USUAL_CHUNK = 588_800
# These change how a network is trained or computed, and not what it gives.
_IDLE = ("multi_stft_", "use_torch_checkpoint", "sage_attention", "match_input_audio_length")
# Variants that the packages cannot build. Most configurations name them, switched off.
_UNSUPPORTED = ("linear_transformer_depth", "skip_connection", "use_pope", "use_shared_bias")

_CLASSES = {"bs": "bs_roformer:BSRoformer", "mel": "mel_band_roformer:MelBandRoformer"}
_BANDS_KEYS = {"bs": "freqs_per_bands", "mel": "num_bands"}
_USUAL_EXPANSION = 4


def _files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() in suffixes)


def _config_beside(checkpoint: Path) -> Path:
    """The one of the same name, or the only one beside the only checkpoint."""
    configs = _files(checkpoint.parent, _CONFIGS)
    names = "|".join(map(re.escape, (checkpoint.stem, checkpoint.name)))
    namesake = re.compile(rf"(config[-_.])?({names})([-_.]config)?", re.IGNORECASE)
    namesakes = [file for file in configs if namesake.fullmatch(file.stem)]
    is_alone = _files(checkpoint.parent, _CHECKPOINTS) == [checkpoint]
    if not namesakes and not (is_alone and len(configs) == 1):
        raise MajlError(
            f"{checkpoint}: needs the YAML configuration that came with it. Give that as "
            f"--separator-config, or put it beside the checkpoint as {checkpoint.stem}.yaml."
        )
    return (namesakes or configs)[0]


def _arguments(kind: str, path: Path) -> dict[str, Any]:
    # The safe loader knows no Python tags, and a tuple is only a list.
    text = read_text(path, limit=MAX_BYTES).replace("!!python/tuple", "")
    config = parse_yaml(text, path)
    if not isinstance(config, dict) or not isinstance(config.get("model"), dict):
        raise MajlError(f"{path}: not a RoFormer configuration: it has no `model` section.")
    model = {key: value for key, value in config["model"].items() if not key.startswith(_IDLE)}
    other = "bs" if kind == "mel" else "mel"
    if _BANDS_KEYS[other] in model and _BANDS_KEYS[kind] not in model:
        raise MajlError(f"{path}: is for the other RoFormer. Use the separator {other}_roformer.")
    if switched_on := [key for key in _UNSUPPORTED if model.pop(key, None)]:
        raise MajlError(f"{path}: sets {switched_on[0]}, a variant that cannot be built here.")
    if kind == "mel" and not model.get("zero_dc"):
        # Switched off, it is left out, as it was from the model files of earlier releases.
        model.pop("zero_dc", None)
    audio, inference = config.get("audio") or {}, config.get("inference") or {}
    rate = model.pop("sample_rate", audio.get("sample_rate", 44100))
    chunk = inference.get("chunk_size", audio.get("chunk_size", _USUAL_CHUNK))
    clock = {"sample_rate": rate, "chunk_seconds": chunk / rate}
    clock["overlaps"] = inference.get("num_overlap", 2)
    sources = _sources(config.get("training") or {}, path)
    if model.pop("num_stems", 1) != len(sources["sources"]):
        raise MajlError(f"{path}: its num_stems does not match the instruments that it names.")
    return {"stereo": False} | model | clock | sources


def _sources(training: dict[str, Any], path: Path) -> dict[str, Any]:
    instruments = [str(name).lower() for name in training.get("instruments") or ["vocals"]]
    output = str(training.get("target_instrument") or "").lower()
    sources = [output] if output else instruments
    if len(sources) > 1 or sources == ["vocals"]:
        return {"sources": sources}
    is_the_rest = sources[0] in RESTS and len(instruments) == 2 and "vocals" in instruments
    if not (is_the_rest or sources == ["accompaniment"]):
        return {"sources": sources, "target": sources[0]}
    logger.warning(
        "%s: the network gives only '%s'. That is written as the accompaniment, and `vocals` is "
        "all that it leaves, which need not be a voice.",
        *(path, sources[0]),
    )
    return {"sources": ["vocals"], "complement": True}


class _Chunking(Chunking):
    """That of the packages' `demix_track`, which first mirrors an overlap onto either end."""

    def is_final(self, remaining: int, length: int, stride: int) -> bool:
        return remaining <= stride

    def fill(self, before: Floats, chunk: Floats, length: int, rate: int) -> tuple[Floats, int]:
        mode = "reflect" if chunk.shape[-1] > length // 2 + 1 else "constant"
        return extended(chunk, 0, length - chunk.shape[-1], mode), 0

    def weights(self, length: int, is_first: bool, reaches_end: bool) -> Floats:
        # The floor keeps a sample that only one chunk covers from being 0 / 0.
        rising = (np.arange(length, dtype=np.float32) / max(length // 10 - 1, 1)).clip(1e-6, 1)
        if is_first:
            return rising[::-1]
        return rising if reaches_end else rising * rising[::-1]

    def apply(self, network: Network, blocks: Iterable[Floats], rate: int) -> Iterator[Floats]:
        length, stride = self.sizes(rate)
        margin, source, opening, received = length - stride, iter(blocks), [], 0
        while received <= 2 * margin and (block := next(source, None)) is not None:
            opening.append(block)
            received += block.shape[-1]
        if received <= 2 * margin:
            yield from super().apply(network, opening, rate)
            return

        def with_margins() -> Iterator[Floats]:
            nonlocal received
            latest = np.concatenate(opening, -1)
            yield extended(latest, margin, 0, "reflect")
            for block in source:
                received += block.shape[-1]
                latest = np.concatenate([latest[..., -margin - 1 :], block], -1)
                yield block
            yield extended(latest, 0, margin, "reflect")[..., latest.shape[-1] :]

        position = -margin
        for piece in super().apply(network, with_margins(), rate):
            kept = piece[..., max(-position, 0) : received - position]
            position += piece.shape[-1]
            if kept.shape[-1]:
                yield kept
            if margin and position >= received:
                return


class RoFormer(SourceSeparator):
    """Hears `chunk_seconds` at a time, and each moment `overlaps` times.

    `sources` are the network's outputs. With `complement`, its one output is the accompaniment,
    and the vocals are what that leaves. Other arguments are the `model` of its configuration.
    """

    def __init__(
        self,
        kind: str,
        /,
        sources: Sequence[str] = ("vocals",),
        target: str = "vocals",
        complement: bool = False,
        chunk_seconds: float = 8.0,
        overlaps: int = 2,
        sample_rate: int = 44100,
        dim: int = 384,
        depth: int = 6,
        stereo: bool = True,
        mlp_expansion_factor: int = _USUAL_EXPANSION,
        **arguments: Any,
    ) -> None:
        super().__init__(sources, target)
        if overlaps < 1:
            raise ValueError("overlaps must be 1 or more")
        self.sample_rate, self.channels, self.complement = sample_rate, 1 + stereo, complement
        length = round(chunk_seconds * sample_rate)
        self.own_chunking = _Chunking(
            chunk_seconds, (length - length // overlaps) / sample_rate, mirrors_end=False
        )
        arguments |= {"sample_rate": sample_rate} if kind == "mel" else {}
        arguments |= {"depth": depth, "stereo": stereo, "num_stems": len(sources)}
        # Only the other package has this setting.
        zero_dc = kind == "mel" and arguments.pop("zero_dc", False)
        self.network = _build(resolve_name(_CLASSES[kind]), dim, mlp_expansion_factor, arguments)
        self._adds_complex = kind == "mel"
        for head in self.network.mask_estimators:
            # The lowest band comes first, and starts with each channel's bin at 0 Hz.
            head.register_forward_hook(partial(_finished, 2 * self.channels if zero_dc else 0))

    @staticmethod
    def read_checkpoint(
        kind: str, path: Path, config: Path | None = None
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A checkpoint with its YAML configuration, or a folder that holds just one such pair."""
        if path.is_dir():
            found = _files(path, _CHECKPOINTS)
            if len(found) != 1:
                raise MajlError(f"{path}: holds {len(found)} checkpoints. Name one of them.")
            path = found[0]
        state = read_torch_file(path)
        for key in ("state_dict", "model_state_dict", "state"):
            state = state.get(key, state)
        weights = {key.removeprefix("module."): value for key, value in state.items()}
        return _arguments(kind, config or _config_beside(path)), weights

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate all sources. The network gives whole frames only."""
        audio = self.with_channels(mixture)
        samples, settings = audio.shape[-1], self.network.stft_kwargs
        length = max(samples, settings["n_fft"])
        padded = functional.pad(audio, (0, length + -length % settings["hop_length"] - samples))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sdp_kernel")
            is_able = not self._adds_complex or _can_add_complex(audio.device)
            output: Tensor = self.network(padded) if is_able else _on_cpu(self.network, padded)
        sources = output.reshape(len(audio), -1, *padded.shape[1:])[..., :samples]
        return audio.unsqueeze(1) - sources if self.complement else sources


def _build(network_class: Any, dim: int, expansion: int, arguments: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A window was not provided")
        given = {key: tuple(v) if isinstance(v, list) else v for key, v in arguments.items()}
        network = network_class(dim, **given | {"flash_attn": False})
    for layer in network.modules():
        # Asked for flash attention, the packages print, and allow some cards only a kernel that
        # refuses float32. So it is switched on here, with every kernel allowed.
        if type(layer).__name__ == "Attend":
            layer.flash, layer.cuda_config = given.get("flash_attn", True), layer.cpu_config
    if expansion != _USUAL_EXPANSION:
        # The packages' heads take this setting, but their networks do not pass it on.
        usual = inspect.signature(network_class).parameters["mask_estimator_depth"].default
        depth = arguments.get("mask_estimator_depth", usual)
        network.mask_estimators = nn.ModuleList(
            type(head)(dim, head.dim_inputs, depth, expansion) for head in network.mask_estimators
        )
    return network


def _finished(zeros: int, head: nn.Module, inputs: Any, mask: Tensor) -> Tensor:
    """A mask that starts with so many `zeros`. PyTorch has no bfloat16 complex numbers."""
    return functional.pad(mask[..., zeros:].float(), (zeros, 0)) if zeros else mask.float()


@cache
def _can_add_complex(device: torch.device) -> bool:
    """Mel-Band RoFormer sums its bands' complex masks, which MPS cannot in older PyTorch."""
    try:
        values = torch.view_as_complex(torch.zeros(1, 2, device=device))
        values.clone().scatter_add_(0, torch.zeros(1, dtype=torch.long, device=device), values)
    except (RuntimeError, TypeError):
        logger.warning("This PyTorch cannot run Mel-RoFormer on %s, so it runs on the CPU.", device)
        return False
    return True


def _on_cpu(network: Any, audio: Tensor) -> Tensor:
    """The weights stay where they are, so the other half and an optimiser notice nothing."""
    for layer in network.modules():
        # Its cache would be written to a copy, and read from the original.
        if type(layer).__name__ == "RotaryEmbedding":
            layer.cache_if_possible = False
    tensors = (*network.named_parameters(), *network.named_buffers())
    copies = {name: tensor.cpu() for name, tensor in tensors}
    output: Tensor = torch.func.functional_call(network, copies, audio.cpu())
    return output.to(audio.device)
