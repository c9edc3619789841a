"""Starting either half of a model from trained weights.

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
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path
from majl_plugins.models.building import add_lead_branch, add_note_network, build_half, build_model
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.tensor_file import (
    MISREADINGS,
    is_foreign,
    read_safetensors,
    read_torch_file,
)
from majl_plugins.nn.contracts import CheckpointReader, Encoder, Startable
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import ModelSpec, weights_fingerprint
from majl_plugins.plugins.registry import installed
from majl_plugins.plugins.weights import TrainedWeights
from majl_plugins.storage.hub import is_address

HALF_KINDS = {"separator": "separator", "estimator": "pitch estimator"}
_KINDS = HALF_KINDS | {"encoder": "encoder"}
UNTRAINED = "random"

PathLike = str | os.PathLike[str]


class _Checkpoint(NamedTuple):
    """A network's arguments and weights, the `origin` to name, and any model that it is half of."""

    arguments: dict[str, Any]
    state: dict[str, Tensor]
    origin: str
    home: JointModel | None = None

    def fill(self, part: Startable, role: str, name: str) -> None:
        fill(part, _renamed_for(part, self.state), self.origin, role, name, grows=True)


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
    whole: JointModel | None = None,
) -> JointModel:
    """Build a model, taking each half that has a source from it, arguments included.

    A source is the name of weights, a hub address, a model file, a run's folder, or a checkpoint
    of the half's own library. Without one, a half has the weights of its own name, if there are
    any, unless its source is `random`. With `beside`, the separator is that model's.
    `whole` is the model that both sources name, if it has been loaded.
    """
    sources = {"separator": fetched(separator_from), "estimator": fetched(estimator_from)}
    starts = {}
    for half in ["estimator"] if beside else sources:
        name, source = getattr(spec, half), sources[half]
        advice = f"Give that as {half}_from, or `{UNTRAINED}` to train it from scratch."
        if whole and source:
            start: _Checkpoint | None = _half_of(whole, half, name, source)
        else:
            start = _read_start(half, name, source, (), advice, spec.target)
        if start:
            starts[half], key = start, f"{half}_args"
            spec = replace(spec, **cast(Any, {key: start.arguments | getattr(spec, key)}))
    encoder = None
    if spec.estimator and not estimator_from:
        spec, encoder = _with_encoder(spec, encoder_from)
    model = build_model(spec, beside)
    for layer in model.estimator.modules():
        if encoder and isinstance(layer, Encoder):
            encoder.fill(layer, "encoder", type(layer).__name__)
    for half, start in starts.items():
        part, name = getattr(model, half), getattr(spec, half)
        if whole and (half == "estimator" or part.sources == whole.separator.sources):
            # A whole model keeps its size.
            fill(part, start.state, start.origin, half, name)
        else:
            start.fill(part, half, name)
        model.trained_on |= start.home.trained_on if start.home else set()
    if (source := sources["estimator"]) and spec.note_network is None and is_model_file(source):
        keep_note_network(model, whole or load_cascade(source, "estimator_from", spec.target))
    if "separator" not in starts:
        if not (beside or model.separator.pretrained):
            note_untrained_sources(model, None)
    elif home := starts["separator"].home:
        note_untrained_sources(model, home)
        if (source := sources["separator"]) and is_model_file(source):
            keep_lead_branch(model, whole or load_cascade(source, "separator_from", spec.target))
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
        start.fill(part, half, name)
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


def fetched(source: str | None) -> str | None:
    """So that the hub is asked once, and every later look sees the same revision."""
    return str(model_path(source)) if is_address(source) else source


def named_checkpoint(source: str) -> TrainedWeights | None:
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
    named = own if source is None else named_checkpoint(source)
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
        found = _half_of(load_cascade(path, f"its {role}", target), role, name, source)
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
    start = _read_checkpoint("encoder", name, source, named_checkpoint(source))
    arguments = start.arguments | (given.get("encoder_args") or {})
    return replace(spec, estimator_args=given | {"encoder_args": arguments}), start


def fill(
    part: Any, state: dict[str, Tensor], origin: str, role: str, name: str, grows: bool = False
) -> None:
    """Give a network its weights, or say that those from `origin` do not fit."""
    try:
        part.load_state_dict(part.grown(state) if grows else state)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(
            f"{origin}: does not fit the {role} '{name}': its weights do not fit these "
            f"{role}_args. ({reason})"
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
    except MISREADINGS as error:
        files = " with ".join(map(str, (path, *companions)))
        raise MajlError(f"{files}: not a checkpoint of the {kind} '{name}' ({error!r}).") from error
    return arguments, state


def _half_of(model: JointModel, half: str, name: str, origin: str) -> _Checkpoint:
    stored, arguments = getattr(model.spec, half), getattr(model.spec, f"{half}_args")
    # A class may have moved to another module since the model was saved.
    is_same = not name or name.rpartition(".")[2] == stored.rpartition(".")[2]
    if not is_same and getattr(_unwrapped(HALF_KINDS[half], name)[0], "grows_from", 0) != stored:
        other = "`karaoke`" if (origin, name) == ("shipped", "compact") else f"`{UNTRAINED}`"
        raise MajlError(
            f"{origin}: its {half} is '{stored or None}', not '{name}'. Set {half}: {stored}, or "
            f"give {half}_from other weights, such as {other}."
        )
    return _Checkpoint(arguments, getattr(model, half).state_dict(), origin, model)


def _read_latest(half: str, name: str, saved: Path, target: str | None) -> _Checkpoint:
    """A stage's checkpoint has its last weights, and its model file the best ones' arguments."""
    best = saved.parents[2] / "model.safetensors"
    found = _half_of(load_cascade(best, f"its {half}", target), half, name, str(best))
    state = read_torch_file(saved)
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
