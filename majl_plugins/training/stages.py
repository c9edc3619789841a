"""MAJL's stages: train on full labels, label the rest, then train again from scratch on all."""

import logging
import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import speechbrain
from torch.utils.data import DataLoader

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel
from majl_plugins.core.track import Track
from majl_plugins.data.examples import Examples
from majl_plugins.data.prepared import PreparedTrack
from majl_plugins.evaluation.scoring import format_scores, score_track, summarise
from majl_plugins.io.atomic import write_bytes, write_json
from majl_plugins.methods.objective import Objective
from majl_plugins.methods.weighting import Weighting
from majl_plugins.plugins.model_file import SHIPPED_MODEL, load_model
from majl_plugins.plugins.pretrained import start_model
from majl_plugins.plugins.registry import installed
from majl_plugins.training import ranks
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.corpus import Corpus
from majl_plugins.training.preparation import prepare_tracks
from majl_plugins.training.progress import EpochLoader, Progress
from majl_plugins.training.pseudo_labels import (
    measure_pseudo_labels,
    quality_report,
    write_pseudo_labels,
)
from majl_plugins.training.run_folder import read_json
from majl_plugins.training.settings import Settings

logger = logging.getLogger(__name__)

_TITLES = {"stage1": "Stage I", "stage2": "Stage II"}
_MODEL = "model.safetensors"


def build_objective(settings: Settings) -> Objective:
    """A model and weighting in their starting state, which is the same for both stages."""
    speechbrain.utils.seed.seed_everything(settings.seed, verbose=False)
    model = start_model(settings.model_spec, settings.separator_from, settings.estimator_from)
    if settings.freeze_separator:
        model.separator.requires_grad_(False)
    if settings.freeze_estimator:
        model.estimator.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise MajlError("Nothing is left to train: both halves are frozen or have no weights.")
    weighting = installed().create("weighting", settings.method, settings.method_args, model.grid)
    if not isinstance(weighting, Weighting):
        raise MajlError(f"The weighting '{settings.method}' must subclass majl_plugins.Weighting.")
    return Objective(model, weighting, settings)


@dataclass(frozen=True)
class Run:
    """Each step leaves a file when it is done, and is passed over when that file exists."""

    settings: Settings
    run_options: dict[str, Any]
    corpus: Corpus

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.settings.output_folder)

    @property
    def stages(self) -> list[str]:
        """The stages that this run's labels allow."""
        has_full_labels = any(track.fully_labelled for track in self.corpus.train)
        return ["stage1"] * has_full_labels + ["stage2"] * bool(self.corpus.incomplete)

    def teacher(self) -> JointModel:
        """The model that writes the pseudo-labels, on this run's clock."""
        own = self.folder / "stage1" / _MODEL if "stage1" in self.stages else SHIPPED_MODEL
        model = load_model(self.settings.teacher or own)
        model = JointModel(
            model.separator, model.estimator, self.settings.sample_rate, self.settings.hop
        )
        return model.eval().to(self.run_options["device"])

    def execute(self) -> dict[str, Any]:
        """Run what remains, and return the content of `results.json`."""
        results: dict[str, Any] = {"note": self.corpus.note} if self.corpus.note else {}
        if "stage1" not in self.stages:
            teacher = self.settings.teacher or "the shipped singing-voice model"
            logger.info(
                "No track has both labels, so there is no Stage I: %s labels them.", teacher
            )
        for stage in self.stages:
            if stage == "stage2":
                self._pseudo_label()
            scores = self._stage(stage)
            results[stage] = scores["test"] | scores["training"]
            logger.info("%s test: %s", _TITLES[stage], format_scores(scores["test"]))
            for name, other in scores["other_test_sets"].items():
                results.setdefault("other_test_sets", {}).setdefault(stage, {})[name] = other[
                    "test"
                ]
                logger.info("%s test on %s: %s", _TITLES[stage], name, format_scores(other["test"]))
            ranks.on_main(partial(self._publish, stage, results))
        if "stage2" not in self.stages:
            logger.info("There is no single-labelled data, so the run ends after Stage I.")
        logger.info(
            "Wrote %s and results.json beside it. %s", self.folder / _MODEL, self.corpus.note
        )
        return results

    def _publish(self, stage: str, results: dict[str, Any]) -> None:
        write_bytes(self.folder / _MODEL, (self.folder / stage / _MODEL).read_bytes())
        write_json(self.folder / "results.json", results)

    def _stage(self, stage: str) -> dict[str, Any]:
        path = self.folder / stage / "scores.json"
        if ranks.on_main(path.exists):
            logger.info("%s is already complete.", _TITLES[stage])
            if not self.run_options.get("test_only"):
                return read_json(path)
            training = read_json(path)["training"]
        elif self.run_options.get("test_only"):
            raise MajlError(f"{path.parent}: --test_only needs a stage that has finished training.")
        else:
            training = self._train(stage)
        model = load_model(self.folder / stage / _MODEL).to(self.run_options["device"])
        others = {name: _test(model, tracks) for name, tracks in self.corpus.other_tests.items()}
        scores = {"training": training, **_test(model, self.corpus.test), "other_test_sets": others}
        ranks.on_main(lambda: write_json(path, scores))
        return scores

    def _train(self, stage: str) -> dict[str, float]:
        settings, scratch = self.settings, self.folder / "scratch"
        tracks = self.corpus.labelled if stage == "stage1" else self.corpus.train
        pseudo = self.folder / "pseudo_labels"
        prepared = prepare_tracks(tracks, scratch, pseudo, settings.sample_rate, settings.hop)
        minutes = sum(track.samples for track in prepared) / settings.sample_rate / 60
        logger.info("%s: training on %d tracks, %.1f min.", _TITLES[stage], len(tracks), minutes)

        progress = self._budget(prepared)
        batches = EpochLoader(
            Examples(
                prepared,
                settings.augmentation,
                settings.sample_rate,
                settings.hop,
                settings.segment_frames,
            ),
            progress,
            seed=settings.seed,
            batch_size=settings.batch_size,
            accumulation=self.run_options["grad_accumulation_factor"],
            workers=settings.num_workers,
        )
        own_valid: Any = self.corpus.valid[ranks.rank() :: ranks.world_size()]
        # The budget and the scores are handled here, so the Brain must not cut them short itself.
        options = self.run_options | {"debug": False, "optimizer_step_limit": None}
        brain = JointBrain(
            build_objective(settings), progress, settings, options, self.folder / stage
        )
        brain.fit(progress.epochs(), batches, DataLoader(own_valid, batch_size=None))
        ranks.on_main(lambda: shutil.rmtree(scratch))
        counts = progress.counts
        return {"steps": counts.steps, "skipped_steps": counts.skipped_steps}

    def _budget(self, prepared: Sequence[PreparedTrack]) -> Progress:
        settings, options = self.settings, self.run_options
        seconds = settings.max_minutes and 60 * settings.max_minutes / len(self.stages)
        if options.get("debug"):
            per_epoch = max(options.get("debug_batches", 2), 1)
            return Progress(per_epoch * max(options.get("debug_epochs", 2), 1), None, per_epoch)
        segments = (
            sum(track.frames for track in prepared if track.has_target) / settings.segment_frames
        )
        per_step = settings.batch_size * options["grad_accumulation_factor"] * ranks.world_size()
        per_epoch = settings.steps_per_epoch or math.ceil(segments / per_step)
        steps = settings.max_steps or int(options.get("optimizer_step_limit") or 0) or None
        if steps is None and seconds is None:
            steps = settings.number_of_epochs * per_epoch
        return Progress(steps, seconds, per_epoch)

    def _pseudo_label(self) -> None:
        settings, folder, tracks = (
            self.settings,
            self.folder / "pseudo_labels",
            self.corpus.incomplete,
        )
        if ranks.on_main((self.folder / "stage2" / "scores.json").exists):
            return
        logger.info("Pseudo-labelling %d tracks.", len(tracks))
        ranks.share(
            partial(write_pseudo_labels, self.teacher(), folder=folder), tracks, "Labelling"
        )

        def measure(track: Track) -> dict[str, float]:
            whole, threshold = self.corpus.withheld.get(track.name), settings.confidence_threshold
            return measure_pseudo_labels(
                track, whole, folder, settings.sample_rate, settings.hop, threshold
            )

        report = quality_report(ranks.share(measure, tracks))
        ranks.on_main(lambda: write_json(folder / "report.json", report))
        logger.info(
            "Pseudo-labels: %s", ", ".join(f"{key} {value:.4g}" for key, value in report.items())
        )


def _test(model: JointModel, tracks: Sequence[Track]) -> dict[str, Any]:
    clips = ranks.share(partial(score_track, model, bss_eval=True), tracks, "Testing")
    return {"test": summarise(clips), "clips": clips}
