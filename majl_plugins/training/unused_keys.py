"""Keys that a recipe may hold, but that other settings leave without effect."""

from collections.abc import Mapping

from majl_plugins.inference.task import task_of
from majl_plugins.nn.model import Model
from majl_plugins.nn.recomputing import recomputable_parts
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.hparams import Hparams, value_at
from majl_plugins.training.config.settings import declared_settings
from majl_plugins.training.optimizers import takes_optimizer

_HALVES = ("separator", "separator_args", "estimator", "estimator_args", "encoder_from")
_OF_FLAGS = {
    "debug": ("debug_batches", "debug_epochs", "debug_persistently"),
    "profile_training": ("profile_warmup", "profile_steps"),
    "tqdm_colored_bar": ("tqdm_barcolor",),
}


def unused_key_warnings(hparams: Hparams, model: Model, of_the_run: Mapping[str, str]) -> list[str]:
    """One for each such key that the user set. `of_the_run` maps further ones to their reasons."""
    settings, options, given = hparams.settings, hparams.run_options, hparams.request.given
    objective, network = settings.objective, settings.network
    own = declared_settings(installed().factory("objective", objective)) if objective else settings
    replaced = sorted(settings.key_names() - own.key_names())
    offered = {"encoder": settings.estimator_args.get("encoder", True)}
    has_encoder = network or installed().accepted("pitch estimator", settings.estimator, offered)
    fills_encoder = has_encoder and not settings.estimator_from
    has_limit = settings.max_steps or settings.max_minutes or options.get("optimizer_step_limit")
    is_torchs = takes_optimizer(settings.lr_schedule)
    saves_by_steps = options.get("ckpt_interval_steps")
    # The keys, whether they are idle, and why.
    rules = [
        (task_of(model).unused_keys, True, "this kind of model does not use it"),
        (["recompute_activations"], not recomputable_parts(model), "this model does not use it"),
        *(([key], True, reason) for key, reason in of_the_run.items()),
        (replaced, objective, f"the objective '{objective}' takes its place"),
        (["objective_args"], not objective, "no objective is named"),
        (["encoder_from"], not fills_encoder, "the estimator has no encoder to fill"),
        (_HALVES, network, f"the network '{network}' is the whole model"),
        (["network_args"], not network, "no network is named"),
        (["number_of_epochs"], has_limit, "a limit on steps or minutes is set"),
        (["optimizer_step_limit"], settings.max_steps, "max_steps is set"),
        (["lr_schedule_interval"], not is_torchs, "it is for PyTorch's schedulers"),
        (["ckpt_interval_minutes"], saves_by_steps, "ckpt_interval_steps is set"),
        *((keys, not options.get(flag), f"{flag} is off") for flag, keys in _OF_FLAGS.items()),
    ]
    reasons = {key: reason for keys, is_idle, reason in rules if is_idle for key in keys}
    named = {key.partition(".")[0] for key in given} | given.keys()
    return [
        f"{key} has no effect: {reason}."
        for key, reason in reasons.items()
        if (key in named or key.partition(".")[0] in given) and value_at(hparams.plain, key)
    ]
