"""Which runs a study makes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.tools.study.runs import Trial
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.stages import MODEL

PARTS = ("methods", "few_labels", "wrong_labels", "thresholds")
THRESHOLDS = (0.5, 0.6, 0.7, 0.8, 0.9)
FEW_LABELS = "few_labels"
WRONG_LABELS = "wrong_labels_"
_METHODS = ("pipeline", "naive", "dwhs")
_LABELLED_SINGERS, _CORRUPTED_SHARE = 3, 0.2


def check_arm_name(name: object, path: Path) -> None:
    """It becomes part of a folder's name."""
    if not isinstance(name, str) or not name.replace("-", "_").isidentifier():
        raise MajlError(f"{path}: the name {name!r} must be letters, digits and _.")


@dataclass(frozen=True)
class Plan:
    """A YAML file with the user's `overrides`, and the `settings` that they give."""

    hparams: str
    overrides: Mapping[str, Any]
    settings: Settings
    seeds: Sequence[int]

    @property
    def folder(self) -> Path:
        """The study's output folder."""
        return Path(self.settings.output_folder)

    @property
    def methods(self) -> list[str]:
        """The paper's three, and the recipe's own if it is another."""
        return list(dict.fromkeys([*_METHODS, self.settings.method]))

    def main_trials(self, parts: Iterable[str]) -> list[Trial]:
        """The arms that are scored on the test data, seed after seed."""
        refuse_unknown("part", parts, PARTS)
        arms: dict[str, dict[str, Any]] = {}
        if "methods" in parts or "wrong_labels" in parts:
            arms |= {method: {"method": method} for method in self.methods}
        if "few_labels" in parts:
            arms[FEW_LABELS] = self._few_labels
        if "wrong_labels" in parts:
            share = self.settings.corrupted_share or _CORRUPTED_SHARE
            for method in self.methods[1:]:
                arms[WRONG_LABELS + method] = {"method": method, "corrupted_share": share}
        return [self.trial(arm, seed, arms[arm]) for seed in self.seeds for arm in arms]

    def threshold_trials(self) -> dict[float, Trial]:
        """Stage II at each threshold, the recipe's own first, from the first seed's Stage I."""
        own, seed = self.settings.confidence_threshold, self.seeds[0]
        others = {
            value: self.trial(
                f"threshold_{value}", seed, self._few_labels | {"confidence_threshold": value}
            )
            for value in THRESHOLDS
            if value != own
        }
        return {own: self.trial(FEW_LABELS, seed, self._few_labels), **others}

    def variant_trials(self, path: Path) -> list[Trial]:
        """A YAML file maps names to overrides. A `teacher` may name an earlier variant."""
        variants = read_mapping(path)
        if not variants or not all(isinstance(changes, Mapping) for changes in variants.values()):
            raise MajlError(
                f"{path}: expected lines such as `warm: {{method_args: {{warmup: 0.5}}}}`."
            )
        trials: dict[tuple[str, int], Trial] = {}
        for seed in self.seeds:
            for name, changes in variants.items():
                check_arm_name(name, path)
                if teacher := trials.get((str(changes.get("teacher")), seed)):
                    changes = {**changes, "teacher": str(teacher.folder / MODEL)}
                trials[name, seed] = self.trial(name, seed, changes)
        return list(trials.values())

    @property
    def _few_labels(self) -> dict[str, Any]:
        return {"labelled_singers": self.settings.labelled_singers or _LABELLED_SINGERS}

    def trial(self, arm: str, seed: int, changes: Mapping[str, Any]) -> Trial:
        """One run, with `changes` on top of the user's overrides."""
        overrides = {**self.overrides, "labelled_singers": None, "corrupted_share": 0.0}
        if changes.get("method", self.settings.method) != self.settings.method:
            # One method's arguments mean nothing to another.
            overrides["method_args"] = None
        folder = self.folder / "runs" / f"{arm}-{seed}"
        return Trial(arm, seed, self.hparams, overrides | dict(changes), folder)
