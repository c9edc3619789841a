"""Reading a network's trained weights from any kind of source.

A source is the name of weights, a hub address, a model file, a run's folder or checkpoints, or a
checkpoint of the network's own library. Without one, a network has the weights of its own name, if
there are any, unless its source is `random`.

Throughout the package, `build_` gives fresh weights, `read_` the content of a file, `load_` a model
that is ready for use, and `start_` one that is ready to be trained.
"""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.exported import model_path
from majl_plugins.models.building import (
    HALF_KINDS,
    KINDS,
    add_lead_branch,
    add_note_network,
    amend_spec,
    build_half,
)
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.tensor_file import MISREADINGS, is_foreign, read_torch_file
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import ModelSpec, weights_fingerprint
from majl_plugins.plugins.registry import installed
from majl_plugins.plugins.weights import TrainedWeights
from majl_plugins.storage.hub import is_address

UNTRAINED = "random"


class Checkpoint(NamedTuple):
    """A network's arguments and weights, the `origin` to name, and any model that it is half of."""

    arguments: dict[str, Any]
    state: dict[str, Tensor]
    origin: str
    home: JointModel | None = None

    def fill(self, part: Any, role: str, name: str, grows: bool = True) -> None:
        """Give a network these weights. If it `grows`, they may be a smaller network's."""
        problem = f"does not fit the {role} '{name}': its weights do not fit these {role}_args"
        with explained(f"{self.origin}: {problem}", RuntimeError):
            part.load_state_dict(part.grown(_renamed(self.state, part)) if grows else self.state)


class TrainedHalf(NamedTuple):
    """A half that is ready for use, its arguments and plugin name, and any model it came from."""

    network: Any
    arguments: dict[str, Any]
    name: str
    home: JointModel | None


def trained_half(
    half: str,
    name: str,
    source: str | None = None,
    companions: Sequence[Path] = (),
    arguments: Mapping[str, Any] | None = None,
    target: str | None = None,
) -> TrainedHalf:
    """One half. `companions` came with a checkpoint, and a model file needs no `name`."""
    start = read_start(half, name, source, f"--{half}-weights", target, companions)
    stored, home = (start.arguments, start.home) if start else ({}, None)
    kind, name = KINDS[half], name or getattr(home and home.spec, half)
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


def note_untrained_sources(model: JointModel, donor: JointModel | None) -> None:
    """Those of the separator that are not trained in the `donor` of its weights, if it has one."""
    trained = set(donor.separator.sources) - set(donor.untrained_sources) if donor else set()
    untrained = [name for name in model.separator.sources if name not in trained]
    amend_spec(model, untrained_sources=untrained or None)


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


def has_trained_start(half: str, name: str, source: str | None) -> bool:
    """Whether that half starts from trained weights."""
    if source is not None:
        return source != UNTRAINED
    own = own_weights(KINDS[half], name)
    return own is not None and not own.wanted


def own_weights(kind: str, name: str) -> TrainedWeights | None:
    """The weights that a network has unless it is given others: those of its own name."""
    weights = installed().named_weights(name)
    return weights if weights and weights.kind == kind and weights.plugin in (None, name) else None


def is_model_file(source: str | Path) -> bool:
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


def read_start(
    role: str,
    name: str,
    source: str | None,
    option: str,
    target: str | None = None,
    companions: Sequence[Path] = (),
) -> Checkpoint | None:
    """For a separator, an estimator or an encoder. None if it is used as it is built.

    `option` says how a user gives a source.
    """
    kind = KINDS[role]
    title, own = f"The {kind} '{name}'", own_weights(kind, name)
    if own:
        own.check_installed(title)
    if source == UNTRAINED and not Path(source).exists():
        require(not (own and own.loads_itself), f"{title} cannot start from random weights.")
        return None
    named, origin = own if source is None else named_checkpoint(source), source or name
    if named and named.wanted:
        raise MajlError(f"{title} needs {named.wanted}. Give that as {option}.")
    if named and named.loads_itself:
        require(named is own, f"{origin}: has no file of weights to give to the {kind} '{name}'.")
        return None
    if named is None and source is None:
        return None
    path, *others = named.paths(f"The {named.kind} '{origin}'") if named else [model_path(origin)]
    others, is_half = list(companions) or others, role in HALF_KINDS
    if others and is_model_file(path):
        raise MajlError(f"{others[0]}: a MAJL model file takes no configuration file.")
    if is_half and is_model_file(path):
        found = half_of(load_cascade(path, f"its {role}", target), role, name, origin)
    elif is_half and (saved := sorted(path.glob("CKPT+*/objective.ckpt"))):
        found = _read_latest(role, name, saved[-1], target)
    else:
        found = Checkpoint(*_read_foreign(kind, name, path, *others), origin)
    arguments = found.arguments | dict(named.arguments if named else {})
    return found._replace(arguments=arguments, origin=origin)


def half_of(model: JointModel, half: str, name: str, origin: str) -> Checkpoint:
    """A model's half, if it can start the network of that `name`."""
    stored, arguments = getattr(model.spec, half), getattr(model.spec, f"{half}_args")
    # A class may have moved to another module since the model was saved.
    is_same = not name or name.rpartition(".")[2] == stored.rpartition(".")[2]
    if not is_same and getattr(_unwrapped(KINDS[half], name)[0], "grows_from", 0) != stored:
        other = "`karaoke`" if (origin, name) == ("shipped", "compact") else f"`{UNTRAINED}`"
        raise MajlError(
            f"{origin}: its {half} is '{stored or None}', not '{name}'. Set {half}: {stored}, or "
            f"give {half}_from other weights, such as {other}."
        )
    return Checkpoint(arguments, getattr(model, half).state_dict(), origin, model)


def _unwrapped(kind: str, name: str) -> tuple[Any, tuple[Any, ...]]:
    """The factory without its preset keywords, and the arguments that it always gets first."""
    factory = installed().factory(kind, name)
    if isinstance(factory, partial) and not hasattr(factory, "read_checkpoint"):
        return factory.func, factory.args
    return factory, ()


def _read_foreign(
    kind: str, name: str, path: Path, *companions: Path
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A factory's `read_checkpoint` gives its arguments and weights from a format of its own."""
    factory, fixed = _unwrapped(kind, name)
    reader = getattr(factory, "read_checkpoint", None)
    if companions and (not reader or len(signature(reader).parameters) <= len(fixed) + 1):
        raise MajlError(f"{companions[0]}: the {kind} '{name}' takes no configuration file.")
    files = " with ".join(map(str, (path, *companions)))
    with explained(f"{files}: not a checkpoint of the {kind} '{name}'", *MISREADINGS):
        return reader(*fixed, path, *companions) if reader else ({}, read_torch_file(path))


def _read_latest(half: str, name: str, saved: Path, target: str | None) -> Checkpoint:
    """A stage's checkpoint has its last weights, and its model file the best ones' arguments."""
    best = saved.parents[2] / "model.safetensors"
    found = half_of(load_cascade(best, f"its {half}", target), half, name, str(best))
    state, names = read_torch_file(saved), load_model(best).targets
    owner = f"cascades.{names.index(target or VOCALS)}." if len(names) > 1 else ""
    prefix = f"model.{owner}{half}."
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    return found._replace(state=own)


def _renamed(state: dict[str, Tensor], part: nn.Module) -> dict[str, Tensor]:
    """A wrapped network's own state dict lacks the name that its wrapper keeps it under."""
    wanted = part.state_dict().keys()
    for child, _ in part.named_children():
        renamed = {f"{child}.{key}": value for key, value in state.items()}
        if renamed.keys() & wanted and not state.keys() & wanted:
            return renamed
    return state
