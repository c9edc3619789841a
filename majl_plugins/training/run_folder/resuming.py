"""Whether a command goes on with the run in its folder.

The rule: what the user set must agree with the run's record, and whatever was left to a default
keeps the value that the run began with. Only the budget may grow, and only a run that ran out of
memory may take smaller batches.
"""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import is_json
from majl_plugins.storage.authorship import record_written, written_by_majl
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import Hparams, value_at
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.config.objects import by_public_names, expand_home, to_plain
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import RESOLVED, read_record
from majl_plugins.training.run_folder import ownership
from majl_plugins.training.run_folder.folder import (
    START_AGAIN,
    may_lower_memory,
    read_history,
    write_record,
)
from majl_plugins.training.run_folder.inputs import Input, describe_changes

logger = logging.getLogger(__name__)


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
_SIZES = ("batch_size", "segment_seconds")
_MEMORY = {*_SIZES, "grad_accumulation_factor"}
_SUBJECT = ("dataset", "separator", "estimator", "network", "objective")
_EMPTY: tuple[object, ...] = (None, {})
_ABSENT = object()


def settings_to_keep(hparams: Hparams) -> dict[str, Any]:
    """The recorded values of the defaults that have changed since the folder's run began."""
    folder = Path(hparams.settings.output_folder)
    record = read_record(folder)
    if record is None or record["settings"].get("debug") or hparams.run_options.get("debug"):
        return {}
    stored = _stored_settings(record, hparams)
    changed = [key for key in _differing(stored, _identity(hparams)) if not _is_given(hparams, key)]
    if not changed or not _is_same_request(hparams, record, changed):
        return {}
    return {key: stored.get(key) for key in changed}


def changed_keys(record: Mapping[str, Any], hparams: Hparams, tracks: str) -> list[str]:
    """Where a record's `settings` differ from these, on tracks with that fingerprint."""
    return _differing(_stored_settings(record, hparams), _identity(hparams) | {"data": tracks})


class Claim:
    """A command's claim on its folder. The first process checks it, and later takes it."""

    def __init__(
        self, hparams: Hparams, tracks: str, inputs: Mapping[str, Input], may_extend: bool
    ) -> None:
        self._hparams, self._inputs = hparams, inputs
        self._folder = Path(hparams.settings.output_folder)
        self._settings: dict[str, Any] = _identity(hparams) | {"data": tracks}
        self._record: dict[str, Any] | None = None
        self._may_extend, self._replaces, self._extends = may_extend, False, False
        self._lowered: list[str] = []
        self._own: set[str] = set()

    def check(self) -> None:
        """Raise if the folder holds another run, or files that this one would replace."""
        folder = self._folder
        self._record = read_record(folder)
        if self._record is None:
            if self._hparams.run_options.get("test_only"):
                raise MajlError(f"{folder}: --test_only needs a stage that has finished training.")
            ownership.refuse_unknown_outputs(folder)
            return
        self._compare(self._record)
        self._own = ownership.own_files(folder)
        ownership.refuse_to_lose(folder, self._own, starts_anew=self._replaces)

    def _compare(self, record: dict[str, Any]) -> None:
        hparams, inputs = self._hparams, self._inputs
        stored, is_test = _stored_settings(record, hparams), hparams.run_options.get("test_only")
        differing = _differing(stored, self._settings)
        changes = describe_changes(record["inputs"], inputs) if "inputs" in record else ""
        if stored["debug"] and (differing or changes) and not is_test:
            self._replaces = True
            return
        if self._may_extend and not is_test:
            self._lowered = self._lowered_for_memory(stored, differing)
            differing = [key for key in differing if key not in self._lowered]
            self._extends = self._is_larger_budget(stored, differing)
        if differing and not self._extends:
            listing = (f"{k} was {stored.get(k)!r}, now {self._settings[k]!r}" for k in differing)
            detail = f"; changed: {changes}" if changes and "data" in differing else ""
            raise MajlError(
                f"{self._folder}: holds a run with other settings: {'; '.join(listing)}{detail}. "
                f"{START_AGAIN} Its own settings are in {RESOLVED} there."
            )
        if changes and not is_test:
            raise MajlError(
                f"{self._folder}: holds a run that was made from other data. Changed since: "
                f"{changes}. {START_AGAIN}"
            )
        if changes:
            logger.warning("Changed since the model was trained: %s.", changes)

    def take(self, last_stage: str) -> None:
        """Record the run. A larger budget reopens its last stage."""
        hparams, folder, record = self._hparams, self._folder, self._record or {}
        if self._replaces:
            logger.info("Replacing the outputs of the --debug run in this folder.")
            ownership.remove(folder, self._own)
            record = {}
        elif record and not written_by_majl(folder):
            record_written(folder, self._own | self._older_recipe())
        if self._extends:
            logger.info("The budget has changed, so the run goes on from its last step.")
            ownership.remove(folder, ["results.json", f"{last_stage}/scores.json"])
        for key in self._lowered:
            old, now = _stored_settings(record, hparams)[key], self._settings[key]
            logger.info("The run goes on with %s %s in place of %s.", key, now, old)
        if record and "inputs" not in record:
            logger.warning(
                "This run is from a release that kept no fingerprints of its data. It is taken "
                "to be unchanged, and is checked from now on."
            )
        new: dict[str, Any] = {
            "settings": self._settings,
            "search_folders": [str(path) for path in hparams.search_folders],
        }
        if not hparams.is_a_runs_file:
            first_request = None if self._lowered else record.get("request")
            new["request"] = first_request or _request(hparams)
        digests = {name: item.digest for name, item in self._inputs.items()}
        write_record(folder, {"inputs": digests} | record | new)
        self._write_recipe()

    def _write_recipe(self) -> None:
        """One that the user has edited stays, and may well be the recipe that is running."""
        path, text = self._folder / RESOLVED, self._hparams.text.encode()
        if not os.path.lexists(path) or written_by_majl(self._folder, [RESOLVED]):
            with ownership.replacing(self._folder, RESOLVED) as staged:
                staged.write_bytes(text)
        elif not (path.is_file() and path.read_bytes() == text):
            logger.warning(
                "Warning: %s may have been edited, so it is left as it is. Delete it, and the "
                "next start writes the run's settings there.",
                path,
            )

    def _older_recipe(self) -> set[str]:
        """That of a run without a ledger, if the new one lacks only values that may change."""
        path = self._folder / RESOLVED
        if path.is_symlink() or not path.is_file():
            return set()
        lost = set(path.read_text("utf-8", "replace").splitlines())
        lost -= set(self._hparams.text.splitlines())
        keys = {"#" if "#" in line else line.partition(":")[0] for line in lost}
        return {RESOLVED} if keys <= _BUDGET | _MEMORY | _FREE else set()

    def _lowered_for_memory(self, stored: Mapping[str, Any], differing: list[str]) -> list[str]:
        """The keys that make a batch smaller, and the accumulation that makes up for them."""
        sizes = [key for key in _SIZES if key in differing]
        is_smaller = bool(sizes) and all(self._settings[key] < stored[key] for key in sizes)
        if not (is_smaller and may_lower_memory(self._folder)):
            return []
        return [key for key in differing if key in _MEMORY]

    def _is_larger_budget(self, stored: Mapping[str, Any], differing: list[str]) -> bool:
        """No limit may fall, or lie behind the run. Leaving a flag out asks for nothing."""
        stages = sorted(self._folder.glob("stage[0-9]/history.json"))
        steps_done = read_history(stages[-1].parent)[-1]["steps"] if stages else 0

        def has_grown(key: str) -> bool:
            old, new = stored[key], self._settings[key]
            return new is None or new > (old or (steps_done if key in _STEP_LIMITS else 0))

        return bool(differing) and all(
            key in _BUDGET and key in self._hparams.given and has_grown(key) for key in differing
        )


def _identity(hparams: Hparams) -> dict[str, Any]:
    """What must stay the same for a run to count as resumed."""
    own = {key: hparams.plain[key] for key in hparams.own}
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


def _stored_settings(record: Mapping[str, Any], hparams: Hparams) -> dict[str, Any]:
    """A run that is older than a key did what the key's default does."""
    return _flatten(type(hparams.settings)(), {}, {}) | dict(record["settings"])


def _differing(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    stored, now = expand_home(json.loads(by_public_names(json.dumps([stored, now]))))
    pairs = ((key, stored.get(key), value) for key, value in now.items())
    return [key for key, old, new in pairs if old != new and not (old in _EMPTY and new in _EMPTY)]


def _is_given(hparams: Hparams, key: str) -> bool:
    is_covered = key in hparams.given or key.partition(".")[0] in hparams.given
    return is_covered and value_at(hparams.plain, key, _ABSENT) is not _ABSENT


def _request(hparams: Hparams) -> dict[str, Any]:
    given = {k: value for k, value in hparams.given.items() if k.partition(".")[0] not in _FREE}
    return dict(json.loads(json.dumps({"recipe": hparams.recipe, "given": given})))


def _is_same_request(hparams: Hparams, record: Mapping[str, Any], changed: list[str]) -> bool:
    """Whether the user asks for what began the run, so that only defaults explain `changed`."""
    if hparams.is_a_runs_file:
        return all(value_at(hparams.plain, key, _ABSENT) is _ABSENT for key in changed)
    now = _request(hparams)
    adjustable = _BUDGET | _MEMORY
    asked = {key: value for key, value in now["given"].items() if key not in adjustable}
    if "request" in record:
        recipe, given = record["request"]["recipe"], record["request"]["given"]
        before = {k: value for k, value in given.items() if k not in adjustable or k in changed}
        return (recipe, before) == (now["recipe"], asked)
    # An older record does not tell what was given, so another model or dataset is another run.
    path = Path(hparams.settings.output_folder, RESOLVED)
    if not path.exists() or any(key in _SUBJECT for key in changed):
        return False
    written = to_plain(read_mapping(path))
    return all(value_at(written, key) == value for key, value in asked.items())
