"""A run: its stages in order, each trained within its budget by the one Brain, and tested."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from torch.utils.data import Dataset

from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.data.sampling import TrackWriter, TrainingData
from majl_plugins.evaluation.scoring import format_scores, score_track, summarise
from majl_plugins.inference.task import task_of
from majl_plugins.models.model_file import load_model
from majl_plugins.models.pretrained import has_trained_start
from majl_plugins.nn.model import Model
from majl_plugins.training import distributed
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.contracts import Objective
from majl_plugins.training.corpus import Corpus
from majl_plugins.training.monitor import Monitor
from majl_plugins.training.progress import EpochLoader, Progress
from majl_plugins.training.run_folder.folder import SCRATCH
from majl_plugins.training.run_folder.ownership import MODEL as MODEL
from majl_plugins.training.run_folder.ownership import write_own_json
from majl_plugins.training.start import ObjectiveTraits, build_objective

logger = logging.getLogger(__name__)


# Without scores to go by, no model has learned in fewer steps.
_FEW_STEPS = 100

TrainingSet = tuple[Dataset[Any], Sequence[int]]
AnyModel = TypeVar("AnyModel", bound=Model)
_TITLES = {"stage1": "Stage I", "stage2": "Stage II", "stage3": "Stage III"}


def stage_budget(
    settings: Settings, options: Mapping[str, Any], share: float, lengths: Sequence[int]
) -> Progress:
    """For a stage with that `share` of the minutes, on tracks of those lengths in samples."""
    if options.get("debug"):
        per_epoch, epochs = _debug_budget(options)
        return Progress(per_epoch * epochs, None, per_epoch)
    seconds = settings.max_minutes and 60 * settings.max_minutes * share
    segments = sum(samples // settings.hop + 1 for samples in lengths) / settings.segment_frames
    per_step = settings.batch_size * options["grad_accumulation_factor"] * distributed.world_size()
    per_epoch = settings.steps_per_epoch or math.ceil(segments / per_step)
    steps = _step_limit(settings, options)
    if steps is None and seconds is None:
        steps = settings.number_of_epochs * per_epoch
    return Progress(steps, seconds, per_epoch)


def describe_budget(settings: Settings, options: Mapping[str, Any], stages: int) -> str:
    """The budget in words, for a run of that many stages."""
    each = f" in each of {stages} stages" if stages > 1 else ""
    if options.get("debug"):
        return f"{math.prod(_debug_budget(options))} steps{each}, for --debug."
    limits = []
    if steps := _step_limit(settings, options):
        limits.append(f"{steps} steps{each}")
    if settings.max_minutes:
        in_all = " in all" if stages > 1 else ""
        limits.append(f"{settings.max_minutes:g} minutes of training{in_all}")
    length = f" of {settings.steps_per_epoch} steps" if settings.steps_per_epoch else ""
    limits = limits or [f"{settings.number_of_epochs} epochs{length}{each}"]
    if patience := settings.early_stopping_patience:
        limits.append(f"{patience} epochs without a better validation score")
    return " or ".join(limits) + (", whichever ends first." if len(limits) > 1 else ".")


def warn_if_unlearned(stage: str, progress: Progress, low_scores: str) -> None:
    """After a stage. `low_scores` lists those of its kept model that are near chance."""
    counts = progress.counts
    is_unscored = not counts.history[-1]["valid"]
    if not low_scores and not (is_unscored and counts.steps < _FEW_STEPS):
        return
    if progress.has_stopped_early:
        advice = "Raise early_stopping_patience"
    elif progress.max_steps and counts.steps >= progress.max_steps:
        advice = "Raise the budget"
    else:
        pace = counts.seconds / counts.steps
        advice = f"A step took {pace:.2f} s; other programs slow it down. Raise max_minutes"
    logger.warning(
        "Warning: %s ended after %d steps, before the model had learned (%s). %s and start the "
        "same command again to go on.",
        *(stage, counts.steps, low_scores or "there is no validation score", advice),
    )


def _step_limit(settings: Settings, options: Mapping[str, Any]) -> int | None:
    return settings.max_steps or options.get("optimizer_step_limit") or None


def _debug_budget(options: Mapping[str, Any]) -> tuple[int, int]:
    return max(options.get("debug_batches", 2), 1), max(options.get("debug_epochs", 2), 1)


class TrackProcessor:
    """A lone run does all of it. A study's runs replace this, to share it among them."""

    def check(self, settings: Settings, read_everything: Callable[[], None]) -> None:
        """Before training."""
        read_everything()

    def start(self, folder: Path) -> None:
        """After the run is recorded in its folder."""

    def prepare(
        self, settings: Settings, audio: AudioFormat, tracks: Sequence[Track], write: TrackWriter
    ) -> list[Any]:
        """Decode tracks to scratch files of that `audio` format."""
        return write_scratch_files(Path(settings.output_folder, SCRATCH), tracks, write)

    def test(self, model: Model, tracks: Sequence[Track]) -> dict[str, Any]:
        """The summary as `test`, and the scores of all `clips`."""
        clips = distributed.share(partial(score_track, model, final=True), tracks, "Testing")
        return {"test": summarise(model, clips), "clips": clips}


def write_scratch_files(folder: Path, tracks: Sequence[Track], write: TrackWriter) -> list[Any]:
    """One file a track, sharing the work between processes."""
    folder.mkdir(parents=True, exist_ok=True)

    def write_one(index: int) -> Any:
        return write(tracks[index], folder / f"{index}.bin")

    return distributed.share(write_one, range(len(tracks)), "Preparing audio")


@dataclass(frozen=True)
class Run:
    """What each stage starts from and trains on. An `Experiment` takes it through them.

    This class trains on the labels that the tracks have. One that `fills_labels` makes the others.
    """

    settings: Settings
    run_options: dict[str, Any]
    corpus: Corpus
    traits: ObjectiveTraits
    processor: TrackProcessor
    _training_sets: list[TrainingSet] = field(default_factory=list, init=False)
    fills_labels: ClassVar[bool] = False
    restarts_each_stage: ClassVar[bool] = False

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.settings.output_folder)

    @cached_property
    def stages(self) -> dict[str, float]:
        """Each stage's name, and its share of the minutes."""
        return {f"stage{n}": share for n, share in enumerate(self.traits.stage_shares, 1)}

    @property
    def valid(self) -> Sequence[Track]:
        """The tracks that choose the best epoch."""
        extra = self.corpus.other_valid if self.traits.validates_on_extras else ()
        return self._as_seen([*self.corpus.valid, *extra])

    @property
    def data(self) -> TrainingData:
        """What the task makes its examples from."""
        settings, audio = self.settings, self.traits.audio
        return TrainingData(
            tracks=self._as_seen(self.corpus.train),
            audio=audio,
            segment_frames=settings.segment_frames,
            dataset=settings.dataset,
            datasets=self.corpus.datasets,
            prepare=partial(self.processor.prepare, settings, audio),
            augmentation=settings.augmentation,
            sampling=settings.sampling,
            reads_stems=self.traits.reads_stems,
            fills_labels=self.fills_labels,
        )

    def check(self, model: Model) -> None:
        """Raise on anything that would stop the run of such a model later."""
        if self.traits.audio != model.audio_format:
            logger.warning(
                "The objective does not set `takes_channels`, so the separator trains on mono "
                "audio at %d Hz.",
                model.sample_rate,
            )
        corpus = self.corpus
        whole = self._as_seen([corpus.withheld.get(track.name, track) for track in corpus.train])
        tracks = [*whole, *self.valid, *chain(corpus.test, *corpus.other_tests.values())]
        self.processor.check(self.settings, partial(task_of(model).check_data, self.data, tracks))

    def training_set(self, stage: str, model: Model) -> TrainingSet:
        """The examples, and their tracks' lengths in samples. All stages share them."""
        if not self._training_sets:
            self._training_sets.append(task_of(model).examples(self.data))
        return self._training_sets[0]

    def objective(self, stage: str) -> Objective:
        """A stage goes on from the best model of the one before."""
        before = self.folder / f"stage{_number(stage) - 1}" / MODEL
        model = None if stage == "stage1" else load_model(before)
        return build_objective(self.settings, model)

    def before(self, stage: str) -> None:
        """Whatever has to be made before a stage."""

    def unused_keys(self) -> dict[str, str]:
        """The keys that do nothing in this run, with the reasons."""
        unused = dict.fromkeys(self.traits.unused_keys, "this kind of model does not use it")
        no_validation = {"early_stopping_patience": "there are no validation tracks"}
        return unused | ({} if self.valid else no_validation)

    def starts_trained(self, stage: str) -> bool:
        """Whether the stage fine-tunes weights that the recipe names."""
        settings = self.settings
        is_named = has_trained_start("separator", settings.separator, settings.separator_from)
        is_named |= has_trained_start("estimator", settings.estimator, settings.estimator_from)
        is_named |= settings.model_from is not None
        return is_named and (stage == "stage1" or self.restarts_each_stage)

    def announce(self) -> None:
        """Say what the run will do."""
        settings = self.settings
        logger.info("Output folder: %s", self.folder)
        logger.info("Budget: %s", describe_budget(settings, self.run_options, len(self.stages)))
        if settings.tensorboard:
            logger.info("To watch it: tensorboard --logdir %s", self.folder / "tensorboard")

    def is_complete(self, stage: str) -> bool:
        """Whether the stage has been trained and tested."""
        return distributed.on_main((self.folder / stage / "scores.json").exists)

    def train(self, stage: str) -> dict[str, float]:
        """Train for what remains of the stage's budget, and return its counts of steps."""
        settings, objective = self.settings, self.objective(stage)
        examples, lengths = self.training_set(stage, objective.model)
        minutes = sum(lengths) / settings.sample_rate / 60
        logger.info("%s: training on %d tracks, %.1f min.", title(stage), len(lengths), minutes)
        progress = stage_budget(settings, self.run_options, self.stages[stage], lengths)
        objective.begin(_number(stage), examples)
        batches = EpochLoader(
            examples,
            progress,
            seed=settings.seed,
            batch_size=settings.batch_size,
            accumulation=self.run_options["grad_accumulation_factor"],
            workers=settings.num_workers,
            pins_memory=self.run_options["device"].startswith("cuda"),
        )
        # The budget and the scores are handled here, so the Brain must not cut them short itself.
        options = self.run_options | {"debug": False, "optimizer_step_limit": None}
        make_brain = settings.brain or JointBrain
        brain = make_brain(objective, progress, settings, options, self.folder / stage)
        brain.train_stage(batches, self.valid, starts_trained=self.starts_trained(stage))
        self._judge(stage, progress, brain.kept_scores())
        counts = progress.counts
        return {"steps": counts.steps, "skipped_steps": counts.skipped_steps}

    def test(self, stage: str, training: dict[str, float]) -> dict[str, Any]:
        """Score the stage's model on the test sets, which completes the stage."""
        model = self.placed(load_model(self.folder / stage / MODEL))
        test = partial(self.processor.test, model)
        others = {name: test(tracks) for name, tracks in self.corpus.other_tests.items()}
        scores = {"training": training, **test(self.corpus.test), "other_test_sets": others}
        if scores["clips"]:
            monitor = Monitor(self.settings, self.folder / stage, self.traits.units)
            distributed.on_main(lambda: monitor.log_test(scores["test"], int(training["steps"])))
        distributed.on_main(lambda: write_own_json(self.folder, f"{stage}/scores.json", scores))
        return scores

    def placed(self, model: AnyModel) -> AnyModel:
        """The model on the run's device, set to run in its `eval_precision`."""
        model.eval_precision = self.run_options["eval_precision"]
        return model.to(self.run_options["device"])

    def _as_seen(self, tracks: Sequence[Track]) -> Sequence[Track]:
        """Unless the objective reads them, instruments' stems reach only the test."""
        if self.traits.reads_stems:
            return tracks
        return [replace(t, parts=tuple(replace(p, audio=()) for p in t.parts)) for t in tracks]

    def _judge(self, stage: str, progress: Progress, kept: dict[str, float]) -> None:
        if all(epoch["valid"] != kept for epoch in progress.counts.history):
            logger.warning("No epoch beat the starting scores, so the starting weights are kept.")
        # An early stage of a chain may train only a part of the model.
        is_whole = self.restarts_each_stage or stage == list(self.stages)[-1]
        if is_whole and not self.run_options.get("debug"):
            least, units = self.traits.learned_above, self.traits.units
            low = {name: kept[name] for name in least if kept.get(name, math.inf) < least[name]}
            warn_if_unlearned(title(stage), progress, format_scores(low, units) if low else "")


def title(stage: str) -> str:
    """Such as `Stage II`."""
    return _TITLES.get(stage, f"Stage {_number(stage)}")


def _number(stage: str) -> int:
    return int(stage.removeprefix("stage"))
