"""Which files a model and its options give, and which settings shape each of them."""

import json
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from majl_plugins.audio.writer import FORMATS
from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import stems_wanted
from majl_plugins.inference.task import (
    FILE_OPTIONS,
    LYRICS_OPTIONS,
    NOTE_OPTIONS,
    PITCH_OPTIONS,
    task_of,
)
from majl_plugins.storage.fingerprint import fingerprint_bytes
from majl_plugins.storage.record import UNKNOWN

# The model and the options that decide a file's content, as JSON values.
FileSettings = dict[str, Any]

# These choose which files are written, and change nothing inside them.
_CHOICES_OF_FILES = {"format", "notes_only", "overwrite", "all_stems", "only"}
_ENCODING = {"bitrate", "bit_depth", "sample_rate"}
_NOT_IN_STEMS = {*FILE_OPTIONS, *PITCH_OPTIONS, *NOTE_OPTIONS, *LYRICS_OPTIONS, "f0_hop"}
_CURVE, _ARRAY = "f0.csv", "f0.npy"


def model_settings(model: ModelInfo) -> FileSettings:
    """What tells this model's files from another's."""
    settings = {"model": model.fingerprint(), **model.swapped}
    if model.eval_precision != "auto":
        settings["precision"] = model.eval_precision
    if eight_bits := model.quantization + "".join(m.quantization for m in model.members):
        settings["8-bit weights"] = eight_bits
    return settings


class OutputPlan:
    """What one command makes of a song.

    Attributes:
        stems: The sources that add up to the song, and `stem_files`, their files.
        names: The files that are asked for, stems first.
        unasked: The files that `--only` leaves out.
    """

    def __init__(self, model: ModelInfo, options: Options, of_model: FileSettings) -> None:
        self.model, self.options, self.task = model, options, task_of(model)
        self.stems = stems_wanted(model, options)
        self.stem_files = [f"{stem}.{options.format}" for stem in self.stems]
        self._of_task = self.task.output_names(options)
        curves = [name for name in self._of_task if options.f0_hop and _kind(name) == _CURVE]
        if options.f0_hop and not curves:
            raise MajlError("--f0-hop needs a model that gives a pitch curve.")
        arrays = [name.removesuffix(_CURVE) + _ARRAY for name in curves]
        possible = [*self.stem_files, *self._of_task, *arrays]
        self.names = _chosen(possible, self.stem_files, options.only)
        self.unasked = set(possible).difference(self.names)
        self._settings = of_model | _option_settings(model, options)

    def settings_of(self, name: str) -> FileSettings:
        """Every option counts, unless the file is known to ignore it."""
        ignored = self._ignored(name)
        return {key: value for key, value in self._settings.items() if key not in ignored}

    def differences(self, name: str, then: FileSettings) -> set[str]:
        """The settings by which a file that was made earlier does not go with these files."""
        if then.get("model") == UNKNOWN:
            return set()
        now, ignored = self._settings, self._ignored(name)
        if name not in self.names:
            # Only what shapes both that file and one of these can set them apart.
            ignored |= set.intersection(*map(self._ignored, self.names))
            if Path(name).suffix not in {Path(own).suffix for own in self.names}:
                ignored |= _ENCODING
        if then.get("model") == now["model"]:
            # Its digest covers the halves, whose own digests earlier releases took otherwise.
            ignored |= {"separator_weights", "estimator_weights"}
        keys = (then | now).keys() - ignored
        return {key for key in keys if then.get(key) not in (now.get(key), UNKNOWN)}

    def _ignored(self, name: str) -> set[str]:
        if name not in self._of_task and Path(name).suffix[1:] in FORMATS:
            return _CHOICES_OF_FILES | _NOT_IN_STEMS
        if _kind(name) == _ARRAY:
            of_curve = self._ignored(name.removesuffix(_ARRAY) + _CURVE)
            return of_curve - {"f0_hop", "sample_rate"} | {"step_ms"}
        return _CHOICES_OF_FILES | _ENCODING | {"f0_hop", *self.task.ignored_options(name)}


def _option_settings(model: ModelInfo, options: Options) -> FileSettings:
    """The options that are not at their defaults."""
    # What counts is which sources the model gives, and not whether the user has named them.
    values = vars(options) | {"stems": () if model.targets == (VOCALS,) else model.targets}
    if options.lyrics_text is not None:
        values["lyrics_text"] = fingerprint_bytes([options.lyrics_text.encode(errors="replace")])
    usual = vars(type(options)())
    chosen = {f.name: values[f.name] for f in fields(options) if values[f.name] != usual[f.name]}
    # As the record will give them back, whatever kind of value a caller has passed.
    return dict(json.loads(json.dumps(chosen, default=_plain)))


def _plain(value: Any) -> float | str:
    try:
        return float(value)
    except TypeError:
        return str(value)


def _kind(name: str) -> str:
    """A file's name without the source that starts it, as in `bass.f0.csv`."""
    return ".".join(name.split(".")[-2:])


def _chosen(names: list[str], stems: list[str], only: Collection[str]) -> list[str]:
    """A word of `only` is a name or a kind, with or without its extension, or else `stems`."""
    if not only:
        return names
    words = {n: {n, _kind(n), Path(n).stem, Path(_kind(n)).stem} for n in names}
    for name in stems:
        words[name].add("stems")
    known = set().union(*words.values())
    if unknown := [word for word in only if word not in known]:
        error = unknown_name("output", unknown[0], known)
        raise MajlError(f"{error} --only chooses among the files that the other flags give.")
    return [name for name in names if words[name].intersection(only)]
