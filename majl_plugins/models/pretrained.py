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
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path
from majl_plugins.models.building import add_lead_branch, add_note_network, build_half, build_model
from majl_plugins.models.limits import check_clocks
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.tensor_file import is_foreign, read_safetensors, read_torch_file
from majl_plugins.nn.contracts import CheckpointReader, Encoder, Startable
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model, ModelSpec, weights_fingerprint
from majl_plugins.plugins.registry import installed
from majl_plugins.plugins.weights import TrainedWeights
from majl_plugins.storage.hub import is_address

HALF_KINDS = {"separator": "separator", "estimator": "pitch estimator"}
_KINDS = HALF_KINDS | {"encoder": "encoder"}
# Beside any other separator, `shipped` keeps the meaning that it had in older YAML files.
SHIPPED_SEPARATOR = "compact_stereo"
_UNTRAINED = "random"

PathLike = str | os.PathLike[str]


class _Checkpoint(NamedTuple):
    """A network's arguments and weights, and the `origin` to name if they do not fit."""

    arguments: dict[str, Any]
    state: dict[str, Tensor]
    origin: str
    trained_on: frozenset[str] = frozenset()


def start_model(
    spec: ModelSpec,
    separator_from: str | None,
    estimator_from: str | None,
    encoder_from: str | None = None,
) -> JointModel:
    """Build a model, taking each half that has a source from it, arguments included.

    A source is the name of weights, a hub address, a model file, a run's folder, or a checkpoint
    of the half's own library. Without one, a half has the weights of its own name, if there are
    any, unless its source is `random`.
    """
    sources = {"separator": _fetched(separator_from), "estimator": _fetched(estimator_from)}
    starts, changes = {}, {}
    for half, source in sources.items():
        if source == "shipped" and spec.separator != SHIPPED_SEPARATOR:
            source = sources[half] = "karaoke"
        advice = f"Give that as {half}_from, or `{_UNTRAINED}` to train it from scratch."
        if start := _read_start(half, getattr(spec, half), source, (), advice, spec.target):
            starts[half] = start
            changes[f"{half}_args"] = start.arguments | getattr(spec, f"{half}_args")
    spec = replace(spec, **changes)
    is_plain = estimator_from or not spec.estimator
    model = build_model(spec) if is_plain else _with_encoder(spec, encoder_from)
    for half, start in starts.items():
        _fill(getattr(model, half), start, half, getattr(spec, half))
        model.trained_on |= start.trained_on
    if (source := sources["estimator"]) and spec.note_network is None and is_model_file(source):
        keep_note_network(model, load_cascade(source, "estimator_from", spec.target))
    if (source := sources["separator"]) and "separator" in starts and is_model_file(source):
        keep_lead_branch(model, load_cascade(source, "separator_from", spec.target))
    return model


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
) -> tuple[Any, dict[str, Any]]:
    """One half, ready for use, and all its arguments. `companions` came with a checkpoint."""
    kind = HALF_KINDS[half]
    start = _read_start(half, name, source, companions, f"Give that as --{half}-weights.")
    stored = start.arguments if start else {}
    part, spelt_out = build_half(kind, name, stored | dict(arguments or {}))
    # An estimator may have a layer of this name, so only the flag itself counts.
    brings_weights = getattr(part, "pretrained", False) is True
    if start:
        _fill(part, start, half, name)
    elif not brings_weights and any(p.requires_grad for p in part.parameters()):
        raise MajlError(
            f"The {kind} '{name}' needs training; give a trained --model, or --{half}-weights."
        )
    return part.eval(), spelt_out


def has_trained_start(half: str, name: str, source: str | None) -> bool:
    """Whether `start_model` gives that half trained weights."""
    if source is not None:
        return source != _UNTRAINED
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
    if source == _UNTRAINED and not Path(source).exists():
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
    marks = frozenset[str]()
    if is_half and is_model_file(path) and not others:
        marks = load_model(path).trained_on
        arguments, state = _read_half(role, name, path, target)
    elif is_half and (saved := sorted(path.glob("CKPT+*/objective.ckpt"))):
        marks = load_model(saved[-1].parents[2]).trained_on
        arguments, state = _read_latest(role, name, saved[-1], target)
    else:
        arguments, state = _read_foreign(kind, name, path, *others)
    return _Checkpoint(arguments | dict(named.arguments if named else {}), state, source, marks)


def _with_encoder(spec: ModelSpec, source: str | None) -> JointModel:
    """Build a model, and fill its estimator's frozen encoder if it names one."""
    given = spec.estimator_args
    default = signature(installed().factory("pitch estimator", spec.estimator)).parameters
    name = None
    if {"encoder", "encoder_args"} <= default.keys():
        name = given.get("encoder", default["encoder"].default)
    if not isinstance(name, str):
        return build_model(spec)
    if source is None:
        raise MajlError(f"The encoder '{name}' is never trained: give its weights as encoder_from.")
    start = _read_checkpoint("encoder", name, source, _named_checkpoint(source))
    arguments = start.arguments | (given.get("encoder_args") or {})
    model = build_model(replace(spec, estimator_args=given | {"encoder_args": arguments}))
    for encoder in (part for part in model.estimator.modules() if isinstance(part, Encoder)):
        _fill(encoder, start, "encoder", name)
    return model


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


def _read_half(
    half: str, name: str, path: Path, target: str | None
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    model = load_cascade(path, f"{half}_from", target)
    stored, arguments = getattr(model.spec, half), getattr(model.spec, f"{half}_args")
    factory, _ = _unwrapped(HALF_KINDS[half], name)
    is_class = isinstance(factory, type) and issubclass(factory, Startable)
    if stored != name and not (is_class and factory.grows_from == stored):
        raise MajlError(f"{path}: its {half} is '{stored}', not '{name}'. Set {half}: {stored}")
    return arguments, getattr(model, half).state_dict()


def _read_latest(
    half: str, name: str, saved: Path, target: str | None
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A stage's checkpoint has its last weights, and its model file the best ones' arguments."""
    best = saved.parents[2] / "model.safetensors"
    (arguments, _), state = _read_half(half, name, best, target), read_torch_file(saved)
    names = load_model(best).targets
    owner = f"cascades.{names.index(target or VOCALS)}." if len(names) > 1 else ""
    prefix = f"model.{owner}{half}."
    return arguments, {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}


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
    requests = {
        "separator": (separator, separator_weights, separator_config, separator_args),
        "estimator": (estimator, estimator_weights, None, estimator_args),
    }
    requests = {half: request for half, request in requests.items() if any(request)}
    if not requests:
        return base
    if not isinstance(base, JointModel):
        origin = "The model" if model is base else f"{model}:"
        kind = "has several targets" if base.members else "is one network"
        raise MajlError(f"{origin} {kind}, with no {next(iter(requests))} to swap.")
    halves: dict[str, Any] = {"separator": base.separator, "estimator": base.estimator}
    changes: dict[str, Any] = {"sample_rate": base.sample_rate, "hop": base.hop}
    swapped, target = dict(base.swapped), base.target
    # The model that each half comes from. Its note network or lead branch goes with the half.
    homes = {half: base for half in HALF_KINDS if half not in requests}
    for half, (name, weights, config, given) in requests.items():
        source = None if weights is None else _fetched(os.fspath(weights))
        if config and not source:
            raise MajlError(f"{config}: a configuration needs its checkpoint as --{half}-weights.")
        name, source = _plugin_and_source(half, name, source)
        companions = [model_path(Path(config))] if config else []
        halves[half], arguments = trained_half(half, name, source, companions, given or {})
        is_further = half == "separator" and base.target in halves[half].further_stems
        if is_further and "target" in arguments and "target" not in (given or {}):
            # The model's estimator is for its own source, so the separator has to give that one.
            wanted = {**(given or {}), "target": base.target}
            halves[half], arguments = trained_half(half, name, source, companions, wanted)
        changes |= {half: name, f"{half}_args": arguments}
        swapped |= {half: name, f"{half}_weights": weights_fingerprint(halves[half])}
        if source and is_model_file(source):
            homes[half] = load_cascade(source, f"--{half}-weights")
        if half == "separator":
            home = homes.get(half)
            target = home.target if home else _stem_name(arguments, given or {}, base.target)
    if halves["estimator"].own_chunking:
        # Its frames are written as they are.
        changes |= {"sample_rate": halves["estimator"].sample_rate, "hop": halves["estimator"].hop}
    pair = JointModel(**halves, sample_rate=changes["sample_rate"], hop=changes["hop"])
    pair.target = target
    pair.trained_on = frozenset().union(*(home.trained_on for home in homes.values()))
    changes |= {"note_network": None, "lead_branch": None}
    changes |= {"target": None if target == VOCALS else target}
    pair.spec, pair.swapped = base.spec and replace(base.spec, **changes), swapped
    if "estimator" in homes:
        keep_note_network(pair, homes["estimator"])
    if not pair.runs_in_turn:
        keep_lead_branch(pair, homes.get("separator", base))
    pair.needs_whole_hop = not pair.runs_in_turn
    check_clocks(pair)
    pair.eval_precision, pair.note_rules = base.eval_precision, base.note_rules
    return pair.to(next(base.parameters(), torch.empty(0)).device).eval()


def _stem_name(arguments: Mapping[str, Any], given: Mapping[str, Any], before: str) -> str:
    """What the output of another tool's separator is called."""
    if "target" in given and before == VOCALS:
        # Released programs choose an output by this argument, and then look for `vocals`.
        return VOCALS
    return str(arguments.get("target", VOCALS)).lower()


def _plugin_and_source(half: str, name: str | None, source: str | None) -> tuple[str, str | None]:
    """Weights, by name or address, may stand in the place of the network's name."""
    is_plugin = name in installed().entries[HALF_KINDS[half]]
    if name and not (source or is_plugin) and (is_address(name) or name in installed().weights):
        name, source = None, _fetched(name)
    if source and (named := _named_checkpoint(source)) and not name:
        return named.plugin or source, source
    if source and is_model_file(source):
        return name or str(getattr(load_cascade(source, f"--{half}-weights").spec, half)), source
    if not name:
        whose = f"{source}: is no MAJL model file, so say" if source else "Say"
        raise MajlError(f"{whose} which {half} is meant: --{half} NAME --{half}-weights SOURCE.")
    # In a recipe, `crepe` is the untrained network, which would be of no use here.
    return "crepe_full" if (half, name) == ("estimator", "crepe") else name, source
