"""Models that `majl export` wrote. ONNX Runtime computes them, and PyTorch is not needed."""

import base64
import operator
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from threading import Semaphore
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.machine import CHUNKS_AT_ONCE
from majl_plugins.core.model_info import (
    ArrayNetwork,
    AudioFormat,
    MelodyInfo,
    ModelInfo,
    SeveralInfo,
    TranscriberInfo,
)
from majl_plugins.core.targets import BACKING, LEAD, VOCALS, checked_names, family_of, is_voice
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
# The named model that gives each stem.
SHIPPED_STEMS = dict.fromkeys((VOCALS, LEAD, BACKING), "shipped") | {"bass": "bass"}

NOTE_INPUTS = ("bands_db", "pitch", "confidence")
# With this input, a graph's target is the lead and the backing vocals.
DIVIDED = "divided"
_HIGHEST_RATE = 192000
_SESSIONS = ("_session", "graph", "_turns", "note_network")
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


def settings_of(model: ModelInfo, note_graph: bytes | None) -> dict[str, Any]:
    """What an export has to remember of a model."""
    settings = {name: getattr(model, name) for name in _AS_THEY_ARE}
    settings |= {"audio": model.audio_format._asdict(), "exported_from": model.fingerprint()}
    settings |= {"trained_on": sorted(model.trained_on)} | model.export_settings()
    if isinstance(model, MelodyInfo):
        settings["melody"]["note_network"] = note_graph and base64.b64encode(note_graph).decode()
    if names := task_of(model).exported_attributes:
        settings["attributes"] = {name: getattr(model, name) for name in names}
    return settings


def with_sources(members: Sequence[MelodyInfo], each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The settings of a graph that gives all those members' targets, from `each` one's own."""
    ends = list(accumulate((member.grid.bins for member in members), initial=0))
    trunk = {"trunk": "+".join(own["exported_from"] for own in each)}
    return {
        "sources": [
            own | trunk | {"row": row, "bins": ends[row : row + 2]} for row, own in enumerate(each)
        ]
    }


def with_members(settings: dict[str, Any], others: Sequence[bytes]) -> dict[str, Any]:
    """The first target's settings, with the whole exports of the other targets in them."""
    members = [base64.b64encode(content).decode() for content in others]
    return settings | {"members": members}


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
    # Its file, and its place among that file's targets.
    file: Path
    place: int

    def __init__(self, session: "InferenceSession", settings: Mapping[str, Any]) -> None:
        for name in _AS_THEY_ARE:
            value = settings[name]
            setattr(self, name, tuple(value) if isinstance(value, list) else value)
        self.audio_format = AudioFormat(**settings["audio"])
        for rate, hop in (self.audio_format[:2], (self.sample_rate, self.hop)):
            if not 0 < operator.index(hop) <= operator.index(rate) <= _HIGHEST_RATE:
                raise ValueError(f"sample rate {rate} with hop {hop}")
        self.exported_from = settings["exported_from"]
        self.trained_on = frozenset(settings.get("trained_on", ()))
        self._session, self.graph = session, self._run
        self._turns = Semaphore(CHUNKS_AT_ONCE)
        self.restore(settings)
        for name, value in settings.get("attributes", {}).items():
            if name.startswith("_") or hasattr(ExportedModel, name):
                raise ValueError(f"an attribute named {name!r}")
            setattr(self, name, value)
        # They name files.
        checked_names((*self.stems, *(name for name in self.targets if name not in self.stems)))
        self.quantization = quantization_of(session)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process loads it from its file, and takes over the attributes that are data."""
        state = {name: value for name, value in vars(self).items() if name not in _SESSIONS}
        return _reloaded, (self.file, self.place, self.exported_from, self.quantization), state

    def _run(self, audio: Floats, **switches: Any) -> tuple[Floats, Floats]:
        mixture = audio[None] if self.audio_format.channels else audio
        with self._turns:
            target, logits = _outputs(self._session, {"mixture": mixture, **switches})
        return target[0], logits[0]


class _ExportedMelody(ExportedModel, MelodyInfo):
    def __init__(self, session: "InferenceSession", settings: Mapping[str, Any]) -> None:
        super().__init__(session, settings)
        notes = settings["melody"]["note_network"]
        self.note_network = notes and _ExportedNotes(start_session(base64.b64decode(notes)))

    @property
    def finds_lead(self) -> bool:
        return any(given.name == DIVIDED for given in self._session.get_inputs())

    def dividing_network(self) -> ArrayNetwork:
        return partial(self._run, **{DIVIDED: np.array(True)})


class _ExportedSource(_ExportedMelody):
    """One target of a graph that gives several, with the logits of all side by side."""

    def __init__(self, session: "InferenceSession", settings: Mapping[str, Any]) -> None:
        super().__init__(session, settings)
        self._trunk, self._row = str(settings["trunk"]), operator.index(settings["row"])
        self._bins = slice(*map(operator.index, settings["bins"]))

    @property
    def trunk(self) -> Hashable:
        return self._trunk, self.quantization

    def array_network(self) -> ArrayNetwork:
        def network(audio: Floats) -> tuple[Floats, Floats]:
            targets, logits = self.run_trunk(audio, lambda: self._run(audio))
            return targets[self._row], logits[:, self._bins]

        return network


class _ExportedTranscriber(ExportedModel, TranscriberInfo):
    pass


class _ExportedNotes:
    def __init__(self, session: "InferenceSession") -> None:
        self._session = session

    def hear(self, bands_db: Floats, pitch: Floats, confidence: Floats) -> list[Floats]:
        rows = (row[None].astype(np.float32) for row in (bands_db, pitch, confidence))
        return [
            row[0] for row in _outputs(self._session, dict(zip(NOTE_INPUTS, rows, strict=True)))
        ]


def _outputs(session: "InferenceSession", inputs: dict[str, Floats]) -> list[Floats]:
    try:
        return list(session.run(None, inputs))
    # ONNX Runtime's errors share no class of their own.
    except Exception as error:
        raise MajlError(f"ONNX Runtime failed: {' '.join(str(error).split())[:300]}") from error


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
    if not file.is_file():
        raise MajlError(f"{file}: no such model file.")
    try:
        if file.stat().st_size > MOST_BYTES:
            raise MajlError(f"{file}: over the 2 GB that an ONNX file can hold.")
        model = exported_model(file.read_bytes(), file)
        for place, member in enumerate(_members(model)):
            member.file, member.place = file.absolute(), place
            member.trained_on |= packaged_marks(file)
        return model
    except OSError as error:
        raise MajlError(f"{file}: cannot be read: {error.strerror}.") from error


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


def _members(model: ModelInfo) -> list[ExportedModel]:
    return cast("list[ExportedModel]", list(model.members) or [model])


def _reloaded(file: Path, place: int, *identity: str) -> ExportedModel:
    for model in _members(load_exported(file))[place : place + 1]:
        if (model.exported_from, model.quantization) == identity:
            return model
    raise MajlError(f"{file}: has changed since the model was loaded from it.")


def exported_model(content: bytes, path: Path) -> ModelInfo:
    """From the content of the file at `path`."""
    try:
        session, settings = open_onnx(content, path)
        if "sources" in settings:
            return SeveralInfo([_ExportedSource(session, own) for own in settings["sources"]])
        if "members" in settings:
            others = [exported_model(base64.b64decode(own), path) for own in settings["members"]]
            members = [_ExportedMelody(session, settings), *others]
            if not all(isinstance(member, MelodyInfo) for member in members):
                raise ValueError("a member that is no single target")
            return SeveralInfo(cast("list[MelodyInfo]", members))
        if "melody" in settings:
            return _ExportedMelody(session, settings)
        return (_ExportedTranscriber if "notes" in settings else ExportedModel)(session, settings)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise MajlError(f"{path}: damaged: it describes no valid model ({error!r}).") from error
