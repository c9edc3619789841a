"""The memory that a recipe's training step takes, counted on PyTorch's `meta` device.

python recipes/benchmarks/gpu_memory.py [RECIPE ...] [--key value ...]

Without a recipe it counts the paper presets. It needs no GPU, no data and no weights.
"""

import sys
import weakref
from collections.abc import Callable
from itertools import takewhile
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from majl_plugins.core.model_info import KEYS
from majl_plugins.models.building import build_model
from majl_plugins.nn.model import Transcriber
from majl_plugins.tasks.melody.examples import Example
from majl_plugins.tasks.notes.examples import NoteExample
from majl_plugins.training.config.hparams import load_hparams, parse_overrides
from majl_plugins.training.config.layers import PACKAGED
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.contracts import Objective
from majl_plugins.training.optimizers import build_optimizer
from majl_plugins.training.start import build_objective

# A 24 GB card holds 24 GiB. The rest is for CUDA itself, cuDNN's workspace and fragmentation.
LIMIT_GIB = 20
_GIB = 2**30
aten = torch.ops.aten


class PeakMemory(TorchDispatchMode):
    """Follows every `meta` tensor from the operation that makes it until it is freed.

    Such tensors have no values, so each question about one gets the answer that costs most.
    """

    def __init__(self) -> None:
        super().__init__()
        self.live = self.peak = 0
        self._known: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def add(self, tensors: Any) -> None:
        """Count tensors that exist already."""
        for tensor in tree_leaves(tensors):
            if isinstance(tensor, Tensor) and tensor.is_meta:
                storage = tensor.untyped_storage()
                if storage not in self._known:
                    self._known.add(storage)
                    self._change(storage.nbytes())
                    weakref.finalize(storage, self._change, -storage.nbytes())

    def _change(self, size: int) -> None:
        self.live += size
        self.peak = max(self.peak, self.live)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, first = kwargs or {}, args[0] if args else None
        if isinstance(first, Tensor) and first.is_meta:
            if func is aten._local_scalar_dense.default:
                return True if first.dtype == torch.bool else 1
            if func is aten._to_copy.default and kwargs.get("device") == torch.device("cpu"):
                return torch.ones(first.shape, dtype=first.dtype)
            if func is aten.index.Tensor and getattr(args[1][0], "dtype", None) == torch.bool:
                func, args = aten.clone.default, [first.flatten(0, args[1][0].ndim - 1)]
        result = func(*args, **kwargs)
        self.add(result)
        return result


class AsOnCuda(TorchFunctionMode):
    """Dropout keeps a mask of bytes there, and not one of floats."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is nn.functional.dropout and kwargs["training"] and kwargs["p"]:
            return torch.native_dropout(args[0], kwargs["p"], True)[0]
        if func in (torch.lstm, torch.gru):
            return _all_steps_at_once(func, *args)
        return func(*args, **kwargs or {})


def _all_steps_at_once(func: Callable[..., Any], x: Tensor, state: Any, *rest: Any) -> Any:
    """One step over all frames keeps the same tensors as a step for each, and is counted sooner."""
    frames, is_pair = x.shape[1 if rest[-1] else 0], not isinstance(state, Tensor)
    states = [part.repeat(1, frames, 1) for part in (state if is_pair else [state])]
    rows = x.reshape(1, -1, x.shape[-1])
    output = func(rows, states if is_pair else states[0], *rest[:-1], False)[0]
    return output.reshape(*x.shape[:2], -1), *(state if is_pair else [state])


def step_memory(settings: Settings) -> int:
    """The peak in bytes of the costliest stage: weights, optimiser, gradients and activations."""
    objective = _without_weights(settings)
    batch, peaks = _batch(settings, objective), []
    silent = SimpleNamespace(activity=lambda: np.zeros(len(objective.model.instruments)))
    for stage in range(1, len(objective.stage_shares) + 1):
        objective.begin(stage, silent)
        optimizer = build_optimizer(settings, objective.parameters())
        with PeakMemory() as memory:
            memory.add([list(objective.parameters()), list(objective.buffers()), batch])
            # A first step makes the optimiser's state. Its gradients stay, as under accumulation.
            for tensor in objective.parameters():
                tensor.grad = torch.zeros_like(tensor) if tensor.requires_grad else None
            optimizer.step()
            with AsOnCuda():
                loss = objective(batch, 1.0)[0]
            loss.backward()
        peaks.append(memory.peak)
    return max(peaks)


def _without_weights(settings: Settings) -> Objective:
    """Parameters go to `meta` as they are made: drawing a billion of them would take a minute."""
    on_registration: Any = nn.modules.module.register_module_parameter_registration_hook
    with on_registration(lambda _, __, new: nn.Parameter(new.to("meta"), new.requires_grad)):
        model = build_model(settings.model_spec) if settings.encoder_from else None
        return build_objective(settings, model).to("meta").train()


def _batch(settings: Settings, objective: Objective) -> Any:
    def zeros(*shape: int) -> Tensor:
        return torch.zeros(settings.batch_size, *shape, device="meta")

    model, frames = objective.model, settings.segment_frames
    _, hop, channels = model.audio_format if objective.takes_channels else (0, model.hop, None)
    audio = (channels, frames * hop) if channels else (frames * hop,)
    if isinstance(model, Transcriber):
        parts = len(model.instruments) or 1
        stems = zeros(parts * objective.reads_stems, frames * hop)
        return NoteExample(zeros(*audio), zeros(frames + 1, parts, 3, KEYS), stems)
    return Example(zeros(*audio), zeros(*audio), *(zeros(frames + 1) for _ in range(4)))


def paper_presets() -> list[str]:
    """Their names. `adam.yaml` is only a part of the others."""
    paths = sorted(PACKAGED.glob("paper/*.yaml"))
    return [f"paper/{path.name}" for path in paths if path.stem != "adam"]


def main(words: list[str]) -> int:
    """Print a table, and fail if a recipe is over the limit."""
    names = list(takewhile(lambda word: not word.startswith("--"), words))
    overrides, sizes = parse_overrides(words[len(names) :]), []
    print("| Recipe | Batch | Recomputes | GiB in fp32 |\n|---|---|---|---|")
    for name in names or paper_presets():
        hparams = load_hparams(name, overrides)
        settings = hparams.settings
        with hparams.offering_classes():
            sizes.append(step_memory(settings) / _GIB)
        recomputes = "yes" if settings.recompute_activations else "no"
        print(f"| `{name}` | {settings.batch_size} | {recomputes} | {sizes[-1]:.1f} |", flush=True)
    print(f"The most is {max(sizes):.1f} GiB (target: at most {LIMIT_GIB}).")
    return int(max(sizes) > LIMIT_GIB)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
