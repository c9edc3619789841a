"""What a run stored, read again by a later release, from another place or after it has moved."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import require
from majl_plugins.data.datasets import beside
from majl_plugins.models.model_file import FORMAT_VERSION as MODEL_VERSION
from majl_plugins.models.tensor_file import read_tensors
from majl_plugins.plugins.weights import NAMED_MODELS
from majl_plugins.storage.atomic import read_json
from majl_plugins.storage.versions import check_version
from majl_plugins.training.config.objects import change_texts
from majl_plugins.training.config.settings import Settings

# Version 2 added the inputs' fingerprints, what the user gave, and where the run was started.
# Version 3 added `began_in`, the version that a run was first recorded in.
FORMAT_VERSION = 3
RESOLVED = "hyperparams.yaml"
RECORD = "run.json"


def is_stored_recipe(path: Path) -> bool:
    """Whether this is the YAML file that a run wrote into its folder."""
    return path.name == RESOLVED and path.with_name(RECORD).exists()


def read_record(folder: Path) -> dict[str, Any] | None:
    """The folder's `run.json` in today's terms, if a run has begun there."""
    path = folder / RECORD
    if not os.path.lexists(path):
        return None
    record = read_json(path)
    problem = f"{path}: is not a run's record. Choose another --output_folder."
    require("format_version" in record, problem)
    check_version(path, record["format_version"], FORMAT_VERSION)
    require(isinstance(record.get("settings"), dict), f"{path}: damaged: it has no settings.")
    record.setdefault("began_in", record["format_version"])
    record["settings"] |= older_meanings(folder, record, record["settings"])
    return record


def is_earlier(record: Mapping[str, Any] | None) -> bool:
    """Whether the run began before version 3. It keeps that time's splits and starting models."""
    return record is not None and record["began_in"] < 3


def older_meanings(
    folder: Path, record: Mapping[str, Any], keys: Mapping[str, Any]
) -> dict[str, Any]:
    """Today's values for those of the `keys` that meant something else when the run began."""
    if not is_earlier(record):
        return {}
    separator, arguments = str(keys.get("separator")), keys.get("separator_args") or {}
    # Beside any but its own separator, `shipped` stood for the weights before it.
    halves = () if separator == "compact_stereo" else ("separator_from", "estimator_from")
    values: dict[str, Any] = {key: "karaoke" for key in halves if keys.get(key) == "shipped"}
    # The sample rate of a checkpoint that states none was guessed.
    may_be_guessed = separator.startswith("asteroid_") and keys.get("separator_from")
    for path in sorted(folder.glob("stage[0-9]/model.safetensors"))[:1] if may_be_guessed else ():
        stored = read_tensors(path, "model", MODEL_VERSION)[1]["model"]
        rate = stored.get("targets", [stored])[0]["separator_args"].get("sample_rate")
        values["separator_args"] = {"sample_rate": rate, **arguments}
    return values


def search_folders(folder: Path, document: Mapping[str, Any]) -> list[Path]:
    """Where the run in `folder` looked for files and modules, beginning with where it started."""
    if recorded := (read_record(folder) or {}).get("search_folders"):
        return [Path(name) for name in recorded]
    # An older run that has not moved shows this by its relative output folder.
    written, actual = Path(str(document.get("output_folder"))).parts, folder.resolve().parts
    start = len(actual) - len(written)
    return [Path(*actual[:start])] if start > 0 and actual[start:] == written else []


def move_outputs(document: Any, folder: str) -> None:
    """Point the output folder at `folder`, and so the files that loggers keep in it."""
    old = Path(str(document.get("output_folder")))

    def moved(text: str) -> str:
        return str(folder / Path(text).relative_to(old)) if Path(text).is_relative_to(old) else text

    change_texts([document.get("train_logger")], moved)
    document["output_folder"] = folder


def as_seen_from(start: Path, settings: Settings) -> Settings:
    """The settings, with each relative path that only exists from `start` made absolute."""

    def find(value: Any) -> Any:
        if isinstance(value, list):
            return [find(item) for item in value]
        if isinstance(value, dict):
            return value | {"folder": find(value["folder"])} if "folder" in value else value
        is_lost = isinstance(value, str) and value not in NAMED_MODELS and not Path(value).exists()
        return str(start / value) if is_lost and (start / value).exists() else value

    found = {key: find(value) for key, value in vars(settings).items() if settings.is_path(key)}
    del found["output_folder"]
    found["extra_datasets"] = {name: find(value) for name, value in settings.extra_datasets.items()}
    if settings.data_folder is None:
        found["data_folder"] = beside(settings.dataset, str(start / "data" / settings.dataset))
    return replace(settings, **found)
