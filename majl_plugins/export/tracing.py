"""From a PyTorch network to an ONNX graph that takes audio of any length and level."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.model_info import BANDS
from majl_plugins.export.optimizing import simplified
from majl_plugins.export.stand_ins import StandIns
from majl_plugins.inference.chunks import LENGTH_STEP_FRAMES
from majl_plugins.inference.exported import NOTE_INPUTS
from majl_plugins.nn.joint import level_of
from majl_plugins.nn.model import MelodyModel, Model

_OPSET = 17


def model_graph(model: Model) -> onnx.ModelProto:
    """From `mixture` to `target` and `logits`, each with a batch of one.

    A model that finds the lead also gives `voices`.
    """
    _, hop, channels = model.audio_format
    step = LENGTH_STEP_FRAMES * hop
    branch = getattr(model, "lead_branch", None)

    def outputs(mixture: Tensor) -> tuple[Tensor, ...]:
        if branch is None:
            return model.predict(mixture)
        vocals, voices = branch.with_vocals(mixture)
        return *cast(MelodyModel, model).predict_from_target(vocals), voices

    def predict(mixture: Tensor) -> tuple[Tensor, ...]:
        samples, level = mixture.shape[-1], level_of(mixture)
        # A trace remembers choices, such as for an odd number of frames. Whole steps keep them.
        rounded = functional.pad(mixture / level, (0, (step - samples % step) % step))
        target, logits, *voices = outputs(rounded)
        target, *voices = (audio[..., :samples] * level.reshape(1) for audio in (target, *voices))
        return target, logits[:, : samples // hop + 1], *voices

    mixture = torch.randn((1, channels, step) if channels else (1, step))
    names = ("target", "logits", "voices") if branch else ("target", "logits")
    return _traced(model, predict, {"mixture": mixture}, names, -1)


def note_graph(network: nn.Module) -> bytes:
    """As the note network's `hear`, with a batch of one."""
    rows = torch.rand(1, 100, BANDS), torch.rand(1, 100), torch.rand(1, 100)
    inputs, outputs = dict(zip(NOTE_INPUTS, rows, strict=True)), ("onset", "sounding", "distance")
    graph = _traced(network, lambda *rows: network(*rows).probabilities(), inputs, outputs, 1)
    return bytes(graph.SerializeToString())


class _Traceable(nn.Module):
    def __init__(self, network: nn.Module, function: Callable[..., tuple[Tensor, ...]]) -> None:
        super().__init__()
        self.network, self._function = network, function

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        with StandIns():
            return self._function(*inputs)


@torch.no_grad()
def _traced(
    network: nn.Module,
    function: Callable[..., tuple[Tensor, ...]],
    inputs: Mapping[str, Tensor],
    outputs: Sequence[str],
    time_axis: int,
) -> onnx.ModelProto:
    # Late imports have to happen before the trace, which would try to record them.
    function(*inputs.values())
    file = io.BytesIO()
    with warnings.catch_warnings():
        # It warns of all that might not hold for other inputs. The check tries those.
        warnings.simplefilter("ignore")
        # PyTorch's newer exporter fixes the length of an LSTM's input.
        torch.onnx.export(
            _Traceable(network, function).eval(),
            tuple(inputs.values()),
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=_OPSET,
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_axes={name: {time_axis % x.ndim: "time"} for name, x in inputs.items()},
        )
    return simplified(file.getvalue())
