"""A stage's budget, how much of it is spent, the batches that remain, and stopping between two."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from multiprocessing import get_all_start_methods
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from majl_plugins.core.machine import usable_cores
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings

_CURVE_POINTS = 20
_MOST_WORKERS = 16


def _as_numbers(scalars: Sequence[Tensor]) -> list[float]:
    """Read in one transfer from each device, because the host waits for a GPU at each."""
    numbers = {
        device: iter(torch.stack([s for s in scalars if s.device == device]).cpu().tolist())
        for device in {scalar.device for scalar in scalars}
    }
    return [next(numbers[scalar.device]) for scalar in scalars]


@contextmanager
def deferring_interrupt(requested: threading.Event) -> Iterator[None]:
    """The first Ctrl-C only sets `requested`. A second one stops the program at once."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*_: object) -> None:
        requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def ignore_interrupts(worker: int) -> None:
    """The terminal signals a loader's workers too, and they have to outlast the running step."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@dataclass
class Counts:
    """What a checkpoint keeps.

    `sums` holds the running epoch's statistics, as total and count. `recent` holds those since the
    last point of `curve`, which has their means for each twentieth of the budget.
    """

    steps: int = 0
    epochs: int = 0
    seconds: float = 0.0
    skipped_steps: int = 0
    best_score: float | None = None
    sums: dict[str, list[float]] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    recent: dict[str, list[float]] = field(default_factory=dict)
    curve: list[dict[str, float]] = field(default_factory=list)


class Progress:
    """A budget of optimiser steps, seconds or both. Time that the run spends stopped is free."""

    def __init__(self, steps: int | None, seconds: float | None, steps_per_epoch: int) -> None:
        self.max_steps, self.max_seconds = steps, seconds
        self.steps_per_epoch = steps_per_epoch
        self.counts = Counts()
        self.has_stopped_early = False
        self.last_step: dict[str, float] = {}
        self._pending: list[tuple[str, int, Tensor]] = []
        self.start_clock()

    def __str__(self) -> str:
        steps, seconds = self.max_steps, self.max_seconds
        limits = steps and f"{steps} steps", seconds and f"{seconds / 60:g} minutes"
        return " or ".join(str(limit) for limit in limits if limit)

    def start_clock(self) -> None:
        """Count time from now."""
        self._last_tick = time.monotonic()

    def finish_step(self) -> None:
        """Count a step. All processes take the first one's clock, so they stop together."""
        counts, now = self.counts, time.monotonic()
        point = int(self.share_done * _CURVE_POINTS + 1e-9)
        counts.seconds += distributed.gather(now - self._last_tick)[0]
        counts.steps, self._last_tick = counts.steps + 1, now
        if int(self.share_done * _CURVE_POINTS + 1e-9) > point:
            counts.curve.append({"steps": counts.steps, **_means(counts.recent)})
            counts.recent = {}

    @property
    def share_done(self) -> float:
        """From 0 to 1, by whichever budget runs out first."""
        by_steps = self.counts.steps / self.max_steps if self.max_steps else 0.0
        by_time = self.counts.seconds / self.max_seconds if self.max_seconds else 0.0
        return min(max(by_steps, by_time), 1.0)

    @property
    def epoch_start(self) -> int:
        """The step count at the last validation."""
        return int(self.counts.history[-1]["steps"]) if self.counts.history else 0

    @property
    def epoch_end(self) -> int:
        """The step count at which the running epoch ends, unless time runs out first."""
        end = (self.epoch_start // self.steps_per_epoch + 1) * self.steps_per_epoch
        return min(end, self.max_steps or end)

    def epochs(self) -> Iterator[int]:
        """Epoch numbers from 1, until the budget is spent and the last step has been validated."""
        while not self.has_stopped_early and (
            self.share_done < 1 or self.counts.steps > self.epoch_start
        ):
            yield self.counts.epochs + 1

    @torch.no_grad()
    def record(self, statistics: dict[str, Tensor]) -> None:
        """Add to the running epoch's means. The sums stay on their device until `read_step`."""
        for name, values in statistics.items():
            self._pending.append((name, values.numel(), values.sum(dtype=torch.float32)))

    def read_step(self, scalars: Sequence[Tensor]) -> list[float]:
        """Fetch the step's statistics and these `scalars` together, so a GPU is awaited once."""
        pending, self._pending, step = self._pending, [], dict[str, list[float]]()
        numbers = _as_numbers([*(total for _, _, total in pending), *scalars])
        for (name, count, _), total in zip(pending, numbers, strict=False):
            if math.isfinite(total):
                for table in (self.counts.sums, self.counts.recent, step):
                    sums = table.setdefault(name, [0.0, 0])
                    sums[0] += total
                    sums[1] += count
        self.last_step = _means(step)
        return numbers[len(pending) :]

    def finish_epoch(self, valid: dict[str, float]) -> dict[str, Any]:
        """Add the epoch to the history, with its means on this process, and return its entry."""
        counts = self.counts
        counts.epochs += 1
        entry = {"epoch": counts.epochs, "steps": counts.steps, "minutes": counts.seconds / 60}
        scores = {"train": _means(counts.sums), "valid": valid}
        counts.history.append({**entry, "skipped_steps": counts.skipped_steps, **scores})
        counts.sums = {}
        return counts.history[-1]

    def state_dict(self) -> dict[str, Any]:
        """For the checkpointer."""
        return asdict(self.counts)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """For the checkpointer."""
        self.counts = Counts(**state)


def stage_budget(
    settings: Settings, options: Mapping[str, Any], share: float, lengths: Sequence[int]
) -> Progress:
    """For a stage with that `share` of the minutes, on tracks of those lengths in samples."""
    if options.get("debug"):
        batches, epochs = (max(options.get(f"debug_{key}", 2), 1) for key in ("batches", "epochs"))
        return Progress(batches * epochs, None, batches)
    segments = sum(samples // settings.hop + 1 for samples in lengths) / settings.segment_frames
    per_step = settings.batch_size * options["grad_accumulation_factor"] * distributed.world_size()
    per_epoch = settings.steps_per_epoch or math.ceil(segments / per_step)
    steps = settings.max_steps or options.get("optimizer_step_limit") or None
    if settings.max_minutes:
        return Progress(steps, 60 * settings.max_minutes * share, per_epoch)
    return Progress(steps or settings.number_of_epochs * per_epoch, None, per_epoch)


def _means(sums: dict[str, list[float]]) -> dict[str, float]:
    return {name: total / count for name, (total, count) in sums.items() if count}


@dataclass
class _EpochKeys:
    """Example keys for the rest of the running epoch: (seed, step, place in that step)."""

    progress: Progress
    seed: int
    batch_size: int
    accumulation: int

    def __len__(self) -> int:
        return (self.progress.epoch_end - self.progress.epoch_start) * self.accumulation

    def __iter__(self) -> Iterator[list[Any]]:
        for step in range(self.progress.counts.steps, self.progress.epoch_end):
            for part in range(self.accumulation):
                first = (distributed.rank() * self.accumulation + part) * self.batch_size
                yield [(self.seed, step, first + slot) for slot in range(self.batch_size)]


def usual_workers(device: str) -> int:
    """A GPU leaves the cores free. Workers that are not forked would run the user's script anew."""
    cores = usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    spare = cores // 8 if device == "cpu" else cores - 1
    return max(min(spare, _MOST_WORKERS), 0) if get_all_start_methods()[0] == "fork" else 0


class EpochLoader(DataLoader[Any]):
    """Each pass goes on from the current step, and ends with the epoch or the budget."""

    def __init__(
        self,
        examples: Dataset[Any],
        progress: Progress,
        settings: Settings,
        options: Mapping[str, Any],
    ) -> None:
        accumulation, workers = options["grad_accumulation_factor"], settings.num_workers
        workers = usual_workers(options["device"]) if workers is None else workers
        super().__init__(
            examples,
            batch_sampler=_EpochKeys(progress, settings.seed, settings.batch_size, accumulation),
            num_workers=workers,
            worker_init_fn=ignore_interrupts,
            persistent_workers=workers > 0,
            pin_memory=options["device"].startswith("cuda"),
        )
        self._progress = progress

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        for batch in super().__iter__():
            if self._progress.share_done >= 1:
                return
            yield batch
