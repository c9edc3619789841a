"""Building a model from plugin names."""

import inspect
import json
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.targets import VOCALS, parse_targets
from majl_plugins.models.lead_branch import LeadBranch
from majl_plugins.models.limits import check_clocks
from majl_plugins.models.note_network import NoteNetwork
from majl_plugins.models.separators.stereo import StereoSeparator
from majl_plugins.nn.contracts import Encoder, PitchEstimator, Separator
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec
from majl_plugins.nn.sources import source_for
from majl_plugins.plugins.hooks import Factory
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.storage.atomic import is_json

HALF_KINDS = {"separator": "separator", "estimator": "pitch estimator"}
# The kind of plugin that plays each role in a spec, and the class that it must have.
KINDS = HALF_KINDS | {"encoder": "encoder", "network": "network"}
_CONTRACTS = dict(zip(KINDS.values(), (Separator, PitchEstimator, Encoder, Model), strict=True))


def build_model(spec: ModelSpec, beside: JointModel | None = None) -> JointModel:
    """A model with fresh weights, whose `spec` spells out the factories' defaults too.

    With `beside`, it uses that model's separator, and builds none.
    """
    separator, separator_args = (
        (beside.separator, spec.separator_args)
        if beside
        else build_half("separator", spec.separator, spec.separator_args)
    )
    if spec.shares_separator:
        separator.target = None
    estimator, estimator_args = (
        build_half("pitch estimator", spec.estimator, spec.estimator_args)
        if spec.estimator
        else (NoPitch(spec.sample_rate, spec.hop), {})
    )
    spec = replace(spec, separator_args=separator_args, estimator_args=estimator_args)
    if spec.target is not None:
        parse_targets([spec.target])
    return joined(separator, estimator, spec)


def joined(separator: Separator, estimator: PitchEstimator, spec: ModelSpec) -> JointModel:
    """The model of those halves, with fresh weights in any further part that the `spec` names."""
    model = JointModel(separator, estimator, spec.sample_rate, spec.hop)
    model.spec, model.target = spec, spec.target or VOCALS
    source_for(separator, model.target)
    if spec.note_network is not None:
        add_note_network(model, spec.note_network)
    if spec.lead_branch is not None:
        add_lead_branch(model, spec.lead_branch)
    check_clocks(model)
    return model


def amend_spec(model: Model, **changes: Any) -> None:
    """Record a change to a model, if it has a spec."""
    if model.spec:
        model.spec = replace(model.spec, **changes)


def rebuilt_by_name(model: JointModel) -> JointModel:
    """A copy with a `spec`, of a model that was put together in Python."""
    settings: dict[str, Any] = {"sample_rate": model.sample_rate, "hop": model.hop}
    own_classes = {}
    for role, kind in HALF_KINDS.items():
        half = getattr(model, role)
        if half.made_with is None:
            raise MajlError(
                f"The arguments of {type(half).__name__} must be numbers, text, lists or mappings."
            )
        (positional, named), keys = half.made_with, inspect.signature(type(half)).parameters
        settings[f"{role}_args"] = dict(zip(keys, positional, strict=False)) | named
        settings[role] = installed().name_of(kind, type(half))
        if not settings[role].startswith("majl_plugins."):
            own_classes[dotted_name(type(half))] = type(half)
    with installed().lend(own_classes), torch.random.fork_rng([]):
        copy = build_model(ModelSpec(**settings).with_target(model.target))
    problem = "The model is no longer what its halves' classes build from their arguments"
    with explained(problem, RuntimeError):
        copy.load_state_dict(model.state_dict())
    if (copy.grid, copy.audio_format) != (model.grid, model.audio_format):
        raise MajlError(f"{problem}: another pitch grid or sample rate")
    copy.trained_on = model.trained_on
    return copy


def set_voicing_threshold(model: JointModel, threshold: float) -> None:
    """For an estimator that takes the argument `voicing_threshold`, so that its file keeps it."""
    change: dict[str, Any] = {"voicing_threshold": float(threshold)}
    model.estimator.grid = replace(model.grid, **change)
    amend_spec(model, estimator_args=vars(model.spec)["estimator_args"] | change)


def add_note_network(model: JointModel, arguments: dict[str, Any]) -> nn.Module:
    """With fresh weights, which only an objective that asks for them trains."""
    with explained("note_network", TypeError, ValueError, RuntimeError):
        model.note_network = NoteNetwork(**arguments).requires_grad_(False)
    amend_spec(model, note_network=_with_defaults(NoteNetwork, arguments))
    return model.note_network


def add_lead_branch(model: JointModel, arguments: dict[str, Any]) -> nn.Module:
    """Untrained, and only an objective that asks for its weights trains them."""
    separator = model.separator
    if not isinstance(separator, StereoSeparator) or separator.sources or model.target != VOCALS:
        raise MajlError("Only the vocals of compact_stereo can be divided into lead and backing.")
    if model.audio_format.rate != separator.sample_rate:
        raise MajlError("Dividing the vocals needs frames of whole samples at 44,100 Hz.")
    with explained("lead_branch", TypeError, ValueError):
        model.lead_branch = LeadBranch(separator, **arguments).requires_grad_(False)
    amend_spec(model, lead_branch=_with_defaults(LeadBranch, arguments))
    return model.lead_branch


def build_network(spec: NetworkSpec) -> Model:
    """A model that is one plugin, with fresh weights and its defaults spelt out."""
    model, arguments = build_half("network", spec.network, spec.network_args)
    model.spec = replace(spec, network_args=arguments)
    check_clocks(model)
    return model


def build_half(kind: str, name: str, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A plugin's network of that `kind` with fresh weights, and its arguments spelt out."""
    if not is_json(arguments):
        raise MajlError(
            f"The arguments of the {kind} '{name}' must be numbers, text, lists, mappings or "
            "objects written with !new: or !name:, so that a model file can hold them."
        )
    part, contract = installed().create(kind, name, arguments), _CONTRACTS[kind]
    if not isinstance(part, contract):
        raise MajlError(
            f"The {kind} '{name}' is a {type(part).__name__}; it must subclass "
            f"majl_plugins.{contract.__name__}."
        )
    return part, _with_defaults(installed().factory(kind, name), arguments)


def _with_defaults(factory: Factory, arguments: dict[str, Any]) -> dict[str, Any]:
    """Stored defaults keep old files loading after a plugin changes its own."""
    parameters = inspect.signature(factory).parameters
    defaults = {key: item.default for key, item in parameters.items() if is_json(item.default)}
    if not defaults.get("sources"):
        # Stored fingerprints are older than this argument.
        defaults.pop("sources", None)
    return dict(json.loads(json.dumps(defaults | arguments)))
