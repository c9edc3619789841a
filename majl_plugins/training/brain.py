"""The one SpeechBrain Brain. What it trains, and how, comes from the YAML file."""

import logging
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import speechbrain
import torch
from speechbrain.utils.data_utils import recursive_to
from torch import Tensor
from torch.utils.data import DataLoader

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.evaluation.scoring import ClipScores
from majl_plugins.inference.task import task_of
from majl_plugins.models.model_file import save_model
from majl_plugins.nn.contracts import Statistics, as_tensors
from majl_plugins.nn.devices import explaining_memory
from majl_plugins.nn.placement import choose_precision, mixed_precision
from majl_plugins.nn.recomputing import recomputable_parts
from majl_plugins.storage.atomic import read_json
from majl_plugins.storage.record import replacing
from majl_plugins.training import distributed
from majl_plugins.training.averaging import WeightAverage
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.contracts import Objective
from majl_plugins.training.monitor import Monitor
from majl_plugins.training.optimizers import build_optimizer, build_schedule, needs_closure
from majl_plugins.training.progress import Progress, deferring_interrupt
from majl_plugins.training.run_folder.checkpoints import AtomicCheckpointer
from majl_plugins.training.run_folder.folder import MODEL, OUT_OF_MEMORY, write_own
from majl_plugins.training.voicing import fitted_voicing

logger = logging.getLogger(__name__)

_HANDLED_HERE = {"profile_training": False, "debug": False, "optimizer_step_limit": None}


class JointBrain(speechbrain.Brain):
    """Trains an objective for one stage, keeping the best model on validation data in `folder`.

    A recipe names a subclass as `brain`. `self.hparams` has the recipe's settings, and the further
    YAML keys that the subclass lists in `own_keys`. The run builds it, once for each stage.

    Args:
        objective: The model and its loss.
        progress: The stage's budget, and how much of it is spent.
        settings: The recipe's keys.
        run_options: SpeechBrain's, with the device and the precisions filled in.
        folder: The stage's folder, such as `stage1`, within the run's.
        hparams: The values of `own_keys`.
    """

    own_keys: ClassVar[Sequence[str]] = ()
    step: int

    def __init__(
        self,
        objective: Objective,
        progress: Progress,
        settings: Settings,
        run_options: dict[str, Any],
        folder: Path,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        device, model = torch.device(run_options["device"]), objective.model
        model.eval_precision = run_options["eval_precision"]
        # SpeechBrain's profiling ends the program, and its limits would cut the budget short.
        self._profiles = run_options.get("profile_training", False)
        run_options = run_options | _HANDLED_HERE
        for key in ("precision", "eval_precision"):
            run_options[key] = choose_precision(run_options[key], model, device)
        checkpointer = AtomicCheckpointer(folder / "checkpoints")
        checkpointer.add_state("objective", objective)
        checkpointer.add_state("progress", progress)
        values = vars(settings) | dict(hparams or {})
        super().__init__(
            {"objective": objective}, settings.opt_class, values, run_options, checkpointer
        )
        self.training_ctx = mixed_precision(objective, run_options["precision"], device)
        # SpeechBrain scales the loss on CUDA only.
        self.scaler = torch.GradScaler(device.type, enabled=run_options["precision"] == "fp16")
        if self.scaler.is_enabled():
            # A checkpoint from another precision has none.
            checkpointer.add_state("scaler", self.scaler, optional=True)
        self.objective, self.progress = objective, progress
        self.settings, self.folder = settings, folder
        self.monitor = Monitor(settings, folder, task_of(model))
        self._interrupt = threading.Event()
        # Training's log, and what the model wears to be validated and saved.
        self._until_fitted, self._until_saved = ExitStack(), ExitStack()
        self._skipped_in_a_row, self._rate = 0, 0.0
        self._saved_names = set(objective.state_dict())
        self._good_buffers: list[Tensor] = []
        self._batches_of_step: list[Any] = []
        self._average: WeightAverage | None = None

    def train_stage(
        self,
        batches: DataLoader[Any],
        valid: Sequence[Track],
        train: Sequence[Track],
        starts_trained: bool,
    ) -> dict[str, float]:
        """`fit` for the rest of the budget, and return the kept model's validation scores."""
        self._valid, self._train, self._starts_trained = valid, train, starts_trained
        self._own_valid = valid[distributed.rank() :: distributed.world_size()]
        tracks = DataLoader[Track](self._own_valid, batch_size=None)  # type: ignore[arg-type]
        with self._until_fitted, deferring_interrupt(self._interrupt):
            self.fit(self.progress.epochs(), batches, tracks)
        self._stop_if_interrupted()
        if best := self._best_epoch():
            return self.progress.counts.history[best - 1]["valid"]
        logger.warning("No epoch beat the starting scores, so the starting weights are kept.")
        return read_json(self.folder / "start.json")

    def init_optimizers(self) -> None:
        """Optimise what is not frozen, on the recipe's schedule."""
        settings, parameters = self.settings, self.objective.parameters()
        self.optimizer = build_optimizer(settings, parameters, self.remove_vector_weight_decay)
        self.optimizers_dict = {"opt_class": self.optimizer}
        self._closure = [self._compute_again] if needs_closure(self.optimizer) else []
        self.schedule = build_schedule(
            settings.lr_schedule, self.optimizer, settings.lr_schedule_interval
        )
        self.checkpointer.add_state("optimizer", self.optimizer)
        if self.schedule.state_dict():
            self.checkpointer.add_state("schedule", self.schedule)
        if settings.weight_averaging:
            self._average = WeightAverage(self.objective.model, settings.weight_averaging)
            self.checkpointer.add_state("average", self._average)

    def on_fit_start(self) -> None:
        """Resume from the checkpoint, if there is one."""
        super().on_fit_start()
        counts = self.progress.counts
        self._last_saved = counts.steps, counts.seconds
        if self.step:
            # SpeechBrain counts the epoch's batches, and a step may have more of them than it had.
            self.step = (counts.steps - self.progress.epoch_start) * self.grad_accumulation_factor
        self._until_fitted.enter_context(self.monitor.opened(counts.steps and counts.steps + 1))
        if self._profiles:
            tracing = self.monitor.profiling(self.profile_warmup, self.profile_steps)
            self._until_fitted.enter_context(tracing)
        if counts.steps:
            logger.info("Resuming %s from step %d.", self.folder.name, counts.steps)
            self._stop_if_stale()
        elif self._starts_trained and self._valid:
            self._score_start()
        if self.schedule.moves_by_epoch and self.progress.epoch_end == self.progress.max_steps:
            logger.warning("lr_schedule moves only between epochs, and one epoch is left.")
        self.progress.start_clock()

    def fit_batch(self, batch: Any) -> Tensor:
        """As SpeechBrain's, but it returns the loss that was last read, and so awaits no device."""
        should_step, stage = self.step % self.grad_accumulation_factor == 0, speechbrain.Stage.TRAIN
        with explaining_memory(self._memory_advice):
            self.on_fit_batch_start(batch, should_step)
            with self.no_sync(not should_step):
                with self.training_ctx:
                    outputs = self.compute_forward(batch, stage)
                    loss = self.compute_objectives(outputs, batch, stage)
                self.scaler.scale(loss / self.grad_accumulation_factor).backward()
            if should_step:
                self.optimizers_step()
            self.on_fit_batch_end(batch, outputs, loss, should_step)
        return torch.tensor(self.progress.last_step.get("loss", np.nan))

    def _memory_advice(self) -> str:
        """Flags that save memory, from the one that changes the results least."""
        (self.folder.parent / OUT_OF_MEMORY).touch()
        ways, settings, batch = [], self.settings, self.settings.batch_size
        if recomputable_parts(self.objective) and not settings.recompute_activations:
            ways.append("--recompute_activations, which takes more time")
        if parts := next((count for count in range(2, batch + 1) if batch % count == 0), None):
            factor = self.grad_accumulation_factor * parts
            ways.append(f"--batch_size {batch // parts} --grad_accumulation_factor {factor}")
        model, device = self.objective.model, torch.device(self.device)
        if self.precision == "fp32" and model.prefers_bf16(device):
            ways.append("--precision bf16")
        ways.append(f"--segment_seconds {settings.segment_seconds / 2:g}")
        return f"Start the same command again with {'; or '.join(ways)}, and the run goes on."

    def on_fit_batch_start(self, batch: Any, should_step: bool) -> None:
        """Seed each batch by its place, so that a resumed run draws the same numbers."""
        part = (self.step - 1) % self.grad_accumulation_factor
        place = [self.settings.seed, self.progress.counts.steps, part, distributed.rank()]
        seed = int(np.random.default_rng(place).integers(2**31))
        speechbrain.utils.seed.seed_everything(seed, verbose=False)
        if part == 0:
            self._good_buffers = [buffer.clone() for buffer in self._running_statistics()]
            self._batches_of_step = []
        self._batches_of_step.append(batch)

    def compute_forward(self, batch: Any, stage: Any) -> tuple[Tensor, Statistics]:
        """Run the objective on a named tuple of tensors."""
        moved = recursive_to(batch, self.device, non_blocking=self.device_type == "cuda")
        return self.modules.objective(moved, self.progress.share_done)

    def compute_objectives(
        self, predictions: tuple[Tensor, Statistics], batch: Any, stage: Any
    ) -> Tensor:
        """Record the statistics and hand the loss on."""
        loss, statistics = predictions
        self.progress.record({"loss": loss} | as_tensors(statistics))
        return loss

    def optimizers_step(self) -> None:
        """Clip, then step at the scheduled rate. A step with a non-finite gradient is skipped."""
        self.schedule.before_step(self.progress)
        self._rate = float(self.optimizer.param_groups[0]["lr"])
        self.scaler.unscale_(self.optimizer)
        if self._clip_gradients():
            self.scaler.step(self.optimizer, *self._closure)
            self._skipped_in_a_row = 0
            if self._average:
                self._average.update()
        else:
            self._skip_step()
        self.scaler.update()
        self.optimizer.zero_grad()
        self.optimizer_step += 1
        self.progress.finish_step()
        if not self.schedule.moves_by_epoch:
            self.schedule.advance(self.progress.counts.steps)
        self.monitor.log_step(self.progress, self._rate)

    def _clip_gradients(self) -> bool:
        """Whether all are finite. Clipping each part alone keeps one from scaling another's."""
        norms, limit = [], self.max_grad_norm
        for part in self.objective.parts():
            if gradients := [p.grad for p in part.parameters() if p.grad is not None]:
                norms.append(torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients))))
                torch.nn.utils.clip_grads_with_norm_(part.parameters(), limit, norms[-1])
        return bool(np.isfinite(self.progress.read_step(norms)).all())

    def _compute_again(self) -> Tensor:
        """The step's loss and gradients at the present weights, for an optimiser that searches."""
        self.optimizer.zero_grad()
        stage, losses = speechbrain.Stage.TRAIN, []
        for batch in self._batches_of_step:
            with self.training_ctx:
                loss = self.compute_objectives(self.compute_forward(batch, stage), batch, stage)
            (loss / self.grad_accumulation_factor).backward()
            losses.append(loss.detach())
        self._clip_gradients()
        for tensor in self.objective.parameters():
            # L-BFGS takes flat views, which the gradients of channels-last weights do not allow.
            tensor.grad = None if tensor.grad is None else tensor.grad.contiguous()
        return torch.stack(losses).mean()

    def _skip_step(self) -> None:
        for buffer, good in zip(self._running_statistics(), self._good_buffers, strict=True):
            buffer.copy_(good)
        self.progress.counts.skipped_steps += 1
        self._skipped_in_a_row += 1
        if self._skipped_in_a_row > self.nonfinite_patience:
            raise MajlError(
                f"Training has diverged: {self._skipped_in_a_row} steps in a row had non-finite "
                "gradients. Try a lower learning rate, or --precision fp32."
            )

    def _running_statistics(self) -> list[Tensor]:
        """The floating-point buffers that a checkpoint keeps, which a batch may have moved."""
        buffers = self.objective.named_buffers()
        return [b for name, b in buffers if name in self._saved_names and b.is_floating_point()]

    def _should_save_intra_epoch_ckpt(self, *_: Any) -> bool:
        """Only between optimiser steps, and by the clock that all processes share."""
        if self.step % self.grad_accumulation_factor:
            return False
        self._stop_if_interrupted()
        counts, (steps, seconds) = self.progress.counts, self._last_saved
        due = 0 < self.ckpt_interval_steps <= counts.steps - steps
        due = due or 0 < 60 * self.ckpt_interval_minutes <= counts.seconds - seconds
        return due and counts.steps != self.progress.epoch_end

    def _save_intra_epoch_ckpt(self) -> None:
        """Every validation ends here, also one that is interrupted."""
        self._until_saved.close()
        counts = self.progress.counts
        self.checkpointer.save_latest(f"step{counts.steps:09d}-epoch{counts.epochs:06d}")
        self._last_saved = counts.steps, counts.seconds

    def _wrap_distributed(self) -> None:
        """SpeechBrain synchronises batch normalisation, which PyTorch can only do on GPUs."""
        if self.distributed_launch and self.device_type == "cpu":
            self.modules["objective"] = torch.nn.parallel.DistributedDataParallel(
                self.modules["objective"], find_unused_parameters=self.find_unused_parameters
            )
        else:
            super()._wrap_distributed()

    def on_stage_start(self, stage: Any, epoch: int | None = None) -> None:
        """All processes validate the first one's model, with its averaged weights if it has any."""
        if stage != speechbrain.Stage.VALID:
            return
        if self._average:
            self._until_saved.enter_context(self._average.applied())
        for buffer in self._running_statistics() if distributed.world_size() > 1 else ():
            shared = buffer.contiguous()
            torch.distributed.broadcast(shared, 0)
            buffer.copy_(shared)
        self._begin_scoring()
        if "voicing_threshold" not in self.settings.estimator_args:
            fitted = fitted_voicing(self.objective.model, self._valid, self._train)
            self._until_saved.enter_context(fitted)

    def evaluate_batch(self, batch: Any, stage: Any) -> Tensor:
        """Score one whole validation track."""
        if not self._interrupt.is_set():
            ahead = (scores for track, scores in self._scored_ahead if track is batch)
            found = next(ahead, None) or self._task.score(batch, False)
            scores = {name: float(value) for name, value in found.items()}
            loss = self.objective.validation_loss(batch)
            self._valid_clips.append(scores if loss is None else scores | {"loss": loss})
        return torch.zeros(())

    def on_stage_end(self, stage: Any, stage_loss: float, epoch: int | None = None) -> None:
        """After validation: log the epoch, keep the model if it is the best, and checkpoint."""
        if stage != speechbrain.Stage.VALID:
            return
        counts, valid = self.progress.counts, self._take_scores()
        self.monitor.log_epoch(self.progress.finish_epoch(valid), self._rate)
        merit = self._keep_if_best(valid)
        if self.schedule.moves_by_epoch:
            self.schedule.advance(counts.epochs, merit)
        self._write("history.json", counts.history)
        self._write("curve.json", counts.curve)
        self._save_intra_epoch_ckpt()
        self._stop_if_stale()

    def _score_start(self) -> None:
        """The starting weights are the model to beat."""
        self._begin_scoring()
        with torch.no_grad():
            for track in self._own_valid:
                self.evaluate_batch(track, speechbrain.Stage.VALID)
        scores = self._take_scores()
        self.monitor.log_start(scores)
        self._write("start.json", scores)
        self._keep_if_best(scores)

    def _begin_scoring(self) -> None:
        """With a new task, since one may keep what the model gave before its weights changed."""
        self.modules.eval()
        self._task, tracks = task_of(self.objective.model), self._own_valid
        self._scored_ahead = zip(tracks, self._task.score_each(tracks, False), strict=False)
        self._valid_clips: list[ClipScores] = []

    def _take_scores(self) -> dict[str, float]:
        self._stop_if_interrupted()
        clips = [clip for part in distributed.gather(self._valid_clips) for clip in part]
        if self._valid:
            self.monitor.show(self.objective.model, self._valid[0], self.progress.counts.steps)
        losses = [clip.pop("loss") for clip in clips if "loss" in clip]
        is_finite = bool(losses) and np.isfinite(losses).all()
        mean_loss = {"loss": float(np.mean(losses))} if is_finite else {}
        return self._task.summarise(clips) | mean_loss

    def _keep_if_best(self, scores: dict[str, float]) -> float:
        """Without validation data every merit is 0, and the newest model wins."""
        counts, merit = self.progress.counts, self.objective.merit(scores)
        if counts.best_score is None or merit >= counts.best_score:
            counts.best_score = merit
            distributed.on_main(self._save_model)
        return merit

    def _save_model(self) -> None:
        with replacing(self.folder.parent, f"{self.folder.name}/{MODEL}") as staged:
            save_model(self.objective.model, staged)

    def _write(self, name: str, content: Any) -> None:
        write_own(self.folder.parent, f"{self.folder.name}/{name}", content)

    def _best_epoch(self) -> int:
        """The first one to reach the best merit, or 0 if none has reached the starting weights'."""
        counts = self.progress.counts
        merits = [self.objective.merit(epoch["valid"]) for epoch in counts.history]
        is_start_best = counts.best_score not in merits and (self.folder / "start.json").exists()
        return 0 if is_start_best or not merits else int(np.argmax(merits)) + 1

    def _stop_if_stale(self) -> None:
        counts, patience = self.progress.counts, self.settings.early_stopping_patience
        if patience and self._valid and (stale := counts.epochs - self._best_epoch()) >= patience:
            self.progress.has_stopped_early = True
            reason = f"no better validation score in {stale} epochs (early_stopping_patience)"
            logger.info("Stopping early at step %d: %s.", counts.steps, reason)

    def _stop_if_interrupted(self) -> None:
        """Every process must call this, between optimiser steps."""
        if any(distributed.gather(self._interrupt.is_set())):
            steps = self.progress.counts.steps
            if steps > self._last_saved[0]:
                self._save_intra_epoch_ckpt()
            logger.info("Stopped at step %d, with nothing lost. The same command resumes.", steps)
            raise KeyboardInterrupt
