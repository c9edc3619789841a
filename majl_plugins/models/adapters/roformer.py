"""Band-Split RoFormer (Lu et al. 2024) and Mel-Band RoFormer (Wang et al. 2023).

The networks are those of `bs-roformer-infer` and `melband-roformer-infer`, which keep the layout
of the checkpoints that people share.
"""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.inference.chunking import Chunking, Network, extended
from majl_plugins.labels.text_table import read_text
from majl_plugins.labels.yaml_guard import MAX_BYTES, parse_yaml
from majl_plugins.models.adapters.sources import REST, SourceSeparator
from majl_plugins.models.tensor_file import read_safetensors, read_torch_file

_CHECKPOINTS, _CONFIGS = (".ckpt", ".pt", ".pth", ".safetensors"), (".yaml", ".yml")
_USUAL_CHUNK = 588_800
# These change how a network is trained or computed, and not what it gives.
_IDLE = ("multi_stft_", "use_torch_checkpoint", "sage_attention", "match_input_audio_length")
# Variants that the packages cannot build. Most configurations name them, switched off.
_UNSUPPORTED = ("linear_transformer_depth", "skip_connection", "use_pope", "use_shared_bias")

_CLASSES = {"bs": "bs_roformer:BSRoformer", "mel": "mel_band_roformer:MelBandRoformer"}
_USUAL_EXPANSION = 4


def read_roformer(
    kind: str, path: Path, config: Path | None
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The separator's arguments and weights. `path` may be a folder that holds just one pair."""
    if path.is_dir():
        found = _files(path, _CHECKPOINTS)
        if len(found) != 1:
            raise MajlError(f"{path}: holds {len(found)} checkpoints. Name one of them.")
        path = found[0]
    state = read_safetensors(path)[0] if path.suffix == ".safetensors" else read_torch_file(path)
    for key in ("state_dict", "model_state_dict", "state"):
        state = state.get(key, state)
    weights = {key.removeprefix("module."): value for key, value in state.items()}
    return _arguments(kind, config or _config_beside(path)), weights


def _files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() in suffixes)


def _config_beside(checkpoint: Path) -> Path:
    """The one of the same name, or the only one beside the only checkpoint."""
    configs = _files(checkpoint.parent, _CONFIGS)
    namesakes = [file for file in configs if file.stem.removeprefix("config_") == checkpoint.stem]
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
    if ("num_bands" in model) != (kind == "mel") and model.keys() & {
        "num_bands",
        "freqs_per_bands",
    }:
        other = "bs" if kind == "mel" else "mel"
        raise MajlError(
            f"{path}: describes the other RoFormer. Use the separator {other}_roformer."
        )
    if switched_on := [key for key in _UNSUPPORTED if model.pop(key, None)]:
        raise MajlError(f"{path}: sets {switched_on[0]}, a variant that cannot be built here.")
    if kind == "mel":
        # Its package always keeps the bin at 0 Hz.
        model.pop("zero_dc", None)
    audio, inference = config.get("audio") or {}, config.get("inference") or {}
    rate = model.pop("sample_rate", audio.get("sample_rate", 44100))
    chunk = inference.get("chunk_size", audio.get("chunk_size", _USUAL_CHUNK))
    clock = {"sample_rate": rate, "chunk_seconds": chunk / rate}
    clock["overlaps"] = inference.get("num_overlap", 2)
    sources = _sources(config.get("training") or {})
    if model.pop("num_stems", 1) != len(sources["sources"]):
        raise MajlError(f"{path}: its num_stems does not match the instruments that it names.")
    return {"stereo": False} | model | clock | sources


def _sources(training: dict[str, Any]) -> dict[str, Any]:
    instruments = [str(name).lower() for name in training.get("instruments") or ["vocals"]]
    output = str(training.get("target_instrument") or "").lower()
    if output in REST and len(instruments) == 2 and "vocals" in instruments:
        return {"sources": ["vocals"], "complement": True}
    return {"sources": [output] if output else instruments}


class _Chunking(Chunking):
    """That of the packages' `demix_track`, which first mirrors an overlap onto either end."""

    def is_final(self, remaining: int, length: int, stride: int) -> bool:
        return remaining <= stride

    def fill(self, before: Floats, chunk: Floats, length: int, rate: int) -> tuple[Floats, int]:
        missing = length - chunk.shape[-1]
        if chunk.shape[-1] > length // 2 + 1:
            return extended(chunk, 0, missing, "reflect"), 0
        return extended(chunk, 0, missing), 0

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
        self.network = _build(resolve_name(_CLASSES[kind]), dim, mlp_expansion_factor, arguments)

    @staticmethod
    def read_checkpoint(
        kind: str, path: Path, config: Path | None = None
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A checkpoint with its YAML configuration."""
        return read_roformer(kind, path, config)

    def estimate_sources(self, audio: Tensor) -> Tensor:
        """The network gives whole frames only."""
        samples, settings = audio.shape[-1], self.network.stft_kwargs
        length = max(samples, settings["n_fft"])
        padded = functional.pad(audio, (0, length + -length % settings["hop_length"] - samples))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sdp_kernel")
            output: Tensor = self.network(padded)
        sources = output.reshape(len(audio), -1, *padded.shape[1:])[..., :samples]
        return audio.unsqueeze(1) - sources if self.complement else sources


def _build(network_class: Any, dim: int, expansion: int, arguments: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A window was not provided")
        given = {key: tuple(v) if isinstance(v, list) else v for key, v in arguments.items()}
        network = network_class(dim, **given)
    if expansion != _USUAL_EXPANSION:
        # The packages' heads take this setting, but their networks do not pass it on.
        usual = inspect.signature(network_class).parameters["mask_estimator_depth"].default
        depth = arguments.get("mask_estimator_depth", usual)
        network.mask_estimators = nn.ModuleList(
            type(head)(dim, head.dim_inputs, depth, expansion) for head in network.mask_estimators
        )
    for head in network.mask_estimators:
        head.register_forward_hook(_in_float32)
    return network


def _in_float32(head: nn.Module, inputs: Any, mask: Tensor) -> Tensor:
    """PyTorch has no bfloat16 complex numbers."""
    return mask.float()
