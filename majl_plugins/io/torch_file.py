"""Other libraries' PyTorch checkpoints, read without running their code."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch.torch_version import TorchVersion

from majl_plugins.core.errors import MajlError


def read_torch_file(path: Path) -> dict[str, Any]:
    """A dict of tensors and plain data. Asteroid's files also hold a version object."""
    if not path.is_file():
        raise MajlError(f"{path}: no such checkpoint file.")
    try:
        with torch.serialization.safe_globals([TorchVersion]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise MajlError(
            f"{path}: damaged, or not a checkpoint of tensors and plain data alone."
        ) from error
    if not isinstance(content, dict):
        raise MajlError(f"{path}: holds no state dict.")
    return content
