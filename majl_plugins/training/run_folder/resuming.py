"""Whether a command goes on with the run in its folder.

A run goes on from the settings in its record. A command may repeat what began the run, raise its
budget, or take smaller batches after it ran out of memory. Any other command is refused.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict
from os.path import expanduser
from typing import Any

from majl_plugins.core.errors import MajlError, require
from majl_plugins.storage.atomic import is_json
from majl_plugins.training.config import run_options, stored_runs
from majl_plugins.training.config.hparams import Hparams, value_at
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.config.objects import by_public_names, change_texts, to_plain
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import RECORD, RESOLVED, is_stored_recipe
from majl_plugins.training.run_folder import folder as run_folder
from majl_plugins.training.run_folder.inputs import Input, describe_changes

logger = logging.getLogger(__name__)

_START_AGAIN = "Choose another --output_folder, or delete this one to start again."
_BINDING_OPTIONS = {
    *("debug", "grad_accumulation_factor", "max_grad_norm", "optimizer_step_limit"),
    "remove_vector_weight_decay",
}
# A run may go on under other values of these: they say where and how fast, not what.
_FREE = (run_options.NAMES - _BINDING_OPTIONS) | {
    *("output_folder", "data_folder", "musdb18_folder", "mir_st500_folder"),
    *("num_workers", "recompute_activations", "train_logger", "tensorboard"),
}
# These may hold objects, so they are compared as they were written.
_FREE_FORM = (
    *("opt_class", "lr_schedule", "objective_args"),
    *("dataset_args", "extra_datasets", "brain"),
)
_STEP_LIMITS = ("max_steps", "optimizer_step_limit")
_BUDGET = {*_STEP_LIMITS, "max_minutes", "number_of_epochs", "early_stopping_patience"}
_SIZES = {"batch_size", "segment_seconds"}
_MEMORY = {*_SIZES, "grad_accumulation_factor"}
_SUBJECT = {"dataset", "separator", "estimator", "network", "objective"}
_EMPTY: tuple[object, ...] = (None, {})


def stored_run(hparams: Hparams) -> dict[str, Any] | None:
    """The record of the run that this command goes on with. A debug run is only tested again."""
    record, is_test = stored_runs.read_record(hparams.folder), hparams.run_options.get("test_only")
    return None if record is None or (record["settings"].get("debug") and not is_test) else record


def as_stored(hparams: Hparams, record: Mapping[str, Any]) -> Hparams:
    """The recipe with the recorded values of all defaults that have changed since the run began."""
    if older := stored_runs.older_meanings(hparams.folder, record, hparams.plain):
        hparams = hparams.with_values(older)
    stored, request = _stored_settings(record["settings"], hparams), hparams.request
    changed = _differing(stored, _identity(hparams))
    if is_stored_recipe(request.path):
        kept = [key for key in changed if value_at(hparams.plain, key, ...) is ...]
    else:
        kept = [key for key in changed if not {key, key.partition(".")[0]} & request.given.keys()]
        kept = kept if _is_same_request(hparams, record, kept) else []
    if not kept:
        return hparams
    logger.warning(
        "Warning: defaults have changed since the run began, and it keeps its own: %s. "
        "To train with the new ones, choose another --output_folder.",
        ", ".join(f"{key} {stored.get(key)!r}" for key in kept),
    )
    return hparams.with_values({key: stored.get(key) for key in kept})


def changed_keys(recorded: Mapping[str, Any], hparams: Hparams) -> list[str]:
    """Where a record's `settings` differ from these."""
    return _differing(_stored_settings(recorded, hparams), _identity(hparams))


def check_command(
    hparams: Hparams,
    record: Mapping[str, Any],
    tracks: str,
    inputs: Mapping[str, Input],
    may_extend: bool,
) -> bool:
    """Raise if the command asks for another run. Else return whether it raises the budget."""
    folder, is_test = hparams.folder, hparams.run_options.get("test_only")
    stored = _stored_settings(record["settings"], hparams)
    now = _identity(hparams) | {"data": tracks}
    differing = _differing(stored, now)
    # This release may read an untouched file otherwise than the one that took its digest.
    is_older = record["format_version"] < stored_runs.FORMAT_VERSION
    read_at = (folder / RECORD).stat().st_mtime if is_older else 0
    changes = describe_changes(record["inputs"], inputs, read_at) if "inputs" in record else ""
    allowed = _adjustable(hparams, stored, now) if may_extend and not is_test else set()
    if refused := [key for key in differing if key not in allowed]:
        listing = "; ".join(f"{key} was {stored.get(key)!r}, now {now[key]!r}" for key in refused)
        detail = f"; changed: {changes}" if changes and "data" in refused else ""
        raise MajlError(
            f"{folder}: holds a run with other settings: {listing}{detail}. "
            f"{_START_AGAIN} Its own settings are in {RESOLVED} there."
        )
    if changes:
        problem = f"{folder}: holds a run that was made from other data. Changed since: {changes}."
        require(is_test, f"{problem} {_START_AGAIN}")
        logger.warning("Changed since the model was trained: %s.", changes)
    for key in differing:
        logger.info("The run goes on with %s %s in place of %s.", key, now[key], stored[key])
    return not _BUDGET.isdisjoint(differing)


def new_record(
    hparams: Hparams, old: Mapping[str, Any], tracks: str, inputs: Mapping[str, Input]
) -> dict[str, Any]:
    """What `run.json` is to hold. `old` is empty for a new run."""
    record = {"began_in": stored_runs.FORMAT_VERSION, **old}
    record["format_version"] = stored_runs.FORMAT_VERSION
    record["settings"] = _identity(hparams) | {"data": tracks}
    record["search_folders"] = [str(path) for path in hparams.request.search_folders]
    if not (hparams.run_options.get("test_only") and "inputs" in old):
        record["inputs"] = {name: item.digest for name, item in inputs.items()}
    if not is_stored_recipe(hparams.request.path):
        given = _binding(hparams.request.given)
        record["request"] = {"recipe": hparams.request.recipe, "given": given}
    return record


def _adjustable(hparams: Hparams, stored: Mapping[str, Any], now: Mapping[str, Any]) -> set[str]:
    """The limits that have grown, and the keys for smaller batches if memory ran out."""
    folder, request = hparams.folder, hparams.request
    stages = sorted(folder.glob("stage[0-9]/history.json"))
    steps_done = run_folder.read_history(stages[-1].parent)[-1]["steps"] if stages else 0
    # No limit may lie behind the run, and leaving a flag out asks for nothing.
    allowed = {
        key
        for key in (_BUDGET if is_stored_recipe(request.path) else _BUDGET & request.given.keys())
        if now[key] is None or now[key] > (stored[key] or steps_done * (key in _STEP_LIMITS))
    }
    is_smaller = [now[key] < stored[key] for key in _SIZES if now[key] != stored[key]]
    if is_smaller and all(is_smaller) and run_folder.may_lower_memory(folder):
        allowed |= _MEMORY
    return allowed


def _identity(hparams: Hparams) -> dict[str, Any]:
    """What must stay the same for a run to count as resumed."""
    own = {key: hparams.plain[key] for key in hparams.own_keys}
    return _flatten(hparams.settings, hparams.plain, hparams.run_options) | own


def _flatten(
    settings: Settings, plain: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    values = {key: value for key, value in sorted(vars(settings).items()) if key not in _FREE}
    for key in values.keys() - Settings.key_names():
        if key.endswith("_args") or not is_json(values[key]):
            values[key] = plain.get(key)
    values |= {key: plain.get(key) for key in _FREE_FORM} | {"sampling": asdict(settings.sampling)}
    augmentation = asdict(values.pop("augmentation"))
    values |= {f"augmentation.{key}": value for key, value in augmentation.items()}
    options = {"grad_accumulation_factor": 1, **options}
    values |= {key: options.get(key) or None for key in sorted(_BINDING_OPTIONS)}
    return dict(json.loads(json.dumps(values, default=repr)))


def _stored_settings(recorded: Mapping[str, Any], hparams: Hparams) -> dict[str, Any]:
    """A run that is older than a key did what the key's default does."""
    return _flatten(type(hparams.settings)(), {}, {}) | dict(recorded)


def _differing(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    stored, now = change_texts(json.loads(by_public_names(json.dumps([stored, now]))), expanduser)
    pairs = ((key, stored.get(key), value) for key, value in now.items())
    return [key for key, old, new in pairs if old != new and not (old in _EMPTY and new in _EMPTY)]


def _binding(given: Mapping[str, Any], free: set[str] = _FREE) -> dict[str, Any]:
    named = {key: value for key, value in given.items() if value or not key.endswith("_from")}
    return {key: value for key, value in named.items() if key.partition(".")[0] not in free}


def _is_same_request(hparams: Hparams, record: Mapping[str, Any], changed: list[str]) -> bool:
    """Whether the user asks for what began the run, so that only defaults explain `changed`."""
    free = _FREE | (_BUDGET | _MEMORY) - set(changed)
    asked = _binding(hparams.request.given, free)
    if began := record.get("request"):
        return (began["recipe"], _binding(began["given"], free)) == (hparams.request.recipe, asked)
    # The oldest records do not tell what was given, so another model or dataset is another run.
    path = hparams.folder / RESOLVED
    if not path.exists() or _SUBJECT & set(changed):
        return False
    written = to_plain(read_mapping(path))
    return all(value_at(written, key) == value for key, value in asked.items())
