"""Models that `majl export` wrote. ONNX Runtime computes them, and PyTorch is not needed."""

import base64
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from threading import Semaphore
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.machine import CHUNKS_AT_ONCE
from majl_plugins.core.model_info import (
    ArrayNetwork,
    AudioFormat,
    MelodyInfo,
    ModelInfo,
    NoteRules,
    OnsetRules,
    SeveralInfo,
    TranscriberInfo,
)
from majl_plugins.core.targets import BACKING, LEAD, VOCALS, checked_names, family_of, is_voice
from majl_plugins.inference.shared_runs import OneSource
from majl_plugins.inference.task import task_of
from majl_plugins.plugins.hooks import LazyFactory
from majl_plugins.plugins.registry import installed
from majl_plugins.plugins.weights import NAMED_MODELS, SHIPPED_MODEL
from majl_plugins.storage.hub import hub_path, is_address
from majl_plugins.storage.onnx_file import (
    MOST_BYTES,
    is_onnx,
    open_onnx,
    quantization_of,
    start_session,
)

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

ModelSource = ModelInfo | str | os.PathLike[str] | None
_LOAD_WITH_PYTORCH = LazyFactory("majl_plugins.models.model_file:load_model")
# The named model that gives each stem. Those of instruments are named after theirs.
SHIPPED_STEMS = dict.fromkeys((VOCALS, LEAD, BACKING), "shipped") | {
    name: name for name in NAMED_MODELS if name not in ("shipped", "karaoke", "piano")
}

NOTE_INPUTS = ("bands_db", "pitch", "confidence")
# With this input, a graph's target is the lead and the backing vocals.
DIVIDED = "divided"
_AS_THEY_ARE = (
    *("sample_rate", "hop", "task_name", "instruments", "stems"),
    *("band_hz", "usual_voicing_threshold", "listens_to_mid", "chunk_seconds"),
)


def model_path(source: str | os.PathLike[str] | None) -> Path:
    """The file for a path, a run's folder, a model's name or a hub address, fetched if need be.

    A file of the user's wins over a name, and a run's folder over a plugin's name.
    """
    if source is None:
        return SHIPPED_MODEL
    if is_address(source):
        return hub_path(source)
    path = Path(source).expanduser()
    is_run = (path / "model.safetensors").is_file()
    if isinstance(source, str) and not path.is_file() and (source in NAMED_MODELS or not is_run):
        named = installed().named_weights(source)
        if named and named.kind == "model":
            return named.paths(f"The model '{source}'")[0]
    return path / "model.safetensors" if is_run else path


def packaged_marks(path: Path) -> frozenset[str]:
    """The `trained_on` of a model in this package, which a text file beside its weights lists."""
    listing = path.with_suffix(".tracks")
    is_listed = listing.is_file() and path.parent.samefile(SHIPPED_MODEL.parent)
    return frozenset(listing.read_text("ascii").split() if is_listed else ())


def shipped_name(target: str) -> str | None:
    """The named model that has learned a source of this kind, if there is one."""
    name = SHIPPED_STEMS.get(VOCALS if is_voice(target) else family_of(target))
    return name if name and NAMED_MODELS[name].is_file() else None


def first_model(stems: Sequence[str]) -> str | None:
    """The named model to start from for these stems, if it is not the usual one."""
    names = [SHIPPED_STEMS[stem] for stem in stems if stem in SHIPPED_STEMS]
    return None if SHIPPED_STEMS[VOCALS] in names else next(iter(names), None)


def exported_path(source: str | os.PathLike[str] | None) -> Path | None:
    """The ONNX file that a path or a name stands for, if there is one."""
    path = model_path(source)
    is_named = source is None or path != Path(source)
    if is_named and path in NAMED_MODELS.values() and path.with_suffix(".onnx").is_file():
        return path.with_suffix(".onnx")
    return path if is_onnx(path) else None


def settings_of(model: ModelInfo, traced: Callable[[Any], bytes]) -> dict[str, Any]:
    """What an export has to remember of a model. `traced` makes the graph of a note network."""
    if model.members:
        ends = list(accumulate((member.grid.bins for member in model.members), initial=0))
        each = enumerate(settings_of(member, traced) for member in model.members)
        return {"sources": [own | {"row": row, "bins": ends[row : row + 2]} for row, own in each]}
    settings = {name: getattr(model, name) for name in _AS_THEY_ARE}
    settings |= {"audio": model.audio_format._asdict(), "exported_from": model.fingerprint()}
    settings["trained_on"] = sorted(model.trained_on)
    if isinstance(model, MelodyInfo):
        notes = model.note_network
        settings["melody"] = {
            "grid": asdict(model.grid) if model.gives_pitch else None,
            "note_rules": asdict(model.note_rules),
            "note_network": notes and base64.b64encode(traced(notes)).decode(),
        }
    if isinstance(model, TranscriberInfo):
        settings["notes"] = {"rules": asdict(model.rules), "gives_notes": model.gives_notes}
    if names := task_of(model).exported_attributes:
        settings["attributes"] = {name: getattr(model, name) for name in names}
    return settings


class _Graph:
    """An ONNX graph that can be sent to another process."""

    def __init__(self, content: bytes, session: "InferenceSession | None" = None) -> None:
        self._content, self.session = content, session or start_session(content)
        self._turns = Semaphore(CHUNKS_AT_ONCE)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Graph, (self._content,)

    def run(self, **inputs: Any) -> list[Floats]:
        """The outputs for a batch of one."""
        # ONNX Runtime's errors share no class of their own.
        with explained("ONNX Runtime failed", Exception), self._turns:
            return list(self.session.run(None, inputs))

    def hear(self, *voice: Floats) -> list[Floats]:
        """As the `hear` of the note network whose graph this is."""
        rows = (row[None].astype(np.float32) for row in voice)
        return [output[0] for output in self.run(**dict(zip(NOTE_INPUTS, rows, strict=True)))]


class ExportedModel(ModelInfo):
    """It separates and is scored like its original, and cannot be trained or taken apart."""

    # A PyTorch model works these out from its parts. Here they are stored.
    stems: tuple[str, ...] = ()
    audio_format: AudioFormat = AudioFormat(1, 1)
    band_hz: float = 0.0
    usual_voicing_threshold: float = 0.5
    listens_to_mid: bool = False
    chunk_seconds: tuple[float, float] = (0.0, 0.0)
    task_name: str = ""

    def __init__(self, graph: _Graph, settings: Mapping[str, Any]) -> None:
        for name in _AS_THEY_ARE:
            value = settings[name]
            setattr(self, name, tuple(value) if isinstance(value, list) else value)
        self.audio_format = AudioFormat(**settings["audio"])
        self.exported_from = settings["exported_from"]
        self.trained_on = frozenset(settings.get("trained_on", ()))
        vars(self).update(settings.get("attributes", {}))
        self._graph, self.graph = graph, self._run
        self.quantization = quantization_of(graph.session)
        # They name files.
        checked_names((*self.stems, *(name for name in self.targets if name not in self.stems)))

    def _run(self, audio: Floats, **switches: Any) -> tuple[Floats, Floats]:
        mixture = audio if self.audio_format.channels else audio[:, 0]
        target, logits = self._graph.run(mixture=mixture, **switches)
        return target, logits


class _ExportedMelody(ExportedModel, MelodyInfo):
    def __init__(self, graph: _Graph, settings: Mapping[str, Any]) -> None:
        super().__init__(graph, settings)
        melody = settings["melody"]
        self.gives_pitch, self.grid = bool(melody["grid"]), PitchGrid(**melody["grid"] or {})
        self.note_rules, notes = NoteRules(**melody["note_rules"]), melody["note_network"]
        self.note_network = notes and _Graph(base64.b64decode(notes))

    @property
    def dividing_network(self) -> ArrayNetwork | None:
        divides = any(given.name == DIVIDED for given in self._graph.session.get_inputs())
        return partial(self._run, **{DIVIDED: np.array(True)}) if divides else None


class _ExportedTranscriber(ExportedModel, TranscriberInfo):
    def __init__(self, graph: _Graph, settings: Mapping[str, Any]) -> None:
        super().__init__(graph, settings)
        self.rules = OnsetRules(**settings["notes"]["rules"])
        self.gives_notes = settings["notes"]["gives_notes"]


def load_exported(path: str | os.PathLike[str] | None = None) -> ModelInfo:
    """Read an exported model, which needs no PyTorch.

    Args:
        path: A file that `majl export` wrote, `bass` or `piano`, or None for the shipped weights.

    Returns:
        A model for `separate`, `separate_files`, `separate_stream` and `evaluate`.

    Example:
        >>> load_exported("bass").stems
        ('bass', 'accompaniment')
    """
    file = exported_path(path)
    if file is None:
        raise MajlError(f"{path}: is not an ONNX file. Make one with `majl export`.")
    require(file.is_file(), f"{file}: no such model file.")
    with explained(f"{file}: cannot be read"):
        require(file.stat().st_size <= MOST_BYTES, f"{file}: over the 2 GB that ONNX can hold.")
        model = exported_model(file.read_bytes(), file)
    model.trained_on |= packaged_marks(file)
    return model


def open_model(model: ModelSource, stems: Sequence[str] = ()) -> ModelInfo:
    """The model itself, or that of a name or a path. None is the shipped one for these stems."""
    if isinstance(model, ModelInfo):
        return model
    source = first_model(stems) if model is None else model
    if exported_path(source):
        return load_exported(source)
    if not find_spec("torch"):
        raise MajlError(f"{source}: is no exported model, so it needs the full installation.")
    loaded: ModelInfo = _LOAD_WITH_PYTORCH(source)
    return loaded


def exported_model(content: bytes, path: Path) -> ModelInfo:
    """From the content of the file at `path`."""
    kinds = AttributeError, LookupError, TypeError, ValueError
    with explained(f"{path}: damaged: it describes no valid model", *kinds):
        session, settings = open_onnx(content, path)
        graph = _Graph(content, session)
        if sources := settings.get("sources"):
            network = _ExportedMelody(graph, sources[0]).array_network()
            return SeveralInfo(
                [
                    OneSource(_ExportedMelody(graph, own), network, own["row"], slice(*own["bins"]))
                    for own in sources
                ]
            )
        if members := settings.get("members"):
            others = [exported_model(base64.b64decode(own), path) for own in members]
            return SeveralInfo([_ExportedMelody(graph, settings), *cast("Any", others)])
        if "melody" in settings:
            return _ExportedMelody(graph, settings)
        return (_ExportedTranscriber if "notes" in settings else ExportedModel)(graph, settings)
