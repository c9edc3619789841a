"""ONNX files that say what they are, in which format version, and whether they are whole."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.machine import usable_cores
from majl_plugins.storage.versions import check_version

if TYPE_CHECKING:
    from onnx import ModelProto
    from onnxruntime import InferenceSession

# Version 2 added several targets, and 3 several targets in one graph.
FORMAT_VERSION = 3
# Protocol buffers, in which ONNX is written, hold no more.
MOST_BYTES = (2 << 30) - 1
_SETTINGS_KEY, _CHECKSUM_KEY = "majl", "majl.sha256"
_BLANK = b"sha256:" + b"0" * 64
# The checksum lies within this much of a file's end.
_ENDING_BYTES = 1 << 16
ONLY_FATAL = 4
# Near a file's start, this says that the runtime has optimised the graph already.
FUSED_PRODUCER = "majl, fused"


def is_onnx(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() == ".onnx"


def onnx_bytes(graph: "ModelProto", settings: dict[str, Any]) -> bytes:
    """The graph with `settings` as JSON in its metadata, and the checksum of all of it last."""
    stored = json.dumps({"format_version": FORMAT_VERSION, **settings})
    del graph.metadata_props[:]
    graph.metadata_props.add(key=_SETTINGS_KEY, value=stored)
    graph.metadata_props.add(key=_CHECKSUM_KEY, value=_BLANK.decode())
    content: bytes = graph.SerializeToString()
    before, _, after = content.rpartition(_BLANK)
    return before + _checksum(content) + after


def open_onnx(content: bytes, path: Path) -> tuple["InferenceSession", dict[str, Any]]:
    """The session and the settings of a file's content."""
    # ONNX Runtime's errors share no class of their own.
    with explained(f"{path}: damaged, or not an ONNX file", Exception):
        session = start_session(content)
    metadata = session.get_modelmeta().custom_metadata_map
    if _SETTINGS_KEY not in metadata:
        raise MajlError(f"{path}: an ONNX file, but not one that `majl export` wrote.")
    stated = metadata.get(_CHECKSUM_KEY, "?").encode()
    if _checksum(content.replace(stated or b"?", _BLANK)) != stated:
        raise MajlError(f"{path}: damaged or edited: it does not match its checksum.")
    settings = json.loads(metadata[_SETTINGS_KEY])
    check_version(path, settings.pop("format_version", None), FORMAT_VERSION)
    return session, settings


def quantization_of(session: "InferenceSession") -> str:
    """The checksum of an 8-bit export, which alone is fused. Empty for any other."""
    about = session.get_modelmeta()
    is_fused = about.producer_name == FUSED_PRODUCER
    return str(about.custom_metadata_map.get(_CHECKSUM_KEY, "")) if is_fused else ""


def refuse_to_replace(path: Path) -> None:
    """Raise `MajlError` if there is something at `path`, and it is not an export."""
    if not os.path.lexists(path):
        return
    with suppress(OSError), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _ENDING_BYTES, 0))
        if not size or _CHECKSUM_KEY.encode() in file.read():
            return
    raise MajlError(f"{path}: `majl export` did not write this. Move it, or choose another name.")


def start_session(content: bytes) -> "InferenceSession":
    """For the CPU. Two chunks run at once, each in its caller's thread, and share the others."""
    import onnxruntime

    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        # Older builds for Windows do not read that variable.
        onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = max(usable_cores() - 1, 1)
    # Waiting threads would take the cores from decoding and writing.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # It would keep a block of memory for each length of clip.
    options.enable_mem_pattern = False
    options.log_severity_level = ONLY_FATAL
    if FUSED_PRODUCER.encode() in content[:64]:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])


def _checksum(content: bytes) -> bytes:
    return b"sha256:" + hashlib.sha256(content).hexdigest().encode()
