"""The weights inside the package, and the names that users call them by."""

import os
from pathlib import Path

from majl_plugins.io.onnx_file import is_onnx

_FOLDER = Path(__file__).parents[1] / "weights"
SHIPPED_MODEL = _FOLDER / "vocals.safetensors"
NAMED_MODELS = {
    "shipped": SHIPPED_MODEL,
    "karaoke": _FOLDER / "karaoke.safetensors",
    "piano": _FOLDER / "piano.safetensors",
}


def model_path(source: str | os.PathLike[str] | None) -> Path:
    """The file for a path, a run's folder or a name. A file of the user's wins over a name."""
    if source is None:
        return SHIPPED_MODEL
    path = Path(source).expanduser()
    if isinstance(source, str) and source in NAMED_MODELS and not path.is_file():
        return NAMED_MODELS[source]
    return path / "model.safetensors" if (path / "model.safetensors").is_file() else path


def exported_path(source: str | os.PathLike[str] | None) -> Path | None:
    """The ONNX file that a path or a name stands for, if there is one."""
    path = model_path(source)
    is_named = source is None or path != Path(source)
    if is_named and path.parent == _FOLDER and path.with_suffix(".onnx").is_file():
        return path.with_suffix(".onnx")
    return path if is_onnx(path) else None
