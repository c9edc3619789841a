"""Keys that a recipe may hold, but that other settings leave without effect."""

from collections.abc import Iterator, Mapping
from typing import Any

from majl_plugins.models.pretrained import SHIPPED_SEPARATOR
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.hparams import Hparams
from majl_plugins.training.config.settings import Settings, declared_settings
from majl_plugins.training.optimizers import takes_optimizer

_HALVES = ("separator", "separator_args", "estimator", "estimator_args", "encoder_from")
_BELONG_TO_FLAG = {
    "debug": ("debug_batches", "debug_epochs", "debug_persistently"),
    "profile_training": ("profile_warmup", "profile_steps"),
    "compile": (
        *("compile_module_keys", "compile_mode"),
        *("compile_using_fullgraph", "compile_using_dynamic_shape_tracing"),
    ),
    "tqdm_colored_bar": ("tqdm_barcolor",),
}


def unused_key_warnings(hparams: Hparams, of_the_run: Mapping[str, str]) -> list[str]:
    """One for each such key that the user set. `of_the_run` maps further ones to their reasons."""
    reasons = dict(of_the_run)
    for keys, reason in _unused(hparams.settings, hparams.run_options):
        reasons |= dict.fromkeys(keys, reason)
    given: dict[str, Any] = {}
    for key, value in hparams.given.items():
        name = key.partition(".")[0]
        # A run's own file spells out its defaults too.
        if value and (name in hparams.overridden or not hparams.is_a_runs_file):
            entries = value if isinstance(value, dict) else {}
            given |= {name: True, key: True} | {f"{key}.{k}": v for k, v in entries.items()}
    idle = [f"{key} has no effect: {reason}." for key, reason in reasons.items() if given.get(key)]
    return [*idle, *_misleading(hparams.settings)]


def _misleading(settings: Settings) -> Iterator[str]:
    halves = {"separator": settings.separator_from, "estimator": settings.estimator_from}
    for half, source in halves.items():
        if source == "shipped" and settings.separator != SHIPPED_SEPARATOR:
            yield (
                f"with the separator '{settings.separator}', `{half}_from: shipped` loads the "
                "older weights named karaoke. To fine-tune the shipped model, give --from shipped."
            )
        elif source is None and settings.model_from and not settings.network:
            yield (
                f"{half}_from is null, so the {half} does not start from {settings.model_from}. "
                "Leave that key out to fine-tune it, or write `random` to train it from scratch."
            )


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
