"""Model files: tensors, plus the plugin names and settings that rebuild the model."""

import os
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.inference.exported import model_path
from majl_plugins.models.building import build_model, build_network
from majl_plugins.models.limits import BuildBudget, ModelLimitError
from majl_plugins.models.tensor_file import read_tensors, write_tensors
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.storage.onnx_file import is_onnx

# Version 2 added networks, and 3 a cascade's note network. A model is written in the oldest
# version that holds it, so that older releases read it.
FORMAT_VERSION = 3
_KIND = "model"


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model that was built by plugin name or loaded from a file."""
    if model.spec is None:
        raise MajlError(f"{path}: only a model built from registered plugins can be saved.")
    stored = {key: value for key, value in asdict(model.spec).items() if value is not None}
    version = 3 if "note_network" in stored else 2 if "network" in stored else 1
    write_tensors(Path(path), _KIND, version, model.state_dict(), {"model": stored})


def load_model(
    path: str | os.PathLike[str] | None = None, *, classes: Iterable[Callable[..., Any]] = ()
) -> Model:
    """Read a model file, named weights or else the shipped ones, onto the CPU in evaluation mode.

    The result is a `JointModel` or the model of a network plugin, as the file says.
    `classes` are those that it was made from and that no plugin offers: the file imports nothing.
    """
    path = model_path(path)
    if is_onnx(path):
        raise MajlError(
            f"{path}: an exported model can only separate and be scored, on a CPU and as it is; "
            "load_exported reads it. For anything else, give the model that it was made from."
        )
    tensors, header = read_tensors(path, _KIND, FORMAT_VERSION)
    try:
        stored = header["model"]
        with installed().lend({dotted_name(item): item for item in classes}), BuildBudget(tensors):
            if "network" in stored:
                model = build_network(NetworkSpec(**stored))
            else:
                model = build_model(ModelSpec(**stored))
        whole_numbers = isinstance(model.hop, int) and isinstance(model.sample_rate, int)
        if not (whole_numbers and 0 < model.hop <= model.sample_rate):
            raise TypeError(f"sample rate {model.sample_rate!r} with hop {model.hop!r}")
        model.load_state_dict(tensors)
    except ModelLimitError as error:
        raise MajlError(f"{path}: damaged, or too large: {error}") from error
    except MajlError as error:
        raise MajlError(f"{path}: {error}") from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(f"{path}: damaged: it describes no valid model ({reason}).") from error
    return model.eval()


def load_cascade(path: str | os.PathLike[str] | None, purpose: str) -> JointModel:
    """Load a model that has to be a separator and an estimator in cascade."""
    model = load_model(path)
    if isinstance(model.spec, NetworkSpec):
        raise MajlError(
            f"{path}: holds the network '{model.spec.network}', but {purpose} needs a separator "
            "and a pitch estimator."
        )
    assert isinstance(model, JointModel)
    return model
