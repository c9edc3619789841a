"""Model files: tensors, plus the plugin names and settings that rebuild the model."""

import os
from dataclasses import asdict
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel, ModelSpec
from majl_plugins.io.tensor_file import read_tensors, write_tensors
from majl_plugins.plugins.building import build_model

FORMAT_VERSION = 1
SHIPPED_MODEL = Path(__file__).parents[1] / "weights" / "vocals.safetensors"
_KIND = "model"
_HIGHEST_RATE = 192000


def save_model(model: JointModel, path: str | os.PathLike[str]) -> None:
    """Write a model that was built by plugin name or loaded from a file."""
    if model.spec is None:
        raise MajlError(f"{path}: only a model built from registered plugins can be saved.")
    details = {"model": asdict(model.spec)}
    write_tensors(Path(path), _KIND, FORMAT_VERSION, model.state_dict(), details)


def load_model(path: str | os.PathLike[str] | None = None) -> JointModel:
    """Read a model file, or the shipped weights, onto the CPU in evaluation mode."""
    path = SHIPPED_MODEL if path is None else Path(path)
    tensors, header = read_tensors(path, _KIND, FORMAT_VERSION)
    try:
        spec = ModelSpec(**header["model"])
        whole_numbers = isinstance(spec.hop, int) and isinstance(spec.sample_rate, int)
        if not (whole_numbers and 0 < spec.hop <= spec.sample_rate <= _HIGHEST_RATE):
            raise TypeError(f"sample rate {spec.sample_rate!r} with hop {spec.hop!r}")
        model = build_model(spec)
        model.load_state_dict(tensors)
    except MajlError as error:
        raise MajlError(f"{path}: {error}") from error
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(f"{path}: damaged: it describes no valid model ({reason}).") from error
    return model.eval()
