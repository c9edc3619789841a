"""The one way to run a table of trainings: train what a plan's table lacks, then sum it up."""

import json
import logging
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.evaluation.tables import markdown_text
from majl_plugins.storage.atomic import read_json
from majl_plugins.tasks import POINTS_PER_DB
from majl_plugins.tools.study import measuring, results, summary
from majl_plugins.tools.study.plan import Choice, Plan, merged, read_plan, split_arm
from majl_plugins.tools.study.results import MAIN, FinishedRun, rows_in
from majl_plugins.tools.study.runs import Trial, run_trials
from majl_plugins.training.config import stored_runs
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.layers import read_files
from majl_plugins.training.config.objects import to_plain
from majl_plugins.training.run_folder.folder import MODEL
from majl_plugins.training.run_folder.resuming import changed_keys
from majl_plugins.training.start import dry_run

logger = logging.getLogger(__name__)

# Stands for the folder of the runs in a recorded path, so that a table holds on any machine.
_RUNS = "<runs>"


@dataclass(frozen=True)
class Study:
    """The plan in the file `path`, on a `recipe` with `overrides`, and the options of `majl study`.

    The plans that are `waiting` for it have a `best_of` that leads here.
    """

    path: Path
    recipe: str
    overrides: Mapping[str, Any]
    seeds: Sequence[int] = ()
    arms: Sequence[str] = ()
    records: Path | None = None
    jobs: int = 1
    overwrite: bool = False
    waiting: tuple[Path, ...] = ()
    _data: dict[str, str | None] = field(default_factory=dict, init=False)
    _notes: set[str] = field(default_factory=set, init=False)

    @cached_property
    def plan(self) -> Plan:
        """The file's content."""
        return read_plan(self.path)

    @cached_property
    def folder(self) -> Path:
        """Where its runs and figures go."""
        return load_hparams(self.recipe, self.overrides).folder / self.path.stem

    @property
    def table(self) -> Path:
        """The table of results."""
        return (self.records or self.folder.parent / "records") / self.path.stem / "results.csv"

    @cached_property
    def trials(self) -> list[Trial]:
        """For each seed, the arms that are asked for, in the plan's order."""
        refuse_unknown("arm", self.arms, self.plan.arms)
        arms = [arm for arm in self.plan.arms if arm in (self.arms or self.plan.arms)]
        seeds = dict.fromkeys(self.seeds or self.plan.seeds)
        return [self._trial(arm, seed) for seed in seeds for arm in arms]

    def run(self) -> str:
        """Train what the table lacks, write the summary and figures, and return the summary."""
        trials, publish = self.trials, partial(summary.publish, overwrite=self.overwrite)
        arms = list({trial.arm: 0 for trial in trials})
        self._warn_of_overruled_flags(arms)
        found = self._found(trials)
        if missing := [trial for trial in trials if trial.folder not in found]:
            self._check(missing)
            run_trials(_with_needs(missing), self.jobs, self._record)
            found |= self._found(missing)
        records = [found[trial.folder] for trial in trials]
        text = self._summary(records)
        publish(self.table.with_name("summary.md"), f"{text}\n".encode())
        publish(self.folder / "study.json", f"{json.dumps(rows_in(records), indent=2)}\n".encode())
        for arm in arms:
            if curves := _weight_curves([trial.folder for trial in trials if trial.arm == arm]):
                publish(self.folder / f"weights-{arm}.png", summary.draw_weights(curves))
        return text

    def _trial(self, arm: str, seed: int) -> Trial:
        """The command line lies over `shared`, and the arm over both."""
        with self._naming(arm):
            layers = self.plan.shared, self.overrides, self._changes(arm)
            directions, overrides = split_arm(merged(*layers))
            earlier = list(self.plan.arms)[: list(self.plan.arms).index(arm)]
            stages = [name.partition("/")[::2] for name in directions.copies]
            refuse_unknown("earlier arm", [name for name, _ in stages], earlier)
        recipe = directions.recipe or self.recipe
        if directions.recipe:
            # It lies beside the plan, beside the study's recipe, or in the package.
            places = self.path.parent / recipe, read_files(self.recipe)[-1][0].parent / recipe
            recipe = str(next(filter(Path.is_file, places), recipe))
        teacher = overrides.get("teacher")
        teachers = teacher if isinstance(teacher, list) else [teacher]
        named = [*teachers, *(name for name, _ in stages)]
        needs = {name: self._trial(name, seed) for name in earlier if name in named}
        if any(name in earlier for name in teachers):
            files = [str(needs[t].folder / MODEL) if t in earlier else t for t in teachers]
            overrides["teacher"] = files if isinstance(teacher, list) else files[0]
        copies = [needs[name].folder / stage for name, stage in stages]
        folder, last = self.folder / "runs" / f"{arm}-{seed}", directions.last_stage
        others = list(needs.values()), copies
        return Trial(arm, seed, recipe, overrides, folder, last, *others, self._is_earlier)

    @cached_property
    def _is_earlier(self) -> bool:
        """Whether an earlier release began it. All its runs then keep that release's splits."""
        runs = map(stored_runs.read_record, self.folder.glob("runs/*/"))
        has_first_version = any(self.table.parent.glob("[!.]*-[0-9]*.json"))
        in_table = any(record.earlier for record in results.read_table(self.table))
        return has_first_version or in_table or any(map(stored_runs.is_earlier, runs))

    @contextmanager
    def _naming(self, arm: str) -> Iterator[None]:
        try:
            yield
        except MajlError as error:
            raise MajlError(f"{self.path}, arm {arm}: {error}") from error

    def _changes(self, arm: str) -> dict[str, Any]:
        """The arm's own, over those of the arm that its `best_of` chooses."""
        own = self.plan.arms[arm]
        return merged(self._winners[arm][1] if arm in self._winners else {}, own)

    @cached_property
    def _winners(self) -> dict[str, tuple[str, dict[str, Any]]]:
        choices = {arm: split_arm(own)[0].best_of for arm, own in self.plan.arms.items()}
        return {arm: self._choose(choice) for arm, choice in choices.items() if choice}

    def _choose(self, choice: Choice) -> tuple[str, dict[str, Any]]:
        """By the measure that picks a stage's best epoch, as a mean over the other plan's seeds."""
        path, waiting = self.path.parent / choice.plan, (*self.waiting, self.path.resolve())
        require(path.resolve() not in waiting, f"best_of leads back to {path}.")
        other = replace(self, path=path, seeds=(), arms=choice.arms, waiting=waiting)
        is_fair = other.plan.split == "valid" and choice.arms
        require(is_fair, "best_of needs arms of a plan that is scored on validation data.")
        found, merits = other._found(other.trials), dict[str, list[float]]()
        for trial in other.trials:
            problem = f"run {path} first: {other.table} lacks {trial.folder.name}."
            require(trial.folder in found, problem)
            row = rows_in([found[trial.folder]])[-1]
            merit = row.get("sdr", 0) + row.get("oa", 0) / POINTS_PER_DB
            merits.setdefault(trial.arm, []).append(merit)
        best = max(choice.arms, key=lambda arm: float(np.mean(merits[arm])))
        return best, other._changes(best)

    def _warn_of_overruled_flags(self, arms: Sequence[str]) -> None:
        flags, overruled = self.overrides, dict[str, list[str]]()
        for arm, own in zip(arms, map(self._changes, arms), strict=True):
            asked, given = to_plain(merged(own, flags)), to_plain(merged(flags, own))
            for key in (key for key in flags if asked.get(key) != given.get(key)):
                overruled.setdefault(key, []).append(arm)
        for key, names in overruled.items():
            logger.warning("--%s gives way to what these arms set: %s.", key, ", ".join(names))

    def _data_here(self, trial: Trial) -> str | None:
        """The fingerprint of the arm's tracks. A finished table can be read without them."""
        if trial.arm not in self._data:
            self._data[trial.arm] = None
            with suppress(MajlError):
                corpus = trial.corpus()
                self._data[trial.arm] = corpus.fingerprint()
                self._notes.add(corpus.note)
        return self._data[trial.arm]

    def _found(self, trials: Sequence[Trial]) -> dict[Path, FinishedRun]:
        """The trials' records. Those from other tracks count only where they fill a whole seed."""
        for trial in trials:
            self._take_over_first_version(trial)
        table, sets = results.read_table(self.table), {MAIN, *self.plan.also_score}
        here, elsewhere = dict[Path, FinishedRun](), dict[Path, FinishedRun]()
        for trial in trials:
            for record in table:
                is_whole = sets <= {result.scored_on for result in record.results}
                if record.key[:3] == (trial.arm, trial.seed, self.plan.split):
                    self._refuse_other_settings(trial, record, self.table)
                    if is_whole:
                        home = here if record.data == self._data_here(trial) else elsewhere
                        home[trial.folder] = record
        for seed in {trial.seed for trial in trials}:
            runs = {trial.folder for trial in trials if trial.seed == seed}
            if runs <= elsewhere.keys() and not runs & here.keys():
                here |= {folder: elsewhere[folder] for folder in runs}
            elif runs & elsewhere.keys() - here.keys():
                logger.warning("Seed %d was begun on other tracks, so it starts again here.", seed)
        return here

    def _take_over_first_version(self, trial: Trial) -> None:
        """Add the run's JSON record to the table, once. The file stays."""
        path = self.table.with_name(f"{trial.folder.name}.json")
        if not path.exists():
            return
        record = results.read_first_version(path, trial.arm, trial.seed)
        if record.key in [other.key for other in results.read_table(self.table)]:
            return
        settings = dict(record.settings or {})
        self._refuse_other_settings(trial, record, path)
        arguments = settings["method_args"] or {}
        if settings["method"] == "dwhs_plus" and "doubt_from" not in arguments:
            logger.warning("%s: this run had doubt_from 0.15, the default of its time.", path)
        results.append(self.table, replace(record, settings=self._portable(trial, settings)))

    def _refuse_other_settings(self, trial: Trial, record: FinishedRun, path: Path) -> None:
        if record.settings is None:
            return
        text = json.dumps(record.settings).replace(_RUNS, self._runs_in_json)
        with self._naming(trial.arm):
            changed = changed_keys(json.loads(text), trial.recipe)
        require(
            not changed,
            f"{path}: records {trial.folder.name} with another {', '.join(changed)}. Choose "
            "another --records folder and --output_folder, or delete the record and its run.",
        )

    def _portable(self, trial: Trial, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Those that differ from the keys' defaults, with no path to this machine's runs."""
        keys = changed_keys({}, trial.recipe)
        text = json.dumps({key: settings[key] for key in keys if key in settings})
        return dict(json.loads(text.replace(self._runs_in_json, _RUNS)))

    @property
    def _runs_in_json(self) -> str:
        return json.dumps(str(self.folder / "runs"))[1:-1]

    def _check(self, trials: Sequence[Trial]) -> None:
        """A bad setting or a missing dataset stops the study before any run trains."""
        for arm, trial in {trial.arm: trial for trial in trials}.items():
            with self._naming(arm), (hparams := trial.recipe).offering_classes():
                dry_run(hparams.settings, hparams.options, trial.earlier)
                if self._data_here(trial) is None:
                    trial.corpus()
        with tempfile.TemporaryDirectory(prefix="majl-study-") as scratch:
            for name in self.plan.also_score:
                measuring.tracks_named(name, self.plan.split, trial, Path(scratch))

    def _record(self, trial: Trial) -> None:
        """Score a finished run and add it to the table, unless another process has done so."""
        settings, names = read_json(trial.folder / "run.json")["settings"], self.plan.also_score
        key = trial.arm, trial.seed, self.plan.split, settings["data"]
        for old in results.read_table(self.table):
            if old.key == key and {MAIN, *names} <= {row.scored_on for row in old.results}:
                return
        scores = measuring.measure(trial, self.plan.split, [MAIN, *names])
        record = FinishedRun(*key, self._portable(trial, settings), scores, trial.earlier)
        results.append(self.table, record)

    def _summary(self, records: Sequence[FinishedRun]) -> str:
        parts = [f"Seeds: {', '.join({str(record.seed): 0 for record in records})}."]
        parts += [f"`{arm}` takes the settings of `{x[0]}`." for arm, x in self._winners.items()]
        notes = []
        if any(record.settings is None for record in records):
            notes.append("the table lacks some runs' settings, so they are unchecked.")
        if self._is_earlier:
            notes.append("an earlier release began this study, whose default splits it keeps.")
        for data in {r.data: 0 for r in records if r.data and r.data != self._data[r.arm]}:
            notes.append(f"measured on tracks that may not be those here ({data}).")
        parts += [f"Note: {markdown_text(note)}" for note in (*notes, *sorted(self._notes)) if note]
        dataset = " and ".join({_dataset_of(trial): 0 for trial in self.trials})
        for name in (MAIN, *self.plan.also_score):
            title = dataset if name == MAIN else name
            title = title.replace("/", ", ") if "/" in name else f"{title}, {self.plan.split}"
            parts += summary.tables(rows_in(records, name), self.plan, title)
        return "\n\n".join(parts)


def _weight_curves(runs: Sequence[Path]) -> list[list[dict[str, float]]]:
    """The last stage's statistics over training, for those runs here that have cases."""
    stages = (max(run.glob("stage*/curve.json"), default=None) for run in runs)
    curves = [read_json(path, list) for path in stages if path]
    return [curve for curve in curves if any("case1_share" in point for point in curve)]


def _dataset_of(trial: Trial) -> str:
    settings = trial.recipe.settings
    split = settings.dataset_args.get("split")
    return f"{settings.dataset} (split {split})" if split else settings.dataset


def _with_needs(trials: Sequence[Trial]) -> list[Trial]:
    """Each after those that it needs. A teacher whose run is not here has to train again."""
    ordered = (item for trial in trials for item in (*_with_needs(trial.needs), trial))
    return list({trial.folder: trial for trial in ordered}.values())
