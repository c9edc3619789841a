"""`majl study --plan`: the arms that a file names, resumed from their records."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.storage.atomic import write_bytes, write_json
from majl_plugins.tasks import POINTS_PER_DB
from majl_plugins.tools.study import figures, measuring
from majl_plugins.tools.study.plan import Plan
from majl_plugins.tools.study.plan_file import Choice, PlanFile, merged, read_plan
from majl_plugins.tools.study.records import MAIN, Records, rows_in
from majl_plugins.tools.study.runs import Trial, run_trials
from majl_plugins.tools.study.statistics import Row, format_table, paired_gain, summarise_methods
from majl_plugins.training.config.settings import checked
from majl_plugins.training.corpus import gather_corpus
from majl_plugins.training.recipe import dry_run


@dataclass(frozen=True)
class PlannedStudy:
    """The plan at `path`, on the recipe of `base`. Each plan has a folder of records in `home`.

    `waiting` are the plans whose `best_of` led to this one.
    """

    base: Plan
    path: Path
    home: Path
    waiting: tuple[Path, ...] = ()

    def run(self, seeds: Sequence[int] | None, jobs: int) -> str:
        """Train what has no record, and sum the records up as Markdown."""
        trials = self._trials(list(self._arms), seeds or self._file.seeds)
        missing = [trial for trial in trials if not self._records.path(trial).exists()]
        found = {t.folder: self._records.read(t) for t in trials if t not in missing}
        if missing:
            self._check(missing)
            run_trials(missing, jobs, self._records.write)
        records = [found.get(trial.folder) or self._records.read(trial) for trial in trials]

        write_json(self._folder / "study.json", rows_in(records))
        for arm in self._arms:
            curves = [r["curve"] for t, r in zip(trials, records, strict=True) if t.arm == arm]
            if all(curves):
                figures.draw_weights(curves, self._folder / f"weights-{arm}.png")
        parts = [f"Seeds: {', '.join(map(str, seeds or self._file.seeds))}."]
        parts += [
            f"`{arm}` takes the settings of `{best}`." for arm, (best, _) in self._chosen.items()
        ]
        for name in (MAIN, *self._file.also_score):
            parts += self._tables(
                self.base.settings.dataset if name == MAIN else name, rows_in(records, name)
            )
        summary = "\n\n".join(parts)
        write_bytes(self._records.folder / "summary.md", f"{summary}\n".encode())
        return summary

    @cached_property
    def _file(self) -> PlanFile:
        return read_plan(self.path)

    @property
    def _folder(self) -> Path:
        return self.base.folder / self.path.stem

    @property
    def _records(self) -> Records:
        return Records(self.home / self.path.stem, self._file.split, self._file.also_score)

    @cached_property
    def _chosen(self) -> dict[str, tuple[str, Mapping[str, Any]]]:
        """For each arm with a `best_of`, the winner's name and overrides."""
        chosen = {}
        for arm, changes in self._file.arms.items():
            if "best_of" in changes:
                try:
                    chosen[arm] = self._choose(checked(Choice, changes["best_of"], "best_of"))
                except MajlError as error:
                    raise MajlError(f"{self.path}, arm {arm}: {error}") from error
        return chosen

    @cached_property
    def _arms(self) -> dict[str, dict[str, Any]]:
        return {
            arm: merged(
                self._chosen[arm][1] if arm in self._chosen else {},
                {key: value for key, value in changes.items() if key != "best_of"},
            )
            for arm, changes in self._file.arms.items()
        }

    def _choose(self, choice: Choice) -> tuple[str, Mapping[str, Any]]:
        """By the measure that picks a stage's best epoch, as a mean over the other plan's seeds."""
        waiting = (*self.waiting, self.path.resolve())
        other = replace(self, path=self.path.parent / choice.plan, waiting=waiting)
        if other.path.resolve() in waiting:
            raise MajlError(f"best_of leads back to {other.path}.")
        if other._file.split != "valid" or not choice.arms:
            raise MajlError("best_of needs arms of a plan that is scored on validation data.")
        refuse_unknown("arm", choice.arms, other._file.arms)

        def merit(trial: Trial) -> float:
            if not other._records.path(trial).exists():
                raise MajlError(f"run {other.path} first: {other._records.path(trial)} is missing.")
            row = rows_in([other._records.read(trial)])[-1]
            return float(row.get("sdr", 0) + row.get("oa", 0) / POINTS_PER_DB)

        merits = [list(map(merit, other._trials([arm], other._file.seeds))) for arm in choice.arms]
        best = choice.arms[int(np.mean(merits, 1).argmax())]
        return best, other._arms[best]

    def _trials(self, arms: Sequence[str], seeds: Sequence[int]) -> list[Trial]:
        """The command line overrides `shared`, and an arm overrides both."""
        shared = merged(self._file.shared, self.base.overrides)
        return [
            replace(
                self.base.trial(arm, seed, merged(shared, self._arms[arm])),
                folder=self._folder / "runs" / f"{arm}-{seed}",
            )
            for seed in dict.fromkeys(seeds)
            for arm in arms
        ]

    def _check(self, trials: Sequence[Trial]) -> None:
        """A bad setting or a missing dataset stops the plan before any run trains."""
        for arm, trial in {trial.arm: trial for trial in trials}.items():
            try:
                dry_run(settings := measuring.settings_of(trial))
                gather_corpus(settings)
            except MajlError as error:
                raise MajlError(f"{self.path}, arm {arm}: {error}") from error
        with tempfile.TemporaryDirectory(prefix="majl-study-") as scratch:
            for name in self._file.also_score:
                self._records.tracks(name, settings, Path(scratch))

    def _tables(self, name: str, rows: Sequence[Row]) -> list[str]:
        means, title = summarise_methods(rows), f"{name}, {self._file.split}"
        tables = [format_table(means, f"{title}: mean ± deviation", signed=False)]
        gains: dict[str, Any] = {}
        for baseline, others in self._file.gains_over.items():
            refuse_unknown(f"row in {self.path}'s gains_over:", [baseline, *others], means)
            gains |= {f"{arm} over {baseline}": paired_gain(rows, arm, baseline) for arm in others}
        if gains:
            tables.append(format_table(gains, f"{title}: paired gain [95% interval]", signed=True))
        return tables
