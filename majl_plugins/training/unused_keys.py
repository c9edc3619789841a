"""Keys that a recipe may hold, but that other settings leave without effect."""

from collections.abc import Iterator, Mapping
from typing import Any

from majl_plugins.inference.task import task_of
from majl_plugins.nn.model import Model
from majl_plugins.nn.recomputing import recomputable_parts
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.hparams import Hparams, value_at
from majl_plugins.training.config.settings import Settings, declared_settings
from majl_plugins.training.optimizers import takes_optimizer

_HALVES = ("separator", "separator_args", "estimator", "estimator_args", "encoder_from")
_BELONG_TO_FLAG = {
    "debug": ("debug_batches", "debug_epochs", "debug_persistently"),
    "profile_training": ("profile_warmup", "profile_steps"),
    "tqdm_colored_bar": ("tqdm_barcolor",),
}


def unused_key_warnings(hparams: Hparams, model: Model, of_the_run: Mapping[str, str]) -> list[str]:
    """One for each such key that the user set. `of_the_run` maps further ones to their reasons."""
    idle = [*task_of(model).unused_keys]
    idle += [] if recomputable_parts(model) else ["recompute_activations"]
    reasons = dict.fromkeys(idle, "this kind of model does not use it") | dict(of_the_run)
    for keys, reason in _unused(hparams.settings, hparams.run_options):
        reasons |= dict.fromkeys(keys, reason)
    given = {key.partition(".")[0] for key in hparams.request.given} | hparams.request.given.keys()

    def is_set(key: str) -> bool:
        is_given = key in given or key.partition(".")[0] in hparams.request.given
        return is_given and bool(value_at(hparams.plain, key))

    return [f"{key} has no effect: {reason}." for key, reason in reasons.items() if is_set(key)]


def _unused(
    settings: Settings, options: Mapping[str, Any]
) -> Iterator[tuple[tuple[str, ...], str]]:
    if settings.objective:
        own = declared_settings(installed().factory("objective", settings.objective))
        of_the_default = tuple(sorted(settings.key_names() - own.key_names()))
        yield of_the_default, f"the objective '{settings.objective}' takes its place"
    else:
        yield ("objective_args",), "no objective is named"
    if settings.network:
        yield _HALVES, f"the network '{settings.network}' is the whole model"
    else:
        yield ("network_args",), "no network is named"
        if settings.estimator_from or not _has_encoder(settings):
            yield ("encoder_from",), "the estimator has no encoder to fill"
    if settings.max_steps or settings.max_minutes or options.get("optimizer_step_limit"):
        yield ("number_of_epochs",), "a limit on steps or minutes is set"
    if settings.max_steps:
        yield ("optimizer_step_limit",), "max_steps is set"
    if not takes_optimizer(settings.lr_schedule):
        yield ("lr_schedule_interval",), "it is for PyTorch's schedulers"
    if options.get("ckpt_interval_steps"):
        yield ("ckpt_interval_minutes",), "ckpt_interval_steps is set"
    for flag, keys in _BELONG_TO_FLAG.items():
        if not options.get(flag):
            yield keys, f"{flag} is off"


def _has_encoder(settings: Settings) -> bool:
    offered = {"encoder": settings.estimator_args.get("encoder", True)}
    return bool(installed().accepted("pitch estimator", settings.estimator, offered))
