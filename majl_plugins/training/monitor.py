"""Where a stage's figures go: the log, the recipe's `train_logger`, TensorBoard, the profile."""

import io
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread
from speechbrain.utils.profiling import prepare_profiler
from speechbrain.utils.train_logger import TensorboardLogger

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.scoring import format_scores
from majl_plugins.inference.stream import separate
from majl_plugins.inference.task import Task
from majl_plugins.nn.model import Model
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.pictures import draw_pitch, title
from majl_plugins.training.progress import Progress
from majl_plugins.training.run_folder.folder import recording_new

logger = logging.getLogger(__name__)

_STEPS_PER_POINT = 10
# Without scores to go by, no model has learned in fewer steps.
_FEW_STEPS = 100
_CLIP_SECONDS = 8


class Monitor:
    """Every process calls its methods, and only the first one writes."""

    def __init__(self, settings: Settings, stage_folder: Path, task: Task) -> None:
        self._settings, self._folder = settings, stage_folder
        self._units, self._learned_above = task.units, task.learned_above
        self._board: Any = None
        self._profiler: Any = None

    @contextmanager
    def opened(self, first_step: int | None = None) -> Iterator[None]:
        """TensorBoard's events from `first_step` on replace those that a stopped run wrote."""
        if not self._settings.tensorboard or distributed.rank():
            yield
            return
        from torch.utils.tensorboard import SummaryWriter

        run, place = self._folder.parent, f"tensorboard/{self._folder.name}"
        with (
            recording_new(run, f"{place}/events.*.{os.getpid()}.*"),
            SummaryWriter(str(run / place), purge_step=first_step, flush_secs=30) as self._board,
        ):
            yield

    @contextmanager
    def profiling(self, warmup: int, steps: int) -> Iterator[None]:
        """Trace `steps` optimiser steps into the run's `profiler_logs`."""
        run = self._folder.parent
        with (
            recording_new(run, f"profiler_logs/*_{os.getpid()}.*.json"),
            prepare_profiler(warmup, steps, str(run)) as self._profiler,
        ):
            yield
        if self._profiler.step_num < warmup:
            logger.warning("No profile was made: training ended within profile_warmup steps.")
        else:
            logger.info("The profile is in %s.", run / "profiler_logs")

    def log_step(self, progress: Progress, rate: float) -> None:
        """The end of an optimiser step, which was taken at this learning rate."""
        if progress.counts.steps % _STEPS_PER_POINT == 1:
            self._add("train", progress.last_step | {"lr": rate}, progress.counts.steps)
        if self._profiler:
            self._profiler.step()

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

    def warn_if_unlearned(self, progress: Progress, kept: dict[str, float]) -> None:
        """After the stage, by the validation scores of the model that it has `kept`."""
        steps, least = progress.counts.steps, self._learned_above
        low = {name: kept[name] for name in least if name in kept and kept[name] < least[name]}
        if low or (not kept and steps < _FEW_STEPS):
            logger.warning(
                "Warning: %s ended after %d steps, before the model had learned (%s). Raise %s and "
                "start the same command again to go on.",
                *(title(self._folder.name), steps, format_scores(low, self._units)),
                "early_stopping_patience" if progress.has_stopped_early else "the budget",
            )

    def log_test(self, scores: dict[str, float], steps: int) -> None:
        """The kept model's scores on the test tracks."""
        with self.opened():
            self._log_scores("test", scores, {"steps": steps})

    def show(self, model: Model, track: Track, step: int) -> None:
        """What a user would get for the middle of the track: its stems, and its pitch or notes."""
        if not self._board:
            return
        rate, _, channels = model.audio_format
        loaded = load_track(track, rate, channels)
        first = max(len(loaded.mixture) - _CLIP_SECONDS * rate, 0) // 2
        clip = loaded.mixture[first : first + _CLIP_SECONDS * rate]
        try:
            found, gain = separate(clip, rate, model), 0.9 / max(np.abs(clip).max(), 1e-6)
        except MajlError as error:
            logger.info("TensorBoard gets no audio or pitch: %s", error)
            return
        for name, audio in {"mixture": clip, **found.stems}.items():
            mono = audio.reshape(len(audio), -1).mean(1) * gain
            self._board.add_audio(f"valid/{name}", mono.clip(-1, 1), step, rate)
        if found.pitch is not None or found.parts:
            picture = draw_pitch(found, loaded.pitch, first / rate, len(clip) / rate)
            self._board.add_image(
                "valid/pitch", imread(io.BytesIO(picture)), step, dataformats="HWC"
            )

    def _add(self, group: str, values: Mapping[str, float], step: int) -> None:
        for name, value in values.items() if self._board else ():
            self._board.add_scalar(f"{group}/{name}", value, step)

    def _log_scores(
        self, split: str, scores: dict[str, float], meta: dict[str, Any], **stats: Any
    ) -> None:
        self._add(split, scores, meta["steps"])
        meta = {"stage": int(self._folder.name.removeprefix("stage")), **meta}

        def tell_loggers() -> None:
            for other in self._settings.train_logger:
                with explained("train_logger cannot write"):
                    other.log_stats(stats_meta=meta, **stats, **{f"{split}_stats": scores})
                # SpeechBrain's TensorboardLogger never flushes, and would lose a run's last events.
                if isinstance(other, TensorboardLogger):
                    other.writer.flush()

        distributed.on_main(tell_loggers)
