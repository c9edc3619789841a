"""Building the optimiser that `opt_class` names, and driving whatever `lr_schedule` names."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, lr_scheduler

from majl_plugins.core.errors import explained, require
from majl_plugins.training import distributed
from majl_plugins.training.config.settings import Settings, unwrapped
from majl_plugins.training.progress import Progress

# SpeechBrain's schedulers share no base class. The names of their arguments tell how to call them.
_PER_STEP = (("opt",), ("opt", "num_updates"))
_PER_EPOCH = (
    ("current_epoch",),
    ("metric_value",),
    ("optim_list", "current_epoch", "current_loss"),
)


class Schedule:
    """Sets the optimiser's rates as training goes on. `moves_by_epoch` if only between epochs."""

    moves_by_epoch = False

    def before_step(self, progress: Progress) -> None:
        """Before the optimiser steps."""

    def advance(self, count: int, merit: float = 0.0) -> None:
        """After so many steps or, if it `moves_by_epoch`, epochs. A higher `merit` is better."""

    def state_dict(self) -> dict[str, Any]:
        """For the checkpointer."""
        return {}


def build_schedule(
    source: Callable[..., Any], optimizer: Optimizer, interval: str | None = None
) -> Schedule:
    """A new schedule in its starting state, so that each stage has its own."""
    if takes_optimizer(source):
        return _TorchSchedule(source(optimizer), interval)
    if inspect.isclass(unwrapped(source)):
        source = source()
    if hasattr(source, "on_batch_end") or _parameters(source) in (*_PER_STEP, *_PER_EPOCH):
        return _SpeechBrainSchedule(copy.deepcopy(source), optimizer)
    return _FactorSchedule(source, optimizer)


def takes_optimizer(source: Callable[..., Any]) -> bool:
    """Whether this makes a scheduler from an optimiser, as PyTorch's classes do."""
    return _parameters(source)[:1] == ("optimizer",)


class _FactorSchedule(Schedule):
    def __init__(self, factor: Callable[[int, int, float], float], optimizer: Optimizer) -> None:
        self._factor, self._optimizer = factor, optimizer
        self._peaks = [group["lr"] for group in optimizer.param_groups]

    def before_step(self, progress: Progress) -> None:
        factor = self._factor(progress.counts.steps, progress.counts.epochs, progress.share_done)
        for group, peak in zip(self._optimizer.param_groups, self._peaks, strict=True):
            group["lr"] = peak * float(factor)


class _TorchSchedule(Schedule):
    def __init__(self, scheduler: Any, interval: str | None) -> None:
        self._scheduler, self.load_state_dict = scheduler, scheduler.load_state_dict
        self._watches_scores = isinstance(scheduler, lr_scheduler.ReduceLROnPlateau)
        counts_steps = isinstance(scheduler, lr_scheduler.OneCycleLR | lr_scheduler.CyclicLR)
        self.moves_by_epoch = interval == "epoch" if interval else not counts_steps
        problem = "lr_schedule_interval must be epoch: this scheduler needs validation."
        require(self.moves_by_epoch or not self._watches_scores, problem)

    def advance(self, count: int, merit: float = 0.0) -> None:
        with explained("lr_schedule ends before the budget does", ValueError):
            if self._watches_scores:
                self._scheduler.step(_as_error(merit if self._scheduler.mode == "min" else -merit))
            else:
                self._scheduler.step()

    def state_dict(self) -> dict[str, Any]:
        return self._scheduler.state_dict()


class _SpeechBrainSchedule(Schedule):
    """These give one rate. It goes to the first group, and the others keep their ratio to it."""

    def __init__(self, scheduler: Any, optimizer: Optimizer) -> None:
        self._state, self._optimizer = vars(scheduler), optimizer
        self._call: Callable[..., Any] = getattr(scheduler, "on_batch_end", scheduler)
        self._parameters, self.load_state_dict = _parameters(self._call), self._state.update
        self.moves_by_epoch = self._parameters in _PER_EPOCH
        rates = [group["lr"] for group in optimizer.param_groups]
        self._ratios = [rate / rates[0] if rates[0] else 1.0 for rate in rates]

    def advance(self, count: int, merit: float = 0.0) -> None:
        offered: dict[str, Any] = {"opt": self._optimizer, "optim_list": [self._optimizer]}
        offered |= {"num_updates": count, "current_epoch": count}
        found = self._call(*(offered.get(name, _as_error(merit)) for name in self._parameters))
        rate = found[1] if self.moves_by_epoch else self._optimizer.param_groups[0]["lr"]
        for group, ratio in zip(self._optimizer.param_groups, self._ratios, strict=True):
            group["lr"] = rate * ratio

    def state_dict(self) -> dict[str, Any]:
        # Not every one of them has both of SpeechBrain's checkpoint hooks.
        return {key: value for key, value in self._state.items() if not callable(value)}


def _as_error(merit: float) -> float:
    """Schedulers judge relative gains of a positive loss, so the merit is read as decibels."""
    return 10 ** (-merit / 10)


def _parameters(source: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(unwrapped(source)).parameters)


def build_optimizer(
    settings: Settings, parameters: Iterable[Tensor], spare_vectors: bool = False
) -> Optimizer:
    """For what is not frozen. With `spare_vectors`, biases and gains have no weight decay."""
    optimizer: Optimizer = settings.opt_class([t for t in parameters if t.requires_grad])
    for group in list(optimizer.param_groups) if spare_vectors else ():
        if vectors := [tensor for tensor in group["params"] if tensor.ndim == 1]:
            group["params"] = [tensor for tensor in group["params"] if tensor.ndim != 1]
            optimizer.add_param_group(group | {"params": vectors, "weight_decay": 0.0})
    return optimizer


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss for itself, as L-BFGS does."""
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def check_optimizer(
    settings: Settings, parameters: Iterable[Tensor], options: Mapping[str, Any]
) -> None:
    """Build the optimiser, and take one scheduled step on a stand-in for the weights."""
    stand_in = torch.nn.Parameter(torch.ones(2, 2))
    stand_in.grad = torch.ones(2, 2)
    with explained("The optimizer or its schedule cannot be built", Exception):
        settings.opt_class(list(parameters))
        optimizer = build_optimizer(settings, [stand_in])
        schedule = build_schedule(settings.lr_schedule, optimizer, settings.lr_schedule_interval)
        schedule.before_step(Progress(1, None, 1))
        with warnings.catch_warnings(action="ignore"):
            optimizer.step(*([lambda: 0.0] if needs_closure(optimizer) else []))
        if not schedule.moves_by_epoch:
            schedule.advance(1)
    name, has_decay = type(optimizer).__name__, "weight_decay" in optimizer.defaults
    if options.get("remove_vector_weight_decay"):
        require(has_decay, f"remove_vector_weight_decay: {name} has no weight decay.")
    if needs_closure(optimizer):
        is_plain = distributed.world_size() == 1 and options.get("precision") != "fp16"
        require(is_plain, f"opt_class: {name} trains in one process only, and not in fp16.")
