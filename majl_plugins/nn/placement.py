"""Running a PyTorch model: on which device, in which precision, and as a function of arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.chunks import Piece, stream_model
from majl_plugins.nn import devices
from majl_plugins.nn.devices import explaining_memory, general_memory_advice, has_fast_bf16

_DTYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}


def check_precision(name: str, device: torch.device) -> None:
    """Raise unless `name` is `auto`, or a precision that the device can compute in."""
    if name != "auto" and name not in _DTYPES:
        raise unknown_name("precision", name, ["auto", *_DTYPES])
    if name == "fp16" and device.type == "cpu":
        raise MajlError("fp16 needs a GPU. On a CPU, use --precision bf16.")
    if name == "bf16" and device.type == "cuda" and not has_fast_bf16(device):
        raise MajlError("This GPU has no bf16 arithmetic. Use --precision fp16 or fp32.")


def choose_precision(name: str, network: nn.Module, device: torch.device) -> str:
    """`auto` is bf16 where the network allows it and the device is quick at it, and else fp32."""
    check_precision(name, device)
    if name == "auto":
        return "bf16" if network.supports_bf16 and has_fast_bf16(device) else "fp32"
    return name


def mixed_precision(network: nn.Module, precision: str, device: torch.device) -> torch.autocast:
    """A reusable context in which to run the network. On a GPU, its recurrent layers keep float32.

    Under autocast, cuDNN runs them in float16 even if bfloat16 was asked for. Nothing scales the
    loss then, so most of their gradients would round to zero.
    """
    dtype = _DTYPES[precision]
    for layer in network.modules() if dtype and device.type != "cpu" else ():
        if isinstance(layer, nn.RNNBase):
            layer.forward = partial(_in_float32, layer)
    return torch.autocast(device.type, dtype, enabled=dtype is not None)


def _in_float32(layer: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """The layer's own `forward`, with a GPU's autocast off."""
    forward, kind = partial(type(layer).forward, layer), device_of(layer).type
    if kind == "cpu" or not torch.is_autocast_enabled(kind):
        return forward(*args, **kwargs)
    with torch.autocast(kind, enabled=False):
        return forward(*_as_float32(args), **{key: _as_float32(kwargs[key]) for key in kwargs})


def _as_float32(value: Any) -> Any:
    if isinstance(value, Tensor | PackedSequence):
        return value.to(torch.float32) if value.data.is_floating_point() else value
    return type(value)(map(_as_float32, value)) if type(value) in (tuple, list) else value


def device_of(model: nn.Module) -> torch.device:
    """The CPU, for one without weights."""
    return next(model.parameters(), torch.empty(0)).device


def in_eval_precision(model: nn.Module, half: nn.Module | None = None) -> torch.autocast:
    """The context in which to run a model. For a `half` that runs alone, `auto` asks only it."""
    device, asked = device_of(model), str(model.eval_precision)
    return mixed_precision(model, choose_precision(asked, half or model, device), device)


def on_device(
    model: nn.Module,
    compute: Callable[..., Sequence[Tensor]],
    *arrays: np.ndarray,
    half: nn.Module | None = None,
) -> list[Floats]:
    """`compute` on a batch, in the model's precision. It gets the first array as a tensor."""
    device = device_of(model)

    @torch.no_grad()
    def on_rows(audio: Floats, *others: np.ndarray) -> Sequence[Tensor]:
        with in_eval_precision(model, half):
            return compute(torch.from_numpy(audio).to(device), *others)

    def advice() -> str:
        if device.type == "cpu":
            return "Close other programs, or use a smaller model."
        is_full = choose_precision(str(model.eval_precision), model, device) == "fp32"
        hint = " With --precision fp16, it needs less." if is_full else ""
        return general_memory_advice() + hint

    with explaining_memory(advice):
        return devices.in_batches(device, on_rows, *arrays)


def on_arrays(
    model: Any, predict: Callable[..., tuple[Tensor, Tensor]], audio: Floats, *others: np.ndarray
) -> tuple[Floats, Floats]:
    """`predict` on arrays. A mono model's mixture loses its axis of channels."""
    mixture = audio if model.audio_format.channels else audio[:, 0]
    target, logits = on_device(model, predict, mixture, *others)
    return target, logits


class Chunk(NamedTuple):
    """A batch of `mixture`s, each over its `level`. `positions` place the samples in the song."""

    mixture: Tensor
    level: Tensor
    positions: NDArray[np.integer]


Predictor = Callable[[Chunk], tuple[Tensor, Tensor]]


def run_model(
    model: ModelInfo, audio: Floats, predict: Predictor | None = None, passes: int = 1
) -> Piece[Tensor]:
    """`stream_model` on one array, for scores and labels. `predict` replaces the model's own."""

    def told(mixture: Tensor, level: Floats, positions: np.ndarray) -> tuple[Tensor, Tensor]:
        levels = torch.from_numpy(level).to(mixture).reshape(-1, *[1] * (mixture.ndim - 1))
        return cast(Predictor, predict)(Chunk(mixture, levels, positions))

    network = partial(on_arrays, model, told) if predict else None
    parts = zip(*stream_model(model, [audio], network, passes=passes), strict=True)
    return Piece(*(torch.from_numpy(np.concatenate(part)) for part in parts))
