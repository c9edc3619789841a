"""Where a stage's figures go: the log, the recipe's `train_logger` and TensorBoard."""

import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import fmean
from typing import Any

from speechbrain.utils.train_logger import TensorboardLogger

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.evaluation.scoring import format_scores
from majl_plugins.inference.task import Task
from majl_plugins.nn.model import Model
from majl_plugins.training import distributed
from majl_plugins.training.board import Board
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.progress import Progress
from majl_plugins.training.run_folder.folder import recording_new

logger = logging.getLogger(__name__)

_STEPS_PER_POINT = 10
# Without scores to go by, no model has learned in fewer steps.
_FEW_STEPS = 100
_TITLES = {"stage1": "Stage I", "stage2": "Stage II", "stage3": "Stage III"}


def title(stage: str) -> str:
    """Such as `Stage II`."""
    return _TITLES.get(stage, stage.replace("stage", "Stage "))


def warn_if_unlearned(stage: str, progress: Progress, kept: dict[str, float], task: Task) -> None:
    """After a stage, by the validation scores of the model that it has `kept`."""
    counts, least = progress.counts, task.learned_above
    low = {name: kept[name] for name in least if name in kept and kept[name] < least[name]}
    low_scores = format_scores(low, task.units) if low else ""
    is_unscored = not kept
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
        *(title(stage), counts.steps, low_scores or "there is no validation score", advice),
    )


class Monitor:
    """Only the first process writes."""

    def __init__(self, settings: Settings, stage_folder: Path, units: Mapping[str, str]) -> None:
        self._settings, self._folder, self._units = settings, stage_folder, units
        self._board: Board | None = None
        self._rates: list[float] = []
        self._open = ExitStack()

    def open(self, first_step: int | None = None) -> None:
        """Begin the TensorBoard events, if the recipe wants them."""
        if self._settings.tensorboard and distributed.rank() == 0:
            run, place = self._folder.parent, f"tensorboard/{self._folder.name}"
            self._open.enter_context(recording_new(run, f"{place}/events.*.{os.getpid()}.*"))
            self._board = self._open.enter_context(closing(Board(run / place, first_step)))

    def close(self) -> None:
        """Write the pending TensorBoard events, and close their file."""
        self._board = None
        self._open.close()

    def log_step(self, progress: Progress, rate: float) -> None:
        """The end of an optimiser step, which was taken at this learning rate."""
        self._rates.append(rate)
        if progress.counts.steps % _STEPS_PER_POINT == 0:
            self.log_means(progress)

    def log_means(self, progress: Progress) -> None:
        """The training statistics since the last point."""
        rates, self._rates = self._rates, []
        if self._board and rates:
            means = progress.take_unlogged() | {"lr": fmean(rates)}
            self._board.add_scalars("train", means, progress.counts.steps)

    def log_start(self, scores: dict[str, float]) -> None:
        """The validation scores of the weights that a fine-tune starts from."""
        described = format_scores(scores, self._units)
        logger.info("Starting scores on the validation tracks: %s", described)
        self._log_scores("valid", scores, {"epoch": 0, "steps": 0})

    def log_epoch(self, record: dict[str, Any], rate: float) -> None:
        """An entry of the stage's history."""
        logger.info(
            "Epoch %(epoch)d: step %(steps)d, %(minutes).1f min, %(skipped_steps)d steps skipped",
            record,
        )
        train = (f"{name} {value:.4g}" for name, value in record["train"].items())
        logger.info("  train: %s", ", ".join(train))
        logger.info("  valid: %s", format_scores(record["valid"], self._units))
        meta = {"epoch": record["epoch"], "steps": record["steps"], "lr": rate}
        self._log_scores("valid", record["valid"], meta, train_stats=record["train"])

    def log_test(self, scores: dict[str, float], steps: int) -> None:
        """The kept model's scores on the test tracks."""
        self.open()
        try:
            self._log_scores("test", scores, {"steps": steps})
        finally:
            self.close()

    def show(self, model: Model, track: Track, step: int) -> None:
        """The model's output for a validation track."""
        if self._board:
            self._board.show(model, track, step)

    def _log_scores(
        self, split: str, scores: dict[str, float], meta: dict[str, Any], **stats: Any
    ) -> None:
        if self._board:
            self._board.add_scalars(split, scores, meta["steps"])
        meta = {"stage": int(self._folder.name.removeprefix("stage")), **meta}
        for other in self._settings.train_logger if distributed.rank() == 0 else ():
            try:
                other.log_stats(stats_meta=meta, **stats, **{f"{split}_stats": scores})
            except OSError as error:
                raise MajlError(f"train_logger cannot write: {error}") from error
            # SpeechBrain's TensorboardLogger never flushes, and would lose a run's last events.
            if isinstance(other, TensorboardLogger):
                other.writer.flush()
