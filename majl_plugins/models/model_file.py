"""Model files: tensors, plus the plugin names and settings that rebuild the model."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from majl_plugins import __version__
from majl_plugins.core.errors import MajlError, reason_of
from majl_plugins.core.optional import is_installed
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path, packaged_marks
from majl_plugins.models.building import KINDS, build_model, build_network, rebuilt_by_name
from majl_plugins.models.limits import ModelLimitError, built_to_fit
from majl_plugins.models.tensor_file import MISREADINGS, read_tensors, write_tensors
from majl_plugins.nn.joint import JointModel, SourcesModel
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.storage.onnx_file import is_onnx

# Version 2 added networks, 3 a cascade's note network, 4 named targets, 5 the lead's branch, and 6
# shared separators and the marks of the training tracks.
FORMAT_VERSION = 6
_KIND = "model"
# Only such a name goes into a command that users will paste.
_PACKAGE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


def save_model(model: Model | str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
    """Write a model file.

    Args:
        model: A model, or whatever `load_model` takes. The halves of a `JointModel` that you made
            yourself need arguments that are plain data. If no plugin offers their classes,
            `load_model` must be given them.
        path: The file, whose name should end in `.safetensors`.
    """
    model = model if isinstance(model, Model) else load_model(model)
    if isinstance(model, JointModel) and model.spec is None:
        try:
            model = rebuilt_by_name(model)
        except MajlError as error:
            raise MajlError(f"{path}: cannot be saved. {error}") from error
    if not all(member.spec for member in model.each_target):
        raise MajlError(f"{path}: only a model built from registered plugins can be saved.")
    specs = [_settings(member) for member in model.each_target]
    header = {
        "model": {"targets": specs} if model.members else specs[0],
        "trained_on": sorted(model.trained_on),
        "majl_version": __version__,
        "packages": needed_packages(model),
    }
    copies = _copies(model)
    tensors = {name: value for name, value in model.state_dict().items() if name not in copies}
    write_tensors(Path(path).expanduser(), _KIND, FORMAT_VERSION, tensors, header)


def _copies(model: Model) -> dict[str, Tensor]:
    """The entries of the state that only repeat a shared separator's, which is stored once."""
    copies: dict[str, Tensor] = {}
    if isinstance(model, SourcesModel) and model.shares_separator:
        for index, member in enumerate(model.members[1:], 1):
            copies |= member.separator.state_dict(prefix=f"cascades.{index}.separator.")
    return copies


def _settings(model: Any) -> dict[str, Any]:
    return {key: value for key, value in asdict(model.spec).items() if value is not None}


def needed_packages(model: Model) -> list[str]:
    """The pip packages that the model's parts come from, beside MAJL."""
    parts = [("task", model.task_name)]
    for stored in map(_settings, model.each_target):
        stored["encoder"] = stored.get("estimator_args", {}).get("encoder")
        if stored.get("separator") == "mean":
            members = stored["separator_args"]["members"]
            parts += [("separator", member["separator"]) for member in members]
        parts += [(kind, stored[role]) for role, kind in KINDS.items() if stored.get(role)]
    found = {installed().package_of(kind, name) for kind, name in parts if isinstance(name, str)}
    return sorted(filter(None, found))


def _what_to_install(header: dict[str, Any]) -> str | None:
    listed = header.get("packages")
    names = filter(_PACKAGE_NAME.fullmatch, map(str, listed if isinstance(listed, list) else []))
    if not (missing := " ".join(name for name in names if not is_installed(name))):
        return None
    return f"needs a package that is not installed. If you trust the file: pip install {missing}"


def load_model(
    path: str | os.PathLike[str] | None = None, *, classes: Iterable[Callable[..., Any]] = ()
) -> Model:
    """Read a model file, named weights or else the shipped ones, onto the CPU in evaluation mode.

    Args:
        path: A `.safetensors` file, a run's folder, a name such as `karaoke`, or a hub address.
        classes: Those that it was made from and that no plugin offers. The file imports nothing.

    Returns:
        A `JointModel`, a model of several targets or a network plugin's model, as the file says.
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
        with installed().lend({dotted_name(item): item for item in classes}):
            model = built_to_fit(lambda: _built(stored), stored, tensors)
        whole_numbers = isinstance(model.hop, int) and isinstance(model.sample_rate, int)
        if not (whole_numbers and 0 < model.hop <= model.sample_rate):
            raise TypeError(f"sample rate {model.sample_rate!r} with hop {model.hop!r}")
        model.load_state_dict(tensors | _copies(model))
        model.trained_on = packaged_marks(path).union(header.get("trained_on", ()))
    except ModelLimitError as error:
        raise MajlError(f"{path}: damaged, or too large: {error}") from error
    except MajlError as error:
        raise MajlError(f"{path}: {_what_to_install(header) or error}") from error
    except (*MISREADINGS, RuntimeError) as error:
        raise MajlError(f"{path}: damaged: no valid model ({reason_of(error)}).") from error
    return model.eval()


def _built(stored: dict[str, Any]) -> Model:
    if "network" in stored:
        return build_network(NetworkSpec(**stored))
    members: list[JointModel] = []
    for spec in (ModelSpec(**own) for own in stored.get("targets", [stored])):
        shared = members[0] if members and spec.shares_separator else None
        members.append(build_model(spec, shared))
    return SourcesModel(members) if "targets" in stored else members[0]


def load_cascade(
    path: str | os.PathLike[str] | None, purpose: str, target: str | None = None
) -> JointModel:
    """Load a separator and an estimator in cascade: of a model with several, the `target`'s."""
    model, name = load_model(path), target or VOCALS
    if isinstance(model.spec, NetworkSpec):
        raise MajlError(
            f"{path}: holds the network '{model.spec.network}', but {purpose} needs a separator "
            "and a pitch estimator."
        )
    if model.members and name not in model.targets:
        raise MajlError(
            f"{path}: has the targets {', '.join(model.targets)}, but {purpose} needs '{name}'."
        )
    return model.each_target[model.targets.index(name) if model.members else 0]
