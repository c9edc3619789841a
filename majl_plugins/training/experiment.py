"""One run of a recipe: its folder, its tracks, and each stage from the new model to its test."""

import logging
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from majl_plugins.core.errors import MISMATCH_ADVICE, MajlError, require

try:
    import speechbrain  # noqa: F401
except ModuleNotFoundError:
    raise
except (ImportError, OSError, RuntimeError) as error:
    raise MajlError(f"SpeechBrain failed to import: {error}\n{MISMATCH_ADVICE}") from error

from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.evaluation.scoring import format_scores, held_out, score_dataset
from majl_plugins.evaluation.trained_tracks import training_marks
from majl_plugins.inference.task import task_of
from majl_plugins.models.model_file import load_model
from majl_plugins.nn.devices import explaining_memory, general_memory_advice
from majl_plugins.nn.model import Model
from majl_plugins.storage.atomic import move_into, read_json, scratch_folder
from majl_plugins.storage.record import remove_written
from majl_plugins.training import distributed, start
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config import stored_runs
from majl_plugins.training.config.hparams import Hparams, load_hparams
from majl_plugins.training.corpus import Corpus, gather_corpus
from majl_plugins.training.curriculum import Curriculum
from majl_plugins.training.monitor import Monitor
from majl_plugins.training.pictures import draw_curves, title
from majl_plugins.training.progress import EpochLoader, stage_budget
from majl_plugins.training.run_folder import folder as run_folder
from majl_plugins.training.run_folder import resuming
from majl_plugins.training.run_folder.folder import MODEL, write_own
from majl_plugins.training.run_folder.inputs import fingerprint_inputs
from majl_plugins.training.unused_keys import unused_key_warnings

logger = logging.getLogger(__name__)


def train(hparams: str | os.PathLike[str] | None = None, **overrides: Any) -> dict[str, Any]:
    """Run a recipe, or resume it.

    Args:
        hparams: A YAML file, or the name of a packaged one. A fine-tune with `model_from` needs
            none.
        **overrides: YAML keys and SpeechBrain's run options, which replace the file's.

    Returns:
        The content of `results.json`: each stage's test scores and its count of steps.
    """
    name = None if hparams is None else os.fspath(hparams)
    with Experiment(load_hparams(name, overrides)) as experiment:
        experiment.train()
        return experiment.finish()


class Experiment:
    """One run of a recipe; `run_recipe` makes it. `results` is the content of `results.json`.

    A step passes over what is done already, so the same script resumes a stopped run. It also
    passes over a stage that the run does not have, and first does what it depends on.

    Args:
        hparams: The loaded recipe. The run holds its output folder within a `with` block.
        in_study: A study's run leaves the test tracks to the study, and takes no larger budget.
        earlier: A new run joins a study that an earlier release began, and takes its splits.
    """

    def __init__(self, hparams: Hparams, *, in_study: bool = False, earlier: bool = False) -> None:
        self.folder = hparams.folder
        self.results: dict[str, Any] = {}
        self._hparams, self._in_study, self._is_earlier = hparams, in_study, earlier
        self._untested: dict[str, dict[str, int]] = {}
        self._ready_stage: str | None = None

    def __enter__(self) -> Self:
        """Take the folder and build the model, so that a bad setting shows before data is read."""
        reuse_freed_memory()
        distributed.join(self._hparams.options)
        with ExitStack() as stack:
            self._open_log = stack.enter_context(run_folder.occupy(self.folder))
            self._record = distributed.on_main(lambda: resuming.stored_run(self._hparams))
            if not self._record:
                self._refuse_test_only(self.folder)
            else:
                self._hparams = resuming.as_stored(self._hparams, self._record)
                self._is_earlier = stored_runs.is_earlier(self._record)
            hparams = self._hparams
            self._settings, self._options = hparams.settings, hparams.options
            if stored_runs.is_stored_recipe(hparams.request.path):
                began_at = hparams.request.search_folders[0]
                self._settings = stored_runs.as_seen_from(began_at, self._settings)
            stack.enter_context(hparams.offering_classes())
            stack.enter_context(explaining_memory(general_memory_advice))
            self._objective = start.dry_run(self._settings, self._options, self._is_earlier)
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._exit.__exit__(*error)

    def prepare(self) -> None:
        """Find the tracks, read each one once, and record the run in its folder."""
        if note := self._curriculum.corpus.note:
            self.results["note"] = note

    def train(self, stage: int | None = None) -> None:
        """Train up to the end of that stage, counted from 1, or else of the last one."""
        self.prepare()
        for name in self._curriculum.stages:
            is_wanted = stage is None or _number(name) <= stage
            if not is_wanted or name in self.results or name in self._untested:
                continue
            self.test()
            if self._is_complete(name):
                logger.info("%s is already complete.", title(name))
                scores = read_json(self.folder / name / "scores.json")
                if self._options.get("test_only"):
                    self._untested[name] = scores["training"]
                else:
                    self._report(name, scores, is_new=False)
            else:
                self._make_ready(name)
                self._untested[name] = self._fit(name)

    def pseudo_label(self) -> None:
        """Have Stage I's model, or the `teacher`, write the labels that Stage II's tracks lack."""
        self.train(stage=1)
        if "stage2" in self._curriculum.stages and not self._is_complete("stage2"):
            self.test()
            self._make_ready("stage2")

    def test(self) -> dict[str, Any]:
        """Score the newly trained stage on the test tracks, publish its model, return `results`."""
        while self._untested:
            stage, training = self._untested.popitem()
            corpus, dataset = self._curriculum.corpus, self._settings.dataset
            model = self._curriculum.placed(load_model(self.folder / stage / MODEL))
            others = {name: self._score(model, name, t) for name, t in corpus.other_tests.items()}
            scores = self._score(model, dataset, corpus.test)
            scores |= {"training": training, "other_test_sets": others}
            if scores["clips"]:
                monitor = Monitor(self._settings, self.folder / stage, task_of(model))
                monitor.log_test(scores["test"], training["steps"])
            write_own(self.folder, f"{stage}/scores.json", scores)
            self._report(stage, scores, is_new=True)
        return self.results

    def finish(self) -> dict[str, Any]:
        """Test what is untested, and draw the curves. `run_recipe` calls this itself."""
        self.test()
        if stages := [name for name in self._curriculum.stages if name in self.results]:
            units = task_of(self._objective.model).units
            curves = distributed.on_main(lambda: draw_curves(self.folder, stages, units))
            write_own(self.folder, "curves.png", curves)
            if self._curriculum.is_whole(stages[-1]):
                note = self._curriculum.corpus.note
                model = self.folder / MODEL
                logger.info("Wrote %s, with results.json and curves.png beside it. %s", model, note)
        return self.results

    def borrow(self, source: Path) -> None:
        """Copy another run's folder of a stage or of pseudo-labels, unless this run has its own."""
        if source.is_dir() and not (self.folder / source.name).exists():
            with (
                run_folder.recording_new(self.folder, f"{source.name}/**/*"),
                scratch_folder(self.folder / source.name) as staging,
            ):
                shutil.copytree(source, staging, dirs_exist_ok=True)
                move_into(staging, self.folder / source.name)

    @cached_property
    def _curriculum(self) -> Curriculum:
        """The first step that asks for it gathers the tracks, checks them and records the run."""
        settings = self._settings
        corpus = gather_corpus(settings, self._is_earlier)
        if self._objective.model.instruments and corpus.instruments and not settings.instruments:
            # A model for scores has an output for each instrument, which only the tracks tell.
            self._settings = replace(settings, instruments=corpus.instruments)
            self._objective = start.build_objective(self._settings)
        hparams, record, objective = self._hparams, self._record or {}, self._objective
        tracks, inputs = corpus.fingerprint(), fingerprint_inputs(self._settings, corpus)
        curriculum = self._curriculum_for(corpus)
        distributed.on_main(lambda: run_folder.refuse_users_files(self.folder, not record))
        check = partial(resuming.check_command, hparams, record, tracks, inputs, not self._in_study)
        has_grown = bool(record) and distributed.on_main(check)
        self._announce(curriculum)
        if not record:
            curriculum.check(objective.model)
            start.refuse_untrained(objective, self._settings, curriculum)

        def take_folder() -> None:
            if has_grown:
                last = list(curriculum.stages)[-1]
                remove_written(self.folder, ["results.json", f"{last}/scores.json"])
            began = record or ({"began_in": 2} if self._is_earlier else {})
            content = resuming.new_record(hparams, began, tracks, inputs)
            run_folder.record_run(self.folder, content, hparams.text, not record)
            self._open_log(self.folder)

        distributed.on_main(take_folder)
        is_debug = self._options.get("debug")
        return self._curriculum_for(corpus.shortened()) if is_debug else curriculum

    def _curriculum_for(self, corpus: Corpus) -> Curriculum:
        objective, model = self._objective, self._objective.model
        mono = AudioFormat(model.sample_rate, model.hop)
        audio = model.audio_format if objective.takes_channels else mono
        if task_of(model).validates_on_extras:
            corpus = replace(corpus, valid=[*corpus.valid, *corpus.other_valid], other_valid=())
        traits = audio, objective.stage_shares, objective.reads_stems
        return objective.curriculum(self._settings, self._options, corpus, *traits)

    def _announce(self, curriculum: Curriculum) -> None:
        settings, model = self._settings, self._objective.model
        logger.info("Output folder: %s", self.folder)
        if settings.tensorboard:
            logger.info("To watch it: tensorboard --logdir %s", self.folder / "tensorboard")
        curriculum.announce()
        if curriculum.audio != model.audio_format:
            heard = f"the separator trains on mono audio at {model.sample_rate} Hz"
            logger.warning("The objective does not set `takes_channels`, so %s.", heard)
        for warning in unused_key_warnings(self._hparams, model, curriculum.unused_keys()):
            logger.warning("Warning: %s", warning)

    def _is_complete(self, stage: str) -> bool:
        return distributed.on_main((self.folder / stage / "scores.json").exists)

    def _refuse_test_only(self, place: Path) -> None:
        problem = f"{place}: --test_only needs a stage that has finished training."
        require(not self._hparams.options.get("test_only"), problem)

    def _make_ready(self, stage: str) -> None:
        """Build the stage's model, unless the first one is still unused, and make its labels."""
        self._refuse_test_only(self.folder / stage)
        if stage == self._ready_stage:
            return
        goes_on = stage != "stage1" and not self._curriculum.restarts_each_stage
        if goes_on or self._ready_stage:
            del self._objective
            before = self.folder / f"stage{_number(stage) - 1}" / MODEL
            model = load_model(before) if goes_on else None
            self._objective = start.build_objective(self._settings, model, self._is_earlier)
        self._curriculum.before(stage, self._objective.model)
        self._ready_stage = stage

    def _fit(self, stage: str) -> dict[str, int]:
        """Train for what remains of the stage's budget, and return its counts of steps."""
        settings, options, curriculum = self._settings, self._options, self._curriculum
        objective, model = self._objective, self._objective.model
        tracks = curriculum.tracks(stage)
        model.trained_on |= distributed.on_main(lambda: training_marks(tracks))
        # A run that an earlier release began keeps them all, so that its epochs still compare.
        valid = curriculum.valid if self._is_earlier else held_out(model, curriculum.valid)
        examples, lengths = curriculum.training_set(stage, model)
        progress = stage_budget(settings, options, curriculum.stages[stage], lengths)
        data = f"{len(lengths)} tracks, {sum(lengths) / settings.sample_rate / 60:.1f} min"
        logger.info("%s: training on %s. Budget: %s.", title(stage), data, progress)
        objective.begin(_number(stage), examples)
        make_brain = settings.brain or JointBrain
        brain = make_brain(objective, progress, settings, options, self.folder / stage)
        batches = EpochLoader(examples, progress, settings, options)
        labelled = list(map(curriculum.with_labels, tracks))
        kept = brain.train_stage(batches, valid, labelled, curriculum.starts_trained(stage))
        if curriculum.is_whole(stage) and not options.get("debug"):
            brain.monitor.warn_if_unlearned(progress, kept)
        return {"steps": progress.counts.steps, "skipped_steps": progress.counts.skipped_steps}

    def _score(self, model: Model, dataset: str, tracks: Sequence[Track]) -> dict[str, Any]:
        """A score file's content, with the summary as `test` too."""
        settings, is_main = self._settings, dataset == self._settings.dataset
        found = score_dataset(
            model,
            [] if self._in_study else tracks,
            dataset=dataset,
            dataset_args=settings.dataset_args if is_main else {},
            targets=settings.targets,
            note=self._curriculum.corpus.note if is_main else "",
            deal=partial(distributed.deal, title="Testing"),
        )
        return {"test": found["summary"], **found}

    def _report(self, stage: str, scores: dict[str, Any], *, is_new: bool) -> None:
        results, units = self.results, task_of(self._objective.model).units
        results[stage] = scores["test"] | scores["training"] | _count_left_out(scores)
        if scores["clips"]:
            logger.info("%s test: %s", title(stage), format_scores(scores["test"], units))
        for name, other in scores["other_test_sets"].items():
            by_dataset = results.setdefault("other_test_sets", {}).setdefault(stage, {})
            by_dataset[name] = other["test"] | _count_left_out(other)
            if other["clips"]:
                described = format_scores(other["test"], units)
                logger.info("%s test on %s: %s", title(stage), name, described)
        # An old stage's model must not replace that of a later one, which may be training on.
        if is_new or stage == list(self._curriculum.stages)[-1]:
            if self._curriculum.is_whole(stage):
                write_own(self.folder, MODEL, (self.folder / stage / MODEL).read_bytes())
            write_own(self.folder, "results.json", results)


def _count_left_out(scores: dict[str, Any]) -> dict[str, int]:
    return {"trained_tracks_left_out": len(scores["trained"])} if scores.get("trained") else {}


def _number(stage: str) -> int:
    return int(stage.removeprefix("stage"))
