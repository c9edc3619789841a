"""Running a PyTorch model: on which device, in which precision, and as a function of arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import ArrayNetwork, ModelInfo
from majl_plugins.inference.chunks import Piece, stream_model
from majl_plugins.nn.contracts import PitchEstimator, Separator
from majl_plugins.nn.devices import explaining_memory, general_memory_advice, has_fast_bf16

_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}


class TorchModel(ModelInfo, nn.Module):
    """A model that PyTorch computes."""

    supports_bf16: bool = False

    def predict(self, mixture: Tensor) -> tuple[Tensor, Tensor]:
        """The target and the logits."""
        raise NotImplementedError

    def prefers_bf16(self, device: torch.device) -> bool:
        """Whether the model allows bfloat16, and it is quick on that device."""
        return self.supports_bf16 and has_fast_bf16(device)

    def array_network(self) -> ArrayNetwork:
        """`predict` as a function of arrays, on the model's device and in its precision."""
        return torch_network(self)


def check_precision(name: str, device: torch.device) -> None:
    """Raise unless `name` is `auto`, or a precision that the device can compute in."""
    if name != "auto" and name not in _DTYPES:
        raise unknown_name("precision", name, ["auto", *_DTYPES])
    if name == "fp16" and device.type == "cpu":
        raise MajlError("fp16 needs a GPU. On a CPU, use --precision bf16.")
    if name == "bf16" and device.type == "cuda" and not has_fast_bf16(device):
        raise MajlError("This GPU has no bf16 arithmetic. Use --precision fp16 or fp32.")


def choose_precision(name: str, model: TorchModel, device: torch.device) -> str:
    """`auto` is bf16 where the model allows it and the device is quick at it, and else fp32."""
    check_precision(name, device)
    if name == "auto":
        return "bf16" if model.prefers_bf16(device) else "fp32"
    return name


def mixed_precision(network: nn.Module, precision: str, device: torch.device) -> torch.autocast:
    """A reusable context in which to run the network. On a GPU, its recurrent layers keep float32.

    Under autocast, cuDNN runs them in float16 even if bfloat16 was asked for. Nothing scales the
    loss then, so most of their gradients would round to zero.
    """
    dtype = _DTYPES[precision]
    if dtype and device.type != "cpu":
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase) and not hasattr(layer, "_float32_hooks"):
                layer._float32_hooks = _Float32Hooks(layer)  # type: ignore[assignment]
    return torch.autocast(device.type, dtype, enabled=dtype is not None)


class _Float32Hooks:
    """Turn a GPU's autocast off while one layer runs."""

    def __init__(self, layer: nn.Module) -> None:
        self._paused: str | None = None
        layer.register_forward_pre_hook(self._before, with_kwargs=True)
        layer.register_forward_hook(self._after, always_call=True)

    def _before(self, layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        kind = next(layer.parameters()).device.type
        if kind == "cpu" or not torch.is_autocast_enabled(kind):
            return None
        self._paused = kind
        torch.set_autocast_enabled(kind, False)
        return _as_float32(args), {name: _as_float32(value) for name, value in kwargs.items()}

    def _after(self, *_: Any) -> None:
        if self._paused:
            torch.set_autocast_enabled(self._paused, True)
            self._paused = None


def _as_float32(value: Any) -> Any:
    if isinstance(value, Tensor | PackedSequence):
        return value.to(torch.float32) if value.data.is_floating_point() else value
    return type(value)(map(_as_float32, value)) if type(value) in (tuple, list) else value


def device_of(model: TorchModel) -> torch.device:
    """The CPU, for one without weights."""
    return next(model.parameters(), torch.empty(0)).device


def in_eval_precision(
    model: TorchModel, half: Separator | PitchEstimator | None = None
) -> torch.autocast:
    """The context in which to run the model. For a `half` that runs alone, `auto` asks only it."""
    device, precision = device_of(model), model.eval_precision
    if half is not None and precision == "auto":
        precision = "bf16" if half.supports_bf16 and has_fast_bf16(device) else "fp32"
    return mixed_precision(model, choose_precision(precision, model, device), device)


def explaining_lack_of_memory(model: TorchModel) -> AbstractContextManager[None]:
    """Running out of memory says what to try."""

    def advice() -> str:
        device = device_of(model)
        if device.type == "cpu":
            return "Close other programs, or use a smaller model."
        is_full = choose_precision(model.eval_precision, model, device) == "fp32"
        hint = " With --precision fp16, it needs less." if is_full else ""
        return general_memory_advice() + hint

    return explaining_memory(advice)


class Chunk(NamedTuple):
    """One `mixture` as a batch, over its `level`. `positions` place its samples in the song."""

    mixture: Tensor
    level: float
    positions: NDArray[np.integer]


Predictor = Callable[[Chunk], tuple[Tensor, Tensor]]


def torch_network(
    model: TorchModel, predict: Predictor | None = None, level: float = 1.0, span: range = range(0)
) -> ArrayNetwork:
    """`predict` takes the place of the model's own, and is told the chunk's `level` and `span`."""

    @torch.no_grad()
    def network(audio: Floats) -> tuple[Floats, Floats]:
        with explaining_lack_of_memory(model), in_eval_precision(model):
            mixture = torch.from_numpy(audio).to(device_of(model))
            mixture = mixture[None] if model.audio_format.channels else mixture
            if predict is None:
                target, logits = model.predict(mixture)
            else:
                own = np.arange(span.start, span.stop) if span else np.arange(audio.shape[-1])
                positions = np.pad(own, (0, audio.shape[-1] - len(own)), "reflect")
                target, logits = predict(Chunk(mixture, level, positions))
            return target[0].float().cpu().numpy(), logits[0].float().cpu().numpy()

    return network


def run_model(
    model: ModelInfo, audio: Floats, predict: Predictor | None = None, passes: int = 1
) -> Piece[Tensor]:
    """`stream_model` on one array, for scores and labels, which are computed on tensors."""
    network_for = predict and partial(torch_network, cast(TorchModel, model), predict)
    parts = zip(*stream_model(model, [audio], network_for, passes=passes), strict=True)
    return Piece(*(torch.from_numpy(np.concatenate(part)) for part in parts))
