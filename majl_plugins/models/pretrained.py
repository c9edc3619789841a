"""Starting either half of a model from trained weights, or replacing it by a trained one.

Throughout the package, `build_` gives fresh weights, `read_` the content of a file, and `load_` a
model that is ready for use. `start_model` gives a model that is ready to be trained.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple, cast

from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import MelodyInfo
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path, shipped_name
from majl_plugins.models.building import (
    add_lead_branch,
    add_note_network,
    build_half,
    build_model,
    mean_of,
)
from majl_plugins.models.limits import check_clocks
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.tensor_file import is_foreign, read_safetensors, read_torch_file
from majl_plugins.nn.contracts import CheckpointReader, Encoder, Startable
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.nn.model import Model, ModelSpec, weights_fingerprint
from majl_plugins.nn.placement import device_of
from majl_plugins.nn.sources import source_for
from majl_plugins.plugins.registry import installed
from majl_plugins.plugins.weights import SHIPPED_MODEL, TrainedWeights
from majl_plugins.storage.hub import is_address

HALF_KINDS = {"separator": "separator", "estimator": "pitch estimator"}
_KINDS = HALF_KINDS | {"encoder": "encoder"}
SHIPPED_SEPARATOR = "compact_stereo"
UNTRAINED = "random"

PathLike = str | os.PathLike[str]


class _Checkpoint(NamedTuple):
    """A network's arguments and weights, the `origin` to name, and any model that it is half of."""

    arguments: dict[str, Any]
    state: dict[str, Tensor]
    origin: str
    home: JointModel | None = None


class TrainedHalf(NamedTuple):
    """A half that is ready for use, its arguments and plugin name, and any model it came from."""

    network: Any
    arguments: dict[str, Any]
    name: str
    home: JointModel | None


def start_model(
    spec: ModelSpec,
    separator_from: str | None,
    estimator_from: str | None,
    encoder_from: str | None = None,
    beside: JointModel | None = None,
) -> JointModel:
    """Build a model, taking each half that has a source from it, arguments included.

    A source is the name of weights, a hub address, a model file, a run's folder, or a checkpoint
    of the half's own library. Without one, a half has the weights of its own name, if there are
    any, unless its source is `random`. With `beside`, the separator is that model's.
    """
    sources = {"separator": _fetched(separator_from), "estimator": _fetched(estimator_from)}
    starts = {}
    for half in ["estimator"] if beside else sources:
        advice = f"Give that as {half}_from, or `{UNTRAINED}` to train it from scratch."
        if start := _read_start(half, getattr(spec, half), sources[half], (), advice, spec.target):
            starts[half], key = start, f"{half}_args"
            spec = replace(spec, **cast(Any, {key: start.arguments | getattr(spec, key)}))
    encoder = None
    if spec.estimator and not estimator_from:
        spec, encoder = _with_encoder(spec, encoder_from)
    model = build_model(spec, beside)
    for part in model.estimator.modules():
        if encoder and isinstance(part, Encoder):
            _fill(part, encoder, "encoder", type(part).__name__)
    for half, start in starts.items():
        _fill(getattr(model, half), start, half, getattr(spec, half))
        model.trained_on |= start.home.trained_on if start.home else set()
    if (source := sources["estimator"]) and spec.note_network is None and is_model_file(source):
        keep_note_network(model, load_cascade(source, "estimator_from", spec.target))
    if "separator" not in starts:
        if not (beside or model.separator.pretrained):
            note_untrained_sources(model, None)
    elif home := starts["separator"].home:
        note_untrained_sources(model, home)
        if (source := sources["separator"]) and is_model_file(source):
            keep_lead_branch(model, load_cascade(source, "separator_from", spec.target))
    return model


def note_untrained_sources(model: JointModel, donor: JointModel | None) -> None:
    """Those of the separator that are not trained in the `donor` of its weights, if it has one."""
    trained = set(donor.separator.sources if donor else ())
    if donor and isinstance(donor.spec, ModelSpec):
        trained -= set(donor.spec.untrained_sources or ())
    untrained = [name for name in model.separator.sources if name not in trained]
    if isinstance(model.spec, ModelSpec):
        model.spec = replace(model.spec, untrained_sources=untrained or None)


def keep_note_network(model: JointModel, donor: JointModel) -> None:
    """A note network stays with the estimator that it learned from, if the frames are the same."""
    is_in_step = donor.hop * model.sample_rate == model.hop * donor.sample_rate
    if donor.note_network is not None and is_in_step and isinstance(donor.spec, ModelSpec):
        network = add_note_network(model, donor.spec.note_network or {})
        network.load_state_dict(donor.note_network.state_dict())


def keep_lead_branch(model: JointModel, donor: JointModel) -> None:
    """The lead's branch stays with the separator that it learned from, if that is unchanged."""
    if donor.lead_branch is None or not isinstance(donor.spec, ModelSpec):
        return
    is_same = weights_fingerprint(model.separator) == weights_fingerprint(donor.separator)
    if is_same and (model.target, model.audio_format) == (donor.target, donor.audio_format):
        branch = add_lead_branch(model, donor.spec.lead_branch or {})
        branch.load_state_dict(donor.lead_branch.state_dict())


def trained_half(
    half: str,
    name: str,
    source: str | None = None,
    companions: Sequence[Path] = (),
    arguments: Mapping[str, Any] | None = None,
    target: str | None = None,
) -> TrainedHalf:
    """One half. `companions` came with a checkpoint, and a model file needs no `name`."""
    kind = HALF_KINDS[half]
    start = _read_start(half, name, source, companions, f"Give that as --{half}-weights.", target)
    stored, home = (start.arguments, start.home) if start else ({}, None)
    name = name or getattr(home and home.spec, half)
    part, spelt_out = build_half(kind, name, stored | dict(arguments or {}))
    # An estimator may have a layer of this name, so only the flag itself counts.
    brings_weights = getattr(part, "pretrained", False) is True
    if start:
        _fill(part, start, half, name)
    elif not brings_weights and any(p.requires_grad for p in part.parameters()):
        raise MajlError(
            f"The {kind} '{name}' needs training; give a trained --model, or --{half}-weights."
        )
    return TrainedHalf(part.eval(), spelt_out, name, home)


def has_trained_start(half: str, name: str, source: str | None) -> bool:
    """Whether `start_model` gives that half trained weights."""
    if source is not None:
        return source != UNTRAINED
    own = own_weights(HALF_KINDS[half], name)
    return own is not None and not own.wanted


def own_weights(kind: str, name: str) -> TrainedWeights | None:
    """The weights that a network has unless it is given others: those of its own name."""
    weights = installed().named_weights(name)
    return weights if weights and weights.kind == kind and weights.plugin in (None, name) else None


def is_model_file(source: PathLike) -> bool:
    """Whether a source is a MAJL model, and no other library's checkpoint."""
    path = model_path(source)
    return path.suffix == ".safetensors" and not is_foreign(path)


def _fetched(source: str | None) -> str | None:
    """So that the hub is asked once, and every later look sees the same revision."""
    return str(model_path(source)) if is_address(source) else source


def _named_checkpoint(source: str) -> TrainedWeights | None:
    """The weights of one network that a source names. A user's own file or folder wins."""
    weights = None if os.path.exists(source) else installed().named_weights(source)
    return weights if weights and weights.kind != "model" else None


def _read_start(
    half: str,
    name: str,
    source: str | None,
    companions: Sequence[Path],
    advice: str,
    target: str | None = None,
) -> _Checkpoint | None:
    """None if the half is used as it is built. `advice` is for one that lacks its file."""
    kind = HALF_KINDS[half]
    title, own = f"The {kind} '{name}'", own_weights(kind, name)
    if own:
        own.check_installed(title)
    if source == UNTRAINED and not Path(source).exists():
        if own and own.loads_itself:
            raise MajlError(f"{title} cannot start from random weights.")
        return None
    named = own if source is None else _named_checkpoint(source)
    if named and named.wanted:
        raise MajlError(f"{title} needs {named.wanted}. {advice}")
    if (named is None and source is None) or (own and named is own and own.loads_itself):
        return None
    return _read_checkpoint(half, name, source or name, named, companions, target)


def _read_checkpoint(
    role: str,
    name: str,
    source: str,
    named: TrainedWeights | None,
    companions: Sequence[Path] = (),
    target: str | None = None,
) -> _Checkpoint:
    """From any kind of source, for the `role` of separator, estimator or encoder."""
    kind = _KINDS[role]
    if named and not named.files:
        raise MajlError(f"{source}: has no file of weights to give to the {kind} '{name}'.")
    title = f"The {named.kind} '{source}'" if named else ""
    path, *others = named.paths(title) if named else [model_path(source)]
    others, is_half = list(companions) or others, role in HALF_KINDS
    if others and is_model_file(path):
        raise MajlError(f"{others[0]}: a MAJL model file takes no configuration file.")
    if is_half and is_model_file(path):
        found = _read_half(role, name, path, target)
    elif is_half and (saved := sorted(path.glob("CKPT+*/objective.ckpt"))):
        found = _read_latest(role, name, saved[-1], target)
    else:
        found = _Checkpoint(*_read_foreign(kind, name, path, *others), source)
    arguments = found.arguments | dict(named.arguments if named else {})
    return found._replace(arguments=arguments, origin=source)


def _with_encoder(spec: ModelSpec, source: str | None) -> tuple[ModelSpec, _Checkpoint | None]:
    """The weights of the estimator's frozen encoder, if it names one, and the spec for them."""
    given = spec.estimator_args
    default = signature(installed().factory("pitch estimator", spec.estimator)).parameters
    name = None
    if {"encoder", "encoder_args"} <= default.keys():
        name = given.get("encoder", default["encoder"].default)
    if not isinstance(name, str):
        return spec, None
    if source is None:
        raise MajlError(f"The encoder '{name}' is never trained: give its weights as encoder_from.")
    start = _read_checkpoint("encoder", name, source, _named_checkpoint(source))
    arguments = start.arguments | (given.get("encoder_args") or {})
    return replace(spec, estimator_args=given | {"encoder_args": arguments}), start


def _fill(part: Startable, start: _Checkpoint, role: str, name: str) -> None:
    try:
        part.load_state_dict(part.grown(_renamed_for(part, start.state)))
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(
            f"{start.origin}: does not fit the {role} '{name}'. Check {role}_args. ({reason})"
        ) from error


def _unwrapped(kind: str, name: str) -> tuple[Any, tuple[Any, ...]]:
    """The factory without its preset keywords, and the arguments that it always gets first."""
    factory = installed().factory(kind, name)
    if isinstance(factory, partial) and not isinstance(factory, CheckpointReader):
        return factory.func, factory.args
    return factory, ()


def _read_foreign(
    kind: str, name: str, path: Path, *companions: Path
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    factory, fixed = _unwrapped(kind, name)
    reader: Any = factory.read_checkpoint if isinstance(factory, CheckpointReader) else None
    if companions and (not reader or len(signature(reader).parameters) <= len(fixed) + 1):
        raise MajlError(f"{companions[0]}: the {kind} '{name}' takes no configuration file.")
    if not reader:
        return {}, read_safetensors(path)[0] if is_foreign(path) else read_torch_file(path)
    try:
        arguments, state = reader(*fixed, path, *companions)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        files = " with ".join(map(str, (path, *companions)))
        raise MajlError(f"{files}: not a checkpoint of the {kind} '{name}' ({error!r}).") from error
    return arguments, state


def _read_half(half: str, name: str, path: Path, target: str | None) -> _Checkpoint:
    model = load_cascade(path, f"its {half}", target)
    stored, arguments = getattr(model.spec, half), getattr(model.spec, f"{half}_args")
    if name not in ("", stored):
        factory, _ = _unwrapped(HALF_KINDS[half], name)
        if getattr(factory, "grows_from", None) != stored:
            hint = (
                ", or start from `karaoke`" if path == SHIPPED_MODEL and name == "compact" else ""
            )
            raise MajlError(
                f"{path}: its {half} is '{stored}', not '{name}'. Set {half}: {stored}{hint}"
            )
    return _Checkpoint(arguments, getattr(model, half).state_dict(), str(path), model)


def _read_latest(half: str, name: str, saved: Path, target: str | None) -> _Checkpoint:
    """A stage's checkpoint has its last weights, and its model file the best ones' arguments."""
    best = saved.parents[2] / "model.safetensors"
    found, state = _read_half(half, name, best, target), read_torch_file(saved)
    names = load_model(best).targets
    owner = f"cascades.{names.index(target or VOCALS)}." if len(names) > 1 else ""
    prefix = f"model.{owner}{half}."
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    return found._replace(state=own)


def _renamed_for(part: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """A wrapped network's own state dict lacks the name that its wrapper keeps it under."""
    wanted = part.state_dict().keys()
    for child, _ in part.named_children():
        renamed = {f"{child}.{key}": value for key, value in state.items()}
        if renamed.keys() & wanted and not state.keys() & wanted:
            return renamed
    return state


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
        separator_args: The separator's arguments, on top of those in its checkpoint.
        estimator_weights: The estimator's weights, in any of the forms of `separator_weights`.
        estimator_args: The estimator's arguments, on top of those in its checkpoint.

    Returns:
        A model in evaluation mode. It shares its other half, and its device, with `model`.

    >>> load_pair(estimator_weights="karaoke").spec.estimator
    'compact'
    """
    if isinstance(model, str) and (named := _named_checkpoint(model)):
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
    pair.swapped, pair.eval_precision, pair.note_rules = (
        swapped,
        base.eval_precision,
        base.note_rules,
    )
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
    pair = JointModel(separator.network, estimator.network, clock.sample_rate, clock.hop)
    pair.target, pair.needs_whole_hop = target, not pair.runs_in_turn
    source_for(pair.separator, target)
    if base.spec:
        named = separator.name, estimator.name, separator.arguments, estimator.arguments
        own_target = None if target == VOCALS else target
        pair.spec = ModelSpec(*named, clock.sample_rate, clock.hop, target=own_target)
    if estimator.home:
        keep_note_network(pair, estimator.home)
        pair.trained_on |= estimator.home.trained_on
    if separator.home:
        note_untrained_sources(pair, separator.home)
        pair.trained_on |= separator.home.trained_on
        if not pair.runs_in_turn:
            keep_lead_branch(pair, separator.home)
    check_clocks(pair)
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
        if weights or config or given:
            raise MajlError(
                f"--separator {name} takes no weights or arguments. Save each separator in a model "
                "file, and list those."
            )
        return _mean_for(target, [own.strip() for own in name.split(",")])
    if config and not weights:
        raise MajlError(f"{config}: a configuration needs its checkpoint as --separator-weights.")
    name, source = _plugin_and_source("separator", name, weights)
    companions = [model_path(Path(config))] if config else []
    found = trained_half("separator", name, source, companions, given, target)
    if found.home:
        return found, found.home.target
    if "target" in given:
        # Released programs choose an output by this argument, and then look for `vocals`.
        return found, VOCALS if target == VOCALS else str(given["target"]).lower()
    if target != VOCALS and target in found.network.sources:
        # The model's estimator is for its own source, so the separator has to give that one.
        found.network.target = target
        chosen = {"target": target} if "target" in found.arguments else {}
        return found._replace(arguments=found.arguments | chosen), target
    return found, str(found.arguments.get("target", VOCALS)).lower()


def _mean_for(target: str, names: Sequence[str]) -> tuple[TrainedHalf, str]:
    members, targets = zip(*(_separator_for(target, n, None, None, {}) for n in names), strict=True)
    if len(set(targets)) > 1:
        raise MajlError(
            f"{' and '.join(names)} cannot be averaged: they give {' and '.join(targets)}."
        )
    if any("," in member.name for member in members):
        raise MajlError(
            f"One of {', '.join(names)} is an average itself. List its members instead."
        )
    mean, arguments = mean_of([member[:2] for member in members], targets[0])
    # It has no estimator, and only says what trained the members.
    home = JointModel(mean, NoPitch(mean.sample_rate, mean.sample_rate))
    home.trained_on = frozenset().union(*(m.home.trained_on for m in members if m.home))
    return TrainedHalf(mean, arguments, ",".join(m.name for m in members), home), targets[0]


def _plugin_and_source(
    half: str, name: str | None, weights: PathLike | None
) -> tuple[str, str | None]:
    """Weights may stand in the place of the network's name, which a model file does not need."""
    is_plugin = name in installed().entries[HALF_KINDS[half]]
    if name and not (weights or is_plugin):
        is_weights = is_address(name) or name in installed().weights or os.path.exists(name)
        name, weights = (None, name) if is_weights else (name, None)
    source = None if weights is None else _fetched(os.fspath(weights))
    if source and (named := _named_checkpoint(source)) and not name:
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
            ours = load_cascade(shipped, "--stems")
        clock = (ours or pair).sample_rate, (ours or pair).hop
        member = JointModel(separator, ours.estimator if ours else NoPitch(*clock), *clock)
        member.target, member.needs_whole_hop = name, not member.runs_in_turn
        member.swapped, member.eval_precision = pair.swapped, pair.eval_precision
        member.trained_on = pair.trained_on | (ours or pair).trained_on
        if ours:
            member.note_network, member.note_rules = ours.note_network, ours.note_rules
        members[name] = member.to(device_of(pair)).eval()
    return members
