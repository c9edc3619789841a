"""Files of tensors: our own, which say what they are, and other libraries' checkpoints."""

import hashlib
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor
from torch.torch_version import TorchVersion

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.storage.atomic import write_bytes
from majl_plugins.storage.versions import check_version

_METADATA_KEY = "majl"
# What code raises on a file whose content is not what it takes it for.
MISREADINGS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_DAMAGE = (SafetensorError, OSError, ValueError, RecursionError)

_rebuild_array = np.empty(0).__reduce__()[0]
_rebuild_scalar = np.float64(0).__reduce__()[0]
_NUMBER_TYPES = {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + "efd"}
# Asteroid's files hold a version object and NumPy's scalars, and Spleeter's hold arrays. NumPy 1
# saved them under another module's name.
_HARMLESS: list[Any] = [
    TorchVersion,
    *(np.ndarray, np.dtype, *_NUMBER_TYPES, _rebuild_array, _rebuild_scalar),
    (_rebuild_scalar, "numpy.core.multiarray.scalar"),
    (_rebuild_array, "numpy.core.multiarray._reconstruct"),
]


def write_tensors(
    path: Path, kind: str, version: int, tensors: dict[str, Tensor], details: dict[str, Any]
) -> None:
    """Write tensors atomically, with `details` as JSON metadata."""
    # Cloning unties shared weights, which safetensors refuses.
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = {"kind": kind, "format_version": version, "sha256": _checksum(plain), **details}
    write_bytes(path, save(plain, metadata={_METADATA_KEY: json.dumps(header)}))


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read the tensors and metadata of a `kind` file in format `version` or older."""
    require(path.is_file(), f"{path}: no such {kind} file.")
    with explained(f"{path}: damaged, or not a MAJL {kind} file", *_DAMAGE):
        header = json.loads(metadata_of(path).get(_METADATA_KEY, "null"))
        if not isinstance(header, dict) or header.get("kind") != kind:
            raise MajlError(f"{path}: a safetensors file, but not a MAJL {kind} file.")
        check_version(path, header.get("format_version"), version)
        tensors = load_file(path)
    if header.get("sha256") != _checksum(tensors):
        raise MajlError(f"{path}: damaged: its tensors do not match their checksum.")
    return tensors, header


def metadata_of(path: Path) -> dict[str, str]:
    """That of a safetensors file."""
    with safe_open(path, "pt") as file:
        return file.metadata() or {}


def is_foreign(path: Path) -> bool:
    """Whether it is a whole safetensors file that another library wrote."""
    try:
        return _METADATA_KEY not in metadata_of(path)
    except _DAMAGE:
        return False


def _checksum(tensors: dict[str, Tensor]) -> str:
    """Part of the file format: it finds damage, and identifies nothing."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        if tensors[name].numel():
            digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def read_torch_file(path: Path, allowed: Sequence[Any] = ()) -> dict[str, Any]:
    """A dict of tensors, arrays and plain data, pickled or as safetensors.

    `allowed` are further harmless classes.
    """
    require(path.is_file(), f"{path}: no such checkpoint file.")
    try:
        if is_foreign(path):
            return load_file(path)
        with torch.serialization.safe_globals([*_HARMLESS, *allowed]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        if pickled := re.search(r"[Uu]nsupported (?:global: )?GLOBAL ([\w.]+)", str(error)):
            raise MajlError(
                f"{path}: pickles {pickled[1]}, and MAJL reads tensors and plain data alone. If "
                "you trust the file, load it yourself and save only its state dict."
            ) from error
        raise MajlError(
            f"{path}: damaged, or not a checkpoint of tensors and plain data alone."
        ) from error
    require(isinstance(content, dict), f"{path}: holds no state dict.")
    return content
