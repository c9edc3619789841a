"""A finished run as the files of a hub repository, with nothing of this machine in them."""

import json
import logging
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import yaml
from ruamel.yaml.comments import CommentedBase, TaggedScalar

from majl_plugins import __version__
from majl_plugins.core.errors import MajlError
from majl_plugins.data.archives import ARCHIVES
from majl_plugins.data.datasets import GENERATED
from majl_plugins.evaluation.tables import markdown_table, markdown_text
from majl_plugins.export.exporting import export_model
from majl_plugins.inference.task import task_of
from majl_plugins.models.building import build_half
from majl_plugins.models.model_file import load_model, needed_packages, save_model
from majl_plugins.models.pretrained import HALF_KINDS, UNTRAINED, own_weights
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model, ModelSpec, weights_fingerprint
from majl_plugins.plugins.registry import installed
from majl_plugins.storage.atomic import claiming, read_json, write_bytes, write_json
from majl_plugins.storage.hub import is_address
from majl_plugins.storage.record import Record, refuse_foreign, replacing_files
from majl_plugins.storage.text import read_text
from majl_plugins.storage.yaml_files import parse_tagged_yaml
from majl_plugins.training.config import run_options
from majl_plugins.training.config.layers import own_keys
from majl_plugins.training.config.objects import dump, importing_from, locate, to_plain
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import (
    RESOLVED,
    move_outputs,
    read_record,
    search_folders,
)
from majl_plugins.training.run_folder.folder import read_history

logger = logging.getLogger(__name__)

_WEIGHTS, _EXPORT, _RECIPE = "model.safetensors", "model.onnx", "recipe.yaml"
_SCORES, _CARD = "results.json", "README.md"
_FILES = (_WEIGHTS, _EXPORT, _RECIPE, _SCORES, _CARD)
_UNKNOWN_TERMS = "not known to MAJL; ask the publisher"
_DATA_TERMS = {
    **{archive.dataset: archive.terms for archive in ARCHIVES.values()},
    **dict.fromkeys(GENERATED, "made by MAJL"),
    **dict.fromkeys(("medleydb", "moisesdb", "produced_voices"), "CC BY-NC-SA 4.0"),
    **dict.fromkeys(("multitracks", "multitrack_solos"), "teaching and non-commercial use"),
    **dict.fromkeys(("bach10", "bach10_solos"), "free with citation"),
    **dict.fromkeys(("maps", "maps_pianos", "maps_replayed", "studio"), "research use"),
    "debian_music": "MIT, CC BY-SA 3.0, GPL-2.0-or-later, or a game's own free licence",
    "debian_songs": "CC BY-SA 3.0",
    "song_notes": "CC BY-NC 3.0",
    "songs": "CC BY-NC 3.0, CC BY-NC-SA or CC BY-SA",
    "ssvd": "none stated",
    "voices": "CC BY-NC-SA 4.0, CC BY 4.0 or CC BY-SA 4.0",
}
# What comes with MAJL, so that a recipe may name it.
_OUR_MODULES = {"majl_plugins", "torch", "torchaudio", "speechbrain", *sys.stdlib_module_names}
# The recipe's keys that name a plugin or a class, with the plugin's kind.
_KINDS = {**HALF_KINDS, "method": "weighting", "separation_loss": "loss"}
_KINDS |= {key: key for key in ("network", "objective", "dataset")}
_COUNTS = ("steps", "skipped_steps")


class Publication:
    """The files that `write` puts into `folder`, for the hub's `repository`."""

    def __init__(
        self, run: Path, folder: Path, repository: str | None, licence: str | None
    ) -> None:
        if repository and not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", repository, re.ASCII):
            raise MajlError(f"--name must be OWNER/REPO, not '{repository}'.")
        if licence and not re.fullmatch(r"[\w.-]+", licence, re.ASCII):
            raise MajlError(f"--license must be an ID such as mit or cc-by-4.0, not '{licence}'.")
        record = read_record(run) if run.is_dir() else None
        if record is None:
            raise MajlError(f"{run}: is not a run's folder, which holds run.json.")
        if not all((run / name).is_file() for name in (_WEIGHTS, _SCORES)):
            raise MajlError(f"{run}: the run has not finished. Resume it, and then publish it.")
        if (folder / "run.json").exists():
            raise MajlError(f"{folder}: is a run's folder. Publish into another one.")
        name = re.sub(r"[^\w.-]+", "-", folder.resolve().name, flags=re.ASCII).strip(".-")
        self.repository = repository or f"OWNER/{name or 'REPO'}"
        self._run, self._folder, self._licence = run, folder, licence and licence.lower()
        self._settings = _portable(record["settings"])
        self._results = _portable(read_json(run / _SCORES))
        self._stored = parse_tagged_yaml(read_text(run / RESOLVED), run / RESOLVED)
        self._own_code = sorted(set(self._outside_names()))

    def write(self, *, exports: bool, overwrite: bool) -> list[str]:
        """Write all the files or none, and return their names. Other files there are kept."""
        folder, places = self._folder, search_folders(self._run, self._stored)
        with claiming(folder, _FILES, overwrite=overwrite), importing_from(places):
            written = [name for name in _FILES if exports or name != _EXPORT]
            # One that was edited since MAJL wrote it is set aside.
            unknown = set(written) - Record.read(folder).files.keys()
            refuse_foreign(folder, unknown, "Move that away, or publish into another folder.")
            classes = {name: locate(name, "The run") for name in self._own_code}
            # An export of earlier weights must not stay beside the new ones.
            with installed().lend(classes), replacing_files(folder, [_EXPORT]) as staging:
                model = load_model(self._run / _WEIGHTS)
                self._refuse_untrained(model)
                # Written anew, a file of an older release says which packages it needs too.
                save_model(model, staging / _WEIGHTS)
                try:
                    if exports:
                        export_model(model, staging / _EXPORT)
                except MajlError as error:
                    logger.warning("%s is left out. %s", _EXPORT, error)
                    written.remove(_EXPORT)
                write_json(staging / _SCORES, self._results)
                write_bytes(staging / _CARD, self._card(model, _EXPORT in written).encode())
                write_bytes(staging / _RECIPE, self._recipe().encode())
        return written

    def _plugins(self) -> Iterator[tuple[str, str]]:
        """The kind and name of each plugin that the run names."""
        for key, kind in _KINDS.items():
            yield from ((kind, name) for name in _listed(self._settings.get(key)))
        yield from (("dataset", name) for name in self._settings.get("extra_datasets") or ())

    def _outside_names(self) -> Iterator[str]:
        """The dotted names of the classes and functions that do not come with MAJL."""
        tagged = re.findall(r'"!(?:name|new|apply):([\w.]+)":', json.dumps(to_plain(self._stored)))
        plain = [name for _, name in self._plugins() if re.fullmatch(r"\w+(\.\w+)+", name)]
        return (name for name in (*tagged, *plain) if name.partition(".")[0] not in _OUR_MODULES)

    def _refuse_untrained(self, model: Model) -> None:
        """Earlier releases finished runs in which a half kept its random weights."""
        stages = self._run.glob("stage[0-9]")
        epochs = [epoch["train"] for stage in stages for epoch in read_history(stage)]
        for member in model.each_target:
            if not isinstance(member, JointModel) or self._settings.get("model_from"):
                continue
            for half, loss in (("separator", "separation_loss"), ("estimator", "pitch_loss")):
                keys = loss, f"{loss}/{member.target}"
                losses = [epoch[key] for epoch in epochs for key in keys if key in epoch]
                is_frozen = self._settings.get(f"freeze_{half}") is True
                is_idle = is_frozen or (losses and not any(losses))
                if is_idle and not self._start_of(half) and _starts_at_random(member, half):
                    raise MajlError(
                        f"{self._run}: its {half} of '{member.target}' was never trained, so it "
                        "is not published. Train again with labels for it, or from trained weights."
                    )

    def _start_of(self, half: str) -> Any:
        """The trained weights that a half began with, if any."""
        given, name = self._settings.get(f"{half}_from"), str(self._settings.get(half))
        if not given and half in HALF_KINDS and own_weights(HALF_KINDS[half], name):
            return name
        return None if given == UNTRAINED else given

    def _recipe(self) -> str:
        document = parse_tagged_yaml(read_text(path := self._run / RESOLVED), path)
        move_outputs(document, f"results/{self.repository.partition('/')[2]}")
        known = {key.partition(".")[0] for key in self._settings} | Settings.key_names()
        known |= own_keys(document) | run_options.NAMES
        # Variables have been filled in where they were used, and the device is this machine's.
        for key in document.keys() - (known - {"device"}):
            del document[key]
        if document.get("data_folder") and document.get("dataset") in _DATA_TERMS:
            # A public dataset is found in its usual place.
            document["data_folder"] = None
        return dump(_portable(document))

    def _card(self, model: Model, has_export: bool) -> str:
        about = {"library_name": "majl", "license": self._licence or "unknown"}
        tags = ["music", model.task_name]
        if model.stems:
            about["pipeline_tag"] = "audio-to-audio"
            tags.append("source-separation")
        address, packages = f"hf://{self.repository}", " ".join(needed_packages(model))
        verb = "separate" if model.stems else "transcribe"
        commands = [f"pip install {packages}"] if packages else []
        specs = str([vars(member).get("spec") for member in model.each_target])
        own_classes = [name for name in self._own_code if name in specs]
        if not own_classes:
            commands.append(f"majl {verb} song.mp3 --model {address}")
        else:
            listed = ", ".join(own_classes)
            commands.append(f'# In Python: load_model("{address}", classes=[{listed}])')
        if has_export:
            commands.append(f"majl {verb} song.mp3 --model {address}/{_EXPORT}  # without PyTorch")
        gives = f"the stems {markdown_text(', '.join(model.stems))}" if model.stems else "no stems"
        licence = self._licence or "not stated, so ask the publisher before you use them"
        sections = [
            f"---\n{yaml.safe_dump(about | {'tags': tags}, sort_keys=False)}---",
            f"# {markdown_text(self.repository.partition('/')[2])}",
            f"A model for MAJL {__version__} or later. Its task is "
            f"{markdown_text(model.task_name)}, and it gives {gives}.",
            "\n".join(["```sh", *commands, "```"]),
            markdown_table(("Part", "Plugin", "Parameters"), list(_parts(model))),
            "## Scores",
            *self._scores(model),
            "## Data and terms",
            f"The licence of these weights: {licence}. The terms of what they were made from "
            "may limit their use too.",
            markdown_table(("Source", "Role", "Terms"), list(self._sources())),
            "## Training",
            f"`{_RECIPE}` has every setting of the run, with its paths cut to their last part. "
            f"With {self._needs()} in place, `majl train {_RECIPE}` trains the model again.",
        ]
        return "\n\n".join(sections) + "\n"

    def _needs(self) -> str:
        """What the recipe needs beside MAJL. None of it is published."""
        packages = {installed().package_of(kind, name) for kind, name in self._plugins()}
        needs = [f"the package {markdown_text(name)}" for name in sorted(filter(None, packages))]
        needs += [
            f"the module `{module}` (for `{name}`; it is not in this repository)"
            for module, _, name in (dotted.rpartition(".") for dotted in self._own_code)
        ]
        return " and ".join(["the data", *needs])

    def _scores(self, model: Model) -> Iterator[str]:
        results = self._results
        stage = max((key for key in results if re.fullmatch(r"stage\d", key)), default="")
        own = results.get(stage, {})
        sets = {str(self._settings.get("dataset")): own}
        sets |= results.get("other_test_sets", {}).get(stage, {})
        units = task_of(model).units
        rows = [
            (dataset, key, f"{value:.2f} {units.get(key.partition('/')[0], '')}".strip())
            for dataset, scores in sets.items()
            for key, value in scores.items()
            if key not in _COUNTS and isinstance(value, int | float)
        ]
        if not rows:
            yield "The run had no labelled test tracks, so it has no scores."
            return
        yield (
            f"On each dataset's test split, after the last stage's {own.get('steps', 0):,} steps. "
            f"`{_SCORES}` has every stage."
        )
        yield markdown_table(("Dataset", "Score", "Value"), rows)
        if note := results.get("note"):
            yield markdown_text(note)

    def _sources(self) -> Iterator[tuple[str, str, str]]:
        settings, recipe = self._settings, self._stored
        older = [name for name in ("musdb18", "mir_st500") if recipe.get(f"{name}_folder")]
        extra = [*older, *(recipe.get("extra_datasets") or ())]
        for name in dict.fromkeys(map(str, [settings.get("dataset"), *extra])):
            yield name, "Training data", _DATA_TERMS.get(name, _UNKNOWN_TERMS)
        starts = {key: self._start_of(key) for key in ("model", *HALF_KINDS, "encoder")}
        teachers = settings.get("teacher") or (settings.get("objective_args") or {}).get("teacher")
        if isinstance(teachers, Mapping):
            teachers = [name for own in teachers.values() for name in _listed(own)]
        if (
            not teachers
            and (self._run / "pseudo_labels").is_dir()
            and "stage1" not in self._results
        ):
            teachers = ["shipped"]
        roles = [(name, f"Starting weights of the {key}") for key, name in starts.items()]
        roles += [(name, "Teacher, so some data is model-labelled") for name in _listed(teachers)]
        for name, role in roles:
            if name:
                named = installed().named_weights(str(name))
                yield str(name), role, named.terms if named else _UNKNOWN_TERMS


def _starts_at_random(model: JointModel, half: str) -> bool:
    """A half may have no weights, or load its own. Two new ones are then alike."""
    spec = vars(model.spec)
    twins = (build_half(HALF_KINDS[half], spec[half], spec[f"{half}_args"])[0] for _ in range(2))
    return len(set(map(weights_fingerprint, twins))) > 1


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names or ())


def _parts(model: Model) -> Iterator[tuple[str, str, str]]:
    def count(part: Any) -> str:
        return f"{sum(parameter.numel() for parameter in part.parameters()):,}"

    for member in model.each_target:
        if not isinstance(member.spec, ModelSpec):
            yield "Network", member.spec.network, count(member)
            continue
        yield f"Separator of {member.target}", member.spec.separator, count(member.separator)
        if member.spec.estimator:
            yield f"Pitch of {member.target}", member.spec.estimator, count(member.estimator)


def _portable(value: Any) -> Any:
    """In place and at any depth: an absolute path becomes its last part, and comments go."""
    if isinstance(value, CommentedBase):
        # A comment may name anything.
        value.ca.comment = None
        value.ca.items.clear()
        value.ca.end.clear()
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            if (new := _portable(value[key])) is not value[key]:
                value[key] = new
    elif isinstance(value, TaggedScalar):
        value.value = _portable(value.value)
    elif isinstance(value, str) and not is_address(value):
        for path in (PurePosixPath(value), PureWindowsPath(value)):
            if path.is_absolute() or value.startswith("~/"):
                return path.name
    return value
