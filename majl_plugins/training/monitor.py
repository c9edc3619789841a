"""Where a stage's figures go: the log, the recipe's `train_logger` and TensorBoard."""

import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from speechbrain.utils.train_logger import TensorboardLogger
from torch import Tensor

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.evaluation.scoring import format_scores
from majl_plugins.nn.model import Model
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.run_folder.ownership import recording_new

if TYPE_CHECKING:
    from majl_plugins.training.board import Board

logger = logging.getLogger(__name__)


class Monitor:
    """Only the first process writes."""

    def __init__(self, settings: Settings, stage_folder: Path, units: Mapping[str, str]) -> None:
        self._settings, self._folder, self._units = settings, stage_folder, units
        self._board: Board | None = None
        self._open = ExitStack()

    def open(self, first_step: int | None = None) -> None:
        """Begin the TensorBoard events, if the recipe wants them."""
        if self._settings.tensorboard and distributed.rank() == 0:
            from majl_plugins.training.board import Board

            run, place = self._folder.parent, f"tensorboard/{self._folder.name}"
            self._open.enter_context(recording_new(run, f"{place}/events.*.{os.getpid()}.*"))
            self._board = self._open.enter_context(closing(Board(run / place, first_step)))

    def close(self) -> None:
        """Write the pending TensorBoard events, and close their file."""
        self._board = None
        self._open.close()

    def log_batch(self, statistics: Mapping[str, Tensor]) -> None:
        """A batch's loss and statistics."""
        if self._board:
            self._board.add_batch({k: v.detach().float().mean() for k, v in statistics.items()})

    def log_step(self, step: int, rate: float) -> None:
        """The end of an optimiser step, which was taken at this learning rate."""
        if self._board:
            self._board.add_batch({"lr": torch.tensor(rate)})
            self._board.finish_step(step)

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
        if self._board:
            self._board.finish_step(record["steps"], ends_epoch=True)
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
