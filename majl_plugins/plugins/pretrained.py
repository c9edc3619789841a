"""Starting either half of a model from trained weights."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel, ModelSpec
from majl_plugins.io.torch_file import read_torch_file
from majl_plugins.plugins.building import build_model
from majl_plugins.plugins.model_file import SHIPPED_MODEL, load_model
from majl_plugins.plugins.registry import installed

_KINDS = {"separator": "separator", "estimator": "pitch estimator"}


def start_model(
    spec: ModelSpec, separator_from: str | None, estimator_from: str | None
) -> JointModel:
    """Build a model, taking each half that has a source from it, arguments included.

    A source is `shipped`, a model file, a run's folder, or a checkpoint of the half's own library.
    """
    sources = {"separator": separator_from, "estimator": estimator_from}
    weights, changes = {}, {}
    for half, source in sources.items():
        if source is not None:
            arguments, weights[half] = _read_half(half, getattr(spec, half), source)
            changes[f"{half}_args"] = arguments | getattr(spec, f"{half}_args")
    model = build_model(replace(spec, **changes))
    for half, state in weights.items():
        part = getattr(model, half)
        try:
            part.load_state_dict(_renamed_for(part, state))
        except RuntimeError as error:
            reason = " ".join(str(error).split())[:300]
            raise MajlError(
                f"{sources[half]}: does not fit the {half} '{getattr(spec, half)}'. "
                f"Check {half}_args. ({reason})"
            ) from error
    return model


def _read_half(half: str, name: str, source: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    path = SHIPPED_MODEL if source == "shipped" else Path(source).expanduser()
    if (path / "model.safetensors").is_file():
        path /= "model.safetensors"
    if path.suffix != ".safetensors":
        reader = getattr(installed().factory(_KINDS[half], name), "read_checkpoint", None)
        return reader(path) if reader else ({}, read_torch_file(path))
    model = load_model(path)
    if (stored := getattr(model.spec, half)) != name:
        raise MajlError(f"{path}: its {half} is '{stored}', not '{name}'. Set {half}: {stored}")
    return getattr(model.spec, f"{half}_args"), getattr(model, half).state_dict()


def _renamed_for(part: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """A wrapped network's own state dict lacks the name that its wrapper keeps it under."""
    wanted = part.state_dict().keys()
    for child, _ in part.named_children():
        renamed = {f"{child}.{key}": value for key, value in state.items()}
        if renamed.keys() & wanted and not state.keys() & wanted:
            return renamed
    return state
