"""From settings to the model and objective that a stage starts with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import speechbrain
from torch import nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.targets import Target, is_voice
from majl_plugins.inference.task import task_of
from majl_plugins.models.building import build_model, build_network, drop_lead_branch, spec_for
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import keep_lead_branch, keep_note_network, start_model
from majl_plugins.nn.joint import JointModel, SeveralTargets
from majl_plugins.nn.model import MelodyModel, Model, ModelSpec, NetworkSpec
from majl_plugins.nn.recomputing import recomputable_parts
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.settings import DEFAULT_OBJECTIVE, Settings
from majl_plugins.training.contracts import Objective

_CASCADE_KEYS = (
    "targets",
    "separator_from",
    "estimator_from",
    "freeze_separator",
    "freeze_estimator",
)


class ObjectiveTraits(NamedTuple):
    """What a run needs to know of its objective and its task, without holding the weights."""

    stage_shares: tuple[float, ...]
    reads_stems: bool
    audio: AudioFormat
    validates_on_extras: bool
    units: Mapping[str, str]
    learned_above: Mapping[str, float]
    unused_keys: Sequence[str]

    @classmethod
    def of(cls, objective: Objective) -> "ObjectiveTraits":
        """Read them off an objective."""
        model, task = objective.model, task_of(objective.model)
        mono = AudioFormat(model.sample_rate, model.hop)
        audio = model.audio_format if objective.takes_channels else mono
        unused = list(task.unused_keys)
        if not recomputable_parts(model):
            unused.append("recompute_activations")
        of_task = task.validates_on_extras, task.units, task.learned_above, unused
        return cls(objective.stage_shares, objective.reads_stems, audio, *of_task)


def build_objective(settings: Settings, model: Model | None = None) -> Objective:
    """The objective in its starting state, around `model` or else a new one."""
    speechbrain.utils.seed.seed_everything(settings.seed, verbose=False)
    has_halves = model is None and not settings.network
    if model is None:
        model = _network(settings, settings.network) if settings.network else _cascades(settings)
    name = settings.objective or DEFAULT_OBJECTIVE
    offered = installed().accepted("objective", name, {"recipe_settings": settings})
    objective = installed().create("objective", name, offered | settings.objective_args, model)
    if not isinstance(objective, Objective):
        raise MajlError(f"The objective '{name}' must subclass majl_plugins.Objective.")
    # An objective may have added a part to frozen halves, as the lead's decoder is.
    if has_halves and not any(parameter.requires_grad for parameter in model.parameters()):
        raise MajlError("Nothing is left to train: both halves are frozen or have no weights.")
    for part in recomputable_parts(objective):
        part.recomputes = settings.recompute_activations
    notes = model.note_network if isinstance(model, MelodyModel) else None
    if settings.note_network is not None and not (notes and next(notes.parameters()).requires_grad):
        raise MajlError("note_network needs a separator, an estimator and objective: sung_notes.")
    for member in list(model.modules()):
        if isinstance(member, JointModel) and _leaves_lead_behind(member):
            drop_lead_branch(member)
    return objective


def _leaves_lead_behind(model: JointModel) -> bool:
    """Whether the separator is trained, and the lead's branch on it is not."""
    if model.lead_branch is None or next(model.lead_branch.parameters()).requires_grad:
        return False
    return any(parameter.requires_grad for parameter in model.separator.parameters())


def _cascades(settings: Settings) -> Model:
    members = [_cascade(settings, target) for target in settings.named_targets or [None]]
    return members[0] if len(members) == 1 else SeveralTargets(members)


def _cascade(settings: Settings, target: Target | None) -> JointModel:
    source = settings.model_from
    is_whole = settings.separator_from == settings.estimator_from == source
    model = _tuned(settings, source, target) if source and is_whole else _joined(settings, target)
    if settings.freeze_separator:
        model.separator.requires_grad_(False)
    if settings.freeze_estimator:
        model.estimator.requires_grad_(False)
    return model


def _joined(settings: Settings, target: Target | None) -> JointModel:
    """Each half from a source of its own, or from none."""
    spec, estimator_from = settings.model_spec, settings.estimator_from
    if target is not None:
        # A trained estimator keeps its grid, and a voice has the estimator's usual one.
        has_range = target.name in settings.pitch_ranges or not is_voice(target.name)
        spec = spec_for(spec, target, has_range and estimator_from in (None, "random"))
        estimator_from = estimator_from if spec.estimator else None
    return start_model(spec, settings.separator_from, estimator_from, settings.encoder_from)


def _tuned(settings: Settings, source: str, target: Target | None) -> JointModel:
    """The source's cascade for that target, or its only one, with any arguments that are set."""
    start = load_cascade(source, "--from", target.name if target else None)
    assert isinstance(start.spec, ModelSpec)
    spec = replace(
        settings.model_spec,
        separator_args=start.spec.separator_args | settings.separator_args,
        estimator_args=start.spec.estimator_args | settings.estimator_args,
    )
    if target is not None:
        spec = spec_for(spec, target, follows_range=False)
    for half, name, own in (
        ("separator", spec.separator, start.spec.separator),
        ("estimator", spec.estimator, start.spec.estimator),
    ):
        # A class may have moved to another module since the model was saved.
        if name and name.rpartition(".")[2] != own.rpartition(".")[2]:
            raise MajlError(
                f"{source}: its {half} is '{own or None}', not '{name}'. Leave the key {half} out, "
                f"or give that half other weights with {half}_from, which may be `random`."
            )
    model = build_model(spec)
    _fill(model.separator, start.separator, source, "separator_args")
    keep_lead_branch(model, start)
    if spec.estimator:
        _fill(model.estimator, start.estimator, source, "estimator_args")
        if spec.note_network is None:
            keep_note_network(model, start)
    return model


def _fill(part: nn.Module, trained: nn.Module, source: str, key: str) -> None:
    try:
        part.load_state_dict(trained.state_dict())
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(f"{source}: its weights do not fit these {key}. ({reason})") from error


def _network(settings: Settings, name: str) -> Model:
    if keys := [key for key in _CASCADE_KEYS if getattr(settings, key)]:
        raise MajlError(
            f"{keys[0]} is for a separator and an estimator, not for the network '{name}'."
        )
    offered = {key: getattr(settings, key) for key in ("sample_rate", "hop", "instruments")}
    arguments = installed().accepted("network", name, offered) | settings.network_args
    if source := settings.model_from:
        start = load_model(source)
        if not isinstance(start.spec, NetworkSpec):
            raise MajlError(f"{source}: is a separator and an estimator, not the network '{name}'.")
        model = build_network(NetworkSpec(name, start.spec.network_args | arguments))
        _fill(model, start, source, "network_args")
    else:
        model = build_network(NetworkSpec(name, arguments))
    if (model.sample_rate, model.hop) != (settings.sample_rate, settings.hop):
        raise MajlError(
            f"The network '{name}' runs at {model.sample_rate} Hz with a hop of {model.hop}. "
            "Set the keys sample_rate and hop to those."
        )
    return model
