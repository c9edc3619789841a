"""Safetensors files that say what they are, in which format version, and whether they are whole."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from majl_plugins.core.errors import MajlError
from majl_plugins.io.atomic import write_bytes
from majl_plugins.io.versions import check_version

_METADATA_KEY = "majl"
MAX_HEADER_BYTES = 4 << 20


def write_tensors(
    path: Path, kind: str, version: int, tensors: dict[str, Tensor], details: dict[str, Any]
) -> None:
    """Write tensors atomically, with `details` as JSON metadata."""
    # Cloning unties shared weights, which safetensors refuses.
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = {"kind": kind, "format_version": version, "sha256": _digest(plain), **details}
    write_bytes(path, save(plain, metadata={_METADATA_KEY: json.dumps(header)}))


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read the tensors and metadata of a `kind` file in format `version` or older."""
    if not path.is_file():
        raise MajlError(f"{path}: no such {kind} file.")
    try:
        with path.open("rb") as raw:
            header_bytes = int.from_bytes(raw.read(8), "little")
        if MAX_HEADER_BYTES < header_bytes < path.stat().st_size:
            raise MajlError(f"{path}: its header is over the limit of {MAX_HEADER_BYTES >> 20} MB.")
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get(_METADATA_KEY, "null"))
            if not isinstance(header, dict) or header.get("kind") != kind:
                raise MajlError(f"{path}: a safetensors file, but not a MAJL {kind} file.")
            check_version(path, header.get("format_version"), version)
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
    except RecursionError as error:
        raise MajlError(f"{path}: damaged: its metadata is nested too deeply.") from error
    except (SafetensorError, OSError, ValueError) as error:
        raise MajlError(f"{path}: damaged, or not a MAJL {kind} file ({error}).") from error
    if header.get("sha256") != _digest(tensors):
        raise MajlError(f"{path}: damaged: its tensors do not match their checksum.")
    return tensors, header


def is_foreign(path: Path) -> bool:
    """Whether it is a whole safetensors file that another library wrote."""
    try:
        with path.open("rb") as raw:
            if int.from_bytes(raw.read(8), "little") > MAX_HEADER_BYTES:
                return False
        with safe_open(path, "pt") as file:
            return _METADATA_KEY not in (file.metadata() or {})
    except (SafetensorError, OSError, ValueError):
        return False


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        if tensors[name].numel():
            digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
