"""A model to an ONNX file: traced, perhaps quantised, checked, and only then written."""

import base64
import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_tb
from typing import Any

import torch
from onnx import ModelProto
from torch import nn

from majl_plugins.core.errors import MajlError, reason_of
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import user_path
from majl_plugins.export.checking import Difference, calibration_batches, check_export
from majl_plugins.export.optimizing import fused, on_request, quantized
from majl_plugins.export.tracing import model_graph, note_graph
from majl_plugins.inference.exported import DIVIDED, exported_model, settings_of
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
    is_apart = isinstance(model, SourcesModel) and not model.shares_separator
    exports = [_exported(own, path, songs) for own in (model.each_target if is_apart else [model])]
    graph, settings, _ = exports[0]
    if others := [onnx_bytes(*own[:2]) for own in exports[1:]]:
        settings["members"] = [base64.b64encode(content).decode() for content in others]
    with folder_lock(path):
        refuse_to_replace(path)
        write_bytes(path, onnx_bytes(graph, settings))
    return Difference(*map(max, zip(*(own[2] for own in exports), strict=True)))


def _exported(
    model: Model, path: Path, songs: list[Path]
) -> tuple[ModelProto, dict[str, Any], Difference]:
    mixtures = calibration_batches(model.each_target[0], songs) if songs else []
    with _naming_the_cause(), torch.random.fork_rng([]):
        for member in model.each_target:
            _refuse_other_kinds(member)
        torch.manual_seed(0)
        model = copy.deepcopy(model).cpu().eval()
        model.eval_precision = "fp32"
        graph, settings = model_graph(model), settings_of(model, note_graph)

        def checked(graph: ModelProto, is_8_bit: bool) -> tuple[ModelProto, Any, Difference]:
            if any(output.name == "voices" for output in graph.graph.output):
                # The lead's branch costs time only for those who ask for it.
                graph = on_request(graph, "voices", "target", DIVIDED)
            exported = exported_model(onnx_bytes(graph, settings), path)
            return graph, settings, check_export(model, exported, is_8_bit)

        plain = checked(graph, is_8_bit=False)
        return checked(fused(quantized(graph, mixtures)), is_8_bit=True) if mixtures else plain


def _refuse_other_kinds(model: ModelInfo) -> None:
    if model.runs_in_turn:
        raise MajlError(
            "one of its halves cuts a song into chunks of its own, and an export is one graph "
            "for both halves."
        )
    if isinstance(model, MelodyModel) and model.gives_pitch and type(model.grid) is not PitchGrid:
        raise MajlError("its pitch grid is a class of its own, whose code a file cannot hold.")
    if isinstance(model, MelodyModel) and model.oracle:
        raise MajlError("it is an oracle, which needs true labels beside the audio.")


@contextmanager
def _naming_the_cause() -> Iterator[None]:
    try:
        yield
    except MajlError as error:
        raise MajlError(f"The model cannot be exported: {error}") from error
    # A network is anyone's code, and the exporter and the runtime raise all kinds of error.
    except Exception as error:
        running = [frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__)]
        layers = [f"in {type(own).__name__}: " for own in running if isinstance(own, nn.Module)]
        reason = reason_of(error).partition(" Please feel free")[0]
        raise MajlError(f"The model cannot be exported: {''.join(layers[-1:])}{reason}") from error
