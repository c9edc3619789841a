"""A model to an ONNX file: traced, perhaps quantised, checked, and only then written."""

import copy
import os
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from onnx import ModelProto

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.text import user_path
from majl_plugins.export.checking import Difference, calibration_batches, check_export, check_notes
from majl_plugins.export.on_request import on_request
from majl_plugins.export.optimizing import fused, quantized
from majl_plugins.export.tracing import model_graph, note_graph
from majl_plugins.inference.exported import (
    DIVIDED,
    exported_model,
    settings_of,
    with_members,
    with_sources,
)
from majl_plugins.models.model_file import load_model
from majl_plugins.nn.joint import SourcesModel
from majl_plugins.nn.model import MelodyModel, Model
from majl_plugins.storage.atomic import folder_lock, write_bytes
from majl_plugins.storage.onnx_file import is_onnx, onnx_bytes, refuse_to_replace

PathLike = str | os.PathLike[str]


def export_model(
    model: Model | PathLike, path: PathLike, *, int8: PathLike | Iterable[PathLike] = ()
) -> Difference:
    """Write a model as an ONNX file, after checking that the two agree.

    Args:
        model: The model, or its name or path.
        path: The file, whose name ends in `.onnx`.
        int8: Songs or folders. With any, most layers compute in 8 bits, within the ranges that
            these reach.

    Returns:
        How far the export is from the model, in dB: `target_db` and `logits_db`.
    """
    path = user_path(path)
    if not is_onnx(path):
        raise MajlError(f"{path}: the name must end in .onnx, by which --model knows it.")
    refuse_to_replace(path)
    songs = [Path(song) for song in ([int8] if isinstance(int8, str | os.PathLike) else int8)]
    model = model if isinstance(model, Model) else load_model(model)
    is_one_graph = not isinstance(model, SourcesModel) or model.shares_separator
    exports = [
        _exported(own, path, songs) for own in ([model] if is_one_graph else _members(model))
    ]
    graph, settings, _ = exports[0]
    if others := [onnx_bytes(*own[:2]) for own in exports[1:]]:
        settings = with_members(settings, others)
    with folder_lock(path):
        refuse_to_replace(path)
        write_bytes(path, onnx_bytes(graph, settings))
    return Difference(*map(max, zip(*(own[2] for own in exports), strict=True)))


def _exported(
    model: Model, path: Path, songs: list[Path]
) -> tuple[ModelProto, dict[str, Any], Difference]:
    with _naming_the_cause():
        for member in _members(model):
            _refuse_other_kinds(member)
    mixtures = calibration_batches(_members(model)[0], songs) if songs else []
    with _naming_the_cause(), torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = copy.deepcopy(model).cpu().eval()
        model.eval_precision = "fp32"
        graph = model_graph(model)
        members = _members(model)
        notes: list[Any] = [m.note_network if isinstance(m, MelodyModel) else None for m in members]
        each = [
            settings_of(member, own and note_graph(own).SerializeToString())
            for member, own in zip(members, notes, strict=True)
        ]
        settings = with_sources(model.members, each) if model.members else each[0]
        exported: Any = exported_model(onnx_bytes(_finished(graph), settings), path)
        difference = check_export(model, exported, is_8_bit=False)
        for own, member in zip(notes, exported.members or [exported], strict=True):
            if own:
                check_notes(own, member.note_network)
        if mixtures:
            del graph.metadata_props[:]
            graph = fused(quantized(graph, mixtures))
            exported = exported_model(onnx_bytes(_finished(graph), settings), path)
            difference = check_export(model, exported, is_8_bit=True)
    return _finished(graph), settings, difference


def _members(model: Model) -> Sequence[Model]:
    return model.members if isinstance(model, SourcesModel) else [model]


def _finished(graph: ModelProto) -> ModelProto:
    """The lead's branch costs time only for those who ask for it."""
    has_voices = any(output.name == "voices" for output in graph.graph.output)
    return on_request(graph, "voices", "target", DIVIDED) if has_voices else graph


def _refuse_other_kinds(model: Model) -> None:
    if not isinstance(model, Model):
        raise MajlError("it is not a PyTorch model.")
    if model.runs_in_turn:
        raise MajlError(
            "one of its halves cuts a song into chunks of its own, and an export is one graph "
            "for both halves."
        )
    if not isinstance(model, MelodyModel):
        return
    if model.gives_pitch and type(model.grid) is not PitchGrid:
        raise MajlError("its pitch grid is a class of its own, whose code a file cannot hold.")
    if model.oracle:
        raise MajlError("it is an oracle, which needs true labels beside the audio.")


@contextmanager
def _naming_the_cause() -> Iterator[None]:
    try:
        yield
    except MajlError as error:
        raise MajlError(f"The model cannot be exported: {error}") from error
    # A network is anyone's code, and the exporter and the runtime raise all kinds of error.
    except Exception as error:
        reason = " ".join(str(error).partition("Please feel free")[0].split())[:300]
        raise MajlError(f"The model cannot be exported: {_layer_of(error)}{reason}") from error


def _layer_of(error: Exception) -> str:
    """The innermost layer that was running, if it happened during the trace."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    names = [type(owner).__name__ for owner in owners if isinstance(owner, torch.nn.Module)]
    return f"in {names[-1]}: " if names else ""
