"""Pairing trained halves for use: another separator or estimator in place of a model's own."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.model_info import MelodyInfo
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path, shipped_name
from majl_plugins.models.building import HALF_KINDS, joined
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import (
    TrainedHalf,
    fetched,
    is_model_file,
    keep_lead_branch,
    keep_note_network,
    named_checkpoint,
    note_untrained_sources,
    trained_half,
)
from majl_plugins.models.separators.mean import mean_of
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.nn.model import Model, ModelSpec, weights_fingerprint
from majl_plugins.nn.placement import device_of
from majl_plugins.plugins.registry import installed
from majl_plugins.storage.hub import is_address

PathLike = str | os.PathLike[str]


def load_pair(
    separator: str | None = None,
    estimator: str | None = None,
    *,
    model: Model | PathLike | None = None,
    separator_weights: PathLike | None = None,
    separator_config: PathLike | None = None,
    separator_args: Mapping[str, Any] | None = None,
    estimator_weights: PathLike | None = None,
    estimator_args: Mapping[str, Any] | None = None,
) -> Model:
    """A model with trained halves in place of its own, such as `load_pair("htdemucs", "fcpe")`.

    A half has its published weights, which may be downloaded, unless other weights are given.

    Args:
        separator: The name of a separator or of trained weights, or None to keep the model's.
            Several names or model files with commas between them give the mean of their stems.
        estimator: The name of a pitch estimator or of trained weights, or None to keep the model's.
        model: A model, or whatever `load_model` takes. By default, the shipped one.
        separator_weights: A checkpoint of the separator's own package, an `hf://` address, the name
            of weights, or a model file. With the last two, the separator needs no name.
        separator_config: The YAML file that came with a RoFormer checkpoint, or its address.
        separator_args: The separator's arguments, on top of those in its checkpoint. A mean
            takes `weights`, with a number for each of its members.
        estimator_weights: The estimator's weights, in any of the forms of `separator_weights`.
        estimator_args: The estimator's arguments, on top of those in its checkpoint.

    Returns:
        A model in evaluation mode. It shares its other half, and its device, with `model`.

    >>> load_pair(estimator_weights="karaoke").spec.estimator
    'compact'
    """
    if isinstance(model, str) and (named := named_checkpoint(model)):
        flag = "estimator" if named.kind == "pitch estimator" else named.kind
        raise MajlError(f"{model}: is the name of one {named.kind}. Give it as --{flag}.")
    base = model if isinstance(model, Model) else load_model(model)
    swaps_separator = separator or separator_weights or separator_config or separator_args
    swaps_estimator = estimator or estimator_weights or estimator_args
    if not (swaps_separator or swaps_estimator):
        return base
    if not isinstance(base, JointModel):
        origin = "The model" if model is base else f"{model}:"
        kind = "has several targets" if base.members else "is one network"
        half = "separator" if swaps_separator else "estimator"
        raise MajlError(f"{origin} {kind}, with no {half} to swap.")
    halves = {half: _own_half(base, half) for half in HALF_KINDS}
    target, swapped = base.target, dict(base.swapped)
    if swaps_separator:
        request = separator, separator_weights, separator_config, separator_args or {}
        halves["separator"], target = _separator_for(base.target, *request)
    if swaps_estimator:
        name, source = _plugin_and_source("estimator", estimator, estimator_weights)
        halves["estimator"] = trained_half("estimator", name, source, (), estimator_args, target)
    for half, own in halves.items():
        if own.home is not base:
            swapped |= {half: own.name, f"{half}_weights": weights_fingerprint(own.network)}
    pair = _paired(base, halves["separator"], halves["estimator"], target)
    pair.swapped, pair.note_rules = swapped, base.note_rules
    pair.eval_precision = base.eval_precision
    return pair.to(device_of(base)).eval()


def _own_half(model: JointModel, half: str) -> TrainedHalf:
    name, arguments = getattr(model.spec, half, ""), getattr(model.spec, f"{half}_args", {})
    return TrainedHalf(getattr(model, half), arguments, name, model)


def _paired(
    base: JointModel, separator: TrainedHalf, estimator: TrainedHalf, target: str
) -> JointModel:
    """Each half brings along what learned from it: the lead's branch, or the note network."""
    # The frames of an estimator with chunks of its own are written as they are.
    clock = estimator.network if estimator.network.own_chunking else base
    named = separator.name, estimator.name, separator.arguments, estimator.arguments
    spec = ModelSpec(*named, clock.sample_rate, clock.hop).with_target(target)
    pair = joined(separator.network, estimator.network, spec)
    pair.needs_whole_hop = not pair.runs_in_turn
    if not base.spec:
        pair.spec = None
    if estimator.home:
        keep_note_network(pair, estimator.home)
        pair.trained_on |= estimator.home.trained_on
    if separator.home:
        note_untrained_sources(pair, separator.home)
        pair.trained_on |= separator.home.trained_on
        if not pair.runs_in_turn:
            keep_lead_branch(pair, separator.home)
    return pair


def _separator_for(
    target: str,
    name: str | None,
    weights: PathLike | None,
    config: PathLike | None,
    given: Mapping[str, Any],
) -> tuple[TrainedHalf, str]:
    """A trained separator for a model of that `target`, and what its output is called."""
    if name and "," in name and not os.path.exists(name):
        if weights or config or given.keys() - {"weights"}:
            raise MajlError(
                f"--separator {name} takes no checkpoint, and no argument but `weights`. Save each "
                "separator in a model file, and list those."
            )
        return _mean_for(target, [own.strip() for own in name.split(",")], given.get("weights", ()))
    if config and not weights:
        raise MajlError(f"{config}: a configuration needs its checkpoint as --separator-weights.")
    name, source = _plugin_and_source("separator", name, weights)
    companions = [model_path(Path(config))] if config else []
    found = trained_half("separator", name, source, companions, given, target)
    if found.home and "target" not in given:
        return found, found.home.target
    if target != VOCALS and target in found.network.sources and "target" not in given:
        # The model's estimator is for its own source, so the separator has to give that one.
        found.network.target = target
        chosen = {"target": target} if "target" in found.arguments else {}
        return found._replace(arguments=found.arguments | chosen), target
    return found, str(found.arguments.get("target", VOCALS)).lower()


def _mean_for(target: str, names: Sequence[str], weights: Any) -> tuple[TrainedHalf, str]:
    members, targets = zip(*(_separator_for(target, n, None, None, {}) for n in names), strict=True)
    if len(set(targets)) > 1:
        raise MajlError(
            f"{' and '.join(names)} cannot be averaged: they give {' and '.join(targets)}."
        )
    with explained("--separator-args", TypeError, ValueError):
        mean = mean_of([member.network for member in members], targets[0], weights)
    named = [{"separator": own.name, "separator_args": own.arguments} for own in members]
    arguments = {"members": named, "target": targets[0], "weights": list(weights)}
    # It has no estimator, and only says how the members were trained.
    home, homes = JointModel(mean, NoPitch(1, 1)), [own.home for own in members if own.home]
    home.trained_on = frozenset().union(*(own.trained_on for own in homes))
    untrained = [name for own in homes for name in own.untrained_sources]
    home.spec = ModelSpec("mean", "", untrained_sources=untrained)
    return TrainedHalf(mean, arguments, "mean", home), targets[0]


def _plugin_and_source(
    half: str, name: str | None, weights: PathLike | None
) -> tuple[str, str | None]:
    """Weights may stand in the place of the network's name, which a model file does not need."""
    is_plugin = name in installed().entries[HALF_KINDS[half]]
    if name and not (weights or is_plugin):
        is_weights = is_address(name) or installed().named_weights(name) or os.path.exists(name)
        name, weights = (None, name) if is_weights else (name, None)
    source = None if weights is None else fetched(os.fspath(weights))
    if source and (named := named_checkpoint(source)) and not name:
        return named.plugin or source, source
    if source and is_model_file(source):
        return name or "", source
    if not name:
        whose = f"{source}: is no MAJL model file, so say" if source else "Say"
        raise MajlError(f"{whose} which {half} is meant: --{half} NAME --{half}-weights SOURCE.")
    # In a recipe, `crepe` is the untrained network, which would be of no use here.
    return "crepe_full" if (half, name) == ("estimator", "crepe") else name, source


def with_further_sources(model: MelodyInfo, names: Sequence[str]) -> dict[str, MelodyInfo]:
    """A model for the own target and for each of those `all_stems`, on one separator.

    A further source has a pitch if one of the packaged models has learned it.
    """
    pair = cast(JointModel, model)
    separator, members = pair.finest_separator(), dict[str, MelodyInfo]()
    for name in (pair.target, *names):
        ours = pair if name == pair.target else None
        if ours is None and (shipped := shipped_name(name)):
            ours = found if (found := load_cascade(shipped, "--stems")).gives_pitch else None
        # Halves that hear a song together need one clock to cut it into the same chunks.
        timed = ours if ours and separator.own_chunking else pair
        clock = timed.sample_rate, timed.hop
        member = JointModel(separator, ours.estimator if ours else NoPitch(*clock), *clock)
        member.target, member.needs_whole_hop = name, not member.runs_in_turn
        member.swapped, member.eval_precision = pair.swapped, pair.eval_precision
        member.trained_on = pair.trained_on | (ours or pair).trained_on
        if ours:
            member.note_network, member.note_rules = ours.note_network, ours.note_rules
        members[name] = member.to(device_of(pair)).eval()
    return members
