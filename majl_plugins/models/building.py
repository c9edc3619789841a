"""Building a model from plugin names."""

import inspect
import json
import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import VOCALS, Target, is_voice, parse_targets
from majl_plugins.models.limits import check_clocks
from majl_plugins.nn.contracts import Encoder, PitchEstimator, Separator
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec
from majl_plugins.nn.sources import source_for
from majl_plugins.plugins.hooks import Factory
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.storage.atomic import is_json

# Networks pool their bins.
_BIN_MULTIPLE = 4
_CONTRACTS = {
    "separator": Separator,
    "pitch estimator": PitchEstimator,
    "encoder": Encoder,
    "network": Model,
}


def build_model(spec: ModelSpec, beside: JointModel | None = None) -> JointModel:
    """A model with fresh weights, whose `spec` spells out the factories' defaults too.

    With `beside`, it uses that model's separator, and builds none.
    """
    if beside is None:
        separator, separator_args = build_half("separator", spec.separator, spec.separator_args)
    else:
        assert isinstance(beside.spec, ModelSpec)
        separator = beside.separator
        separator_args = (
            spec.separator_args if spec.shares_separator else beside.spec.separator_args
        )
        spec = replace(spec, untrained_sources=beside.spec.untrained_sources)
    if spec.shares_separator:
        separator.target = None
    estimator, estimator_args = (
        build_half("pitch estimator", spec.estimator, spec.estimator_args)
        if spec.estimator
        else (NoPitch(spec.sample_rate, spec.hop), {})
    )
    model = JointModel(separator, estimator, spec.sample_rate, spec.hop)
    model.spec = replace(spec, separator_args=separator_args, estimator_args=estimator_args)
    if spec.target is not None:
        model.target = parse_targets([spec.target])[0].name
    source_for(separator, model.target)
    if spec.note_network is not None:
        add_note_network(model, spec.note_network)
    if spec.lead_branch is not None:
        add_lead_branch(model, spec.lead_branch)
    check_clocks(model)
    return model


def rebuilt_by_name(model: JointModel) -> JointModel:
    """A copy with a `spec`, of a model that was put together in Python."""
    halves = {"separator": model.separator, "pitch estimator": model.estimator}
    names, arguments, own_classes = [], [], {}
    for kind, half in halves.items():
        if half.made_with is None:
            raise MajlError(
                f"The arguments of {type(half).__name__} must be numbers, text, lists or mappings."
            )
        positional, named = half.made_with
        keys = inspect.signature(type(half)).parameters
        arguments.append(dict(zip(keys, positional, strict=False)) | named)
        names.append(installed().name_of(kind, type(half)))
        if not names[-1].startswith("majl_plugins."):
            own_classes[dotted_name(type(half))] = type(half)
    target = None if model.target == VOCALS else model.target
    spec = ModelSpec(names[0], names[1], arguments[0], arguments[1], model.sample_rate, model.hop)
    with installed().lend(own_classes), torch.random.fork_rng([]):
        copy = build_model(replace(spec, target=target))
    try:
        copy.load_state_dict(model.state_dict())
        if (copy.grid, copy.audio_format) != (model.grid, model.audio_format):
            raise RuntimeError("another pitch grid or sample rate")
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(
            f"The model is no longer what its halves' classes build from their arguments: {reason}"
        ) from error
    copy.trained_on = model.trained_on
    return copy


def spec_for(spec: ModelSpec, target: Target | None, follows_range: bool) -> ModelSpec:
    """The spec for that target. If it `follows_range`, the pitch grid spans the target's.

    That needs an estimator with the arguments `lowest_hz` and `bins`, neither of them given.
    A separator that takes a `target` is told it.
    """
    if target is None:
        return spec
    spec = replace(spec, target=None if target.name == VOCALS else target.name)
    sources = spec.separator_args.get("sources")
    if not is_voice(target.name) or (isinstance(sources, list) and target.name in sources):
        chosen = installed().accepted("separator", spec.separator, {"target": target.name})
        spec = replace(spec, separator_args=chosen | spec.separator_args)
    if target.pitch_range is None:
        return replace(spec, estimator="", estimator_args={}, note_network=None)
    keys = installed().accepted("pitch estimator", spec.estimator, {"lowest_hz": 1, "bins": 1})
    if not follows_range or len(keys) < 2 or keys.keys() & spec.estimator_args.keys():
        return spec
    lowest, highest = target.pitch_range
    step = build_half("pitch estimator", spec.estimator, spec.estimator_args)[0].grid.cents_per_bin
    bins = _BIN_MULTIPLE * math.ceil(
        (1200 * math.log2(highest / lowest) / step + 1) / _BIN_MULTIPLE
    )
    return replace(spec, estimator_args=spec.estimator_args | {"lowest_hz": lowest, "bins": bins})


def set_voicing_threshold(model: JointModel, threshold: float) -> None:
    """For an estimator that takes the argument `voicing_threshold`, so that its file keeps it."""
    assert isinstance(model.spec, ModelSpec)
    change: dict[str, Any] = {"voicing_threshold": float(threshold)}
    model.estimator.grid = replace(model.grid, **change)
    model.spec = replace(model.spec, estimator_args=model.spec.estimator_args | change)


def add_note_network(model: JointModel, arguments: dict[str, Any]) -> nn.Module:
    """With fresh weights, which only an objective that asks for them trains."""
    from majl_plugins.models.note_network import NoteNetwork

    try:
        model.note_network = NoteNetwork(**arguments).requires_grad_(False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise MajlError(f"note_network: {error}") from error
    if isinstance(model.spec, ModelSpec):
        model.spec = replace(model.spec, note_network=_with_defaults(NoteNetwork, arguments))
    return model.note_network


def add_lead_branch(model: JointModel, arguments: dict[str, Any]) -> nn.Module:
    """Untrained, and only an objective that asks for its weights trains them."""
    from majl_plugins.models.lead_branch import LeadBranch
    from majl_plugins.models.separators.stereo import StereoSeparator

    separator = model.separator
    if not isinstance(separator, StereoSeparator) or separator.sources or model.target != VOCALS:
        raise MajlError("Only the vocals of compact_stereo can be divided into lead and backing.")
    if model.audio_format.rate != separator.sample_rate:
        raise MajlError("Dividing the vocals needs frames of whole samples at 44,100 Hz.")
    try:
        model.lead_branch = LeadBranch(separator, **arguments).requires_grad_(False)
    except (TypeError, ValueError) as error:
        raise MajlError(f"lead_branch: {error}") from error
    if isinstance(model.spec, ModelSpec):
        model.spec = replace(model.spec, lead_branch={"context_layers": 1} | arguments)
    return model.lead_branch


def build_network(spec: NetworkSpec) -> Model:
    """A model that is one plugin, with fresh weights and its defaults spelt out."""
    model: Model
    model, arguments = build_half("network", spec.network, spec.network_args)
    model.spec = replace(spec, network_args=arguments)
    check_clocks(model)
    return model


def build_half(kind: str, name: str, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A separator, pitch estimator or network with fresh weights, and its arguments spelt out."""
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
