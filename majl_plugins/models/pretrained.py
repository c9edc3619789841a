"""Starting either half of a model from trained weights, or replacing it by a trained one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.inference.exported import model_path
from majl_plugins.models.building import add_note_network, build_half, build_model
from majl_plugins.models.limits import check_clocks
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.published import PUBLISHED
from majl_plugins.models.tensor_file import is_foreign, read_safetensors, read_torch_file
from majl_plugins.nn.contracts import Encoder
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model, ModelSpec
from majl_plugins.plugins.registry import installed
from majl_plugins.storage.fingerprint import fingerprint_bytes

HALF_KINDS = {"separator": "separator", "estimator": "pitch estimator"}
# Beside any other separator, `shipped` keeps the meaning that it had in older YAML files.
_SHIPPED_SEPARATOR = "compact_stereo"
_UNTRAINED = "random"

# A half's arguments and weights, and the file to name if they do not fit.
_Start = tuple[dict[str, Any], dict[str, Tensor], str]

PathLike = str | os.PathLike[str]


def start_model(
    spec: ModelSpec,
    separator_from: str | None,
    estimator_from: str | None,
    encoder_from: str | None = None,
) -> JointModel:
    """Build a model, taking each half that has a source from it, arguments included.

    A source is the name of weights in the package, a model file, a run's folder, or a checkpoint
    of the half's own library. Without one, a half that others have trained has their weights,
    unless its source is `random`.
    """
    sources = {"separator": separator_from, "estimator": estimator_from}
    weights, changes = {}, {}
    for half, source in sources.items():
        if source == "shipped" and spec.separator != _SHIPPED_SEPARATOR:
            source = sources[half] = "karaoke"
        advice = f"Give that as {half}_from, or `{_UNTRAINED}` to train it from scratch."
        if start := _read_start(half, getattr(spec, half), source, (), advice):
            arguments, weights[half] = start[0], start[1:]
            changes[f"{half}_args"] = arguments | getattr(spec, f"{half}_args")
    spec = replace(spec, **changes)
    model = (
        build_model(spec)
        if estimator_from or not spec.estimator
        else _with_encoder(spec, encoder_from)
    )
    for half, (state, origin) in weights.items():
        _fill(getattr(model, half), state, origin, half, getattr(spec, half))
    if (source := sources["estimator"]) and spec.note_network is None and is_model_file(source):
        keep_note_network(model, load_cascade(source, "estimator_from"))
    return model


def keep_note_network(model: JointModel, donor: JointModel) -> None:
    """A note network stays with the estimator that it learned from, if the frames are the same."""
    is_in_step = donor.hop * model.sample_rate == model.hop * donor.sample_rate
    if donor.note_network is not None and is_in_step and isinstance(donor.spec, ModelSpec):
        network = add_note_network(model, donor.spec.note_network or {})
        network.load_state_dict(donor.note_network.state_dict())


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
    part, spelt_out = build_half(kind, name, (start[0] if start else {}) | dict(arguments or {}))
    if start:
        _fill(part, *start[1:], half, name)
    elif not getattr(part, "pretrained", False) and any(p.requires_grad for p in part.parameters()):
        raise MajlError(
            f"The {kind} '{name}' needs training; give a trained --model, or --{half}-weights."
        )
    return part.eval(), spelt_out


def has_trained_start(half: str, name: str, source: str | None) -> bool:
    """Whether `start_model` gives that half trained weights."""
    return source != _UNTRAINED and (source is not None or name in PUBLISHED[HALF_KINDS[half]])


def is_model_file(source: str) -> bool:
    """Whether a source is a MAJL model, and no other library's checkpoint."""
    path = model_path(source)
    return path.suffix == ".safetensors" and not is_foreign(path)


def weights_fingerprint(model: nn.Module) -> str:
    """A digest of the weights, wherever they came from."""
    tensors = (tensor.cpu().contiguous().reshape(-1) for tensor in model.state_dict().values())
    return fingerprint_bytes(t.view(torch.uint8).numpy().data for t in tensors if len(t))


def _read_start(
    half: str, name: str, source: str | None, companions: Sequence[Path], advice: str
) -> _Start | None:
    """None if the half is used as it is built. `advice` is for one that lacks its file."""
    kind = HALF_KINDS[half]
    title, published = f"The {kind} '{name}'", PUBLISHED[kind].get(name)
    if published:
        published.check_installed(title)
    if source == _UNTRAINED and not Path(source).exists():
        if published and published.loads_itself:
            raise MajlError(f"{title} cannot start from random weights.")
        return None
    if source is not None:
        if is_model_file(source) and not companions:
            return *_read_half(half, name, model_path(source)), source
        if saved := sorted(model_path(source).glob("CKPT+*/objective.ckpt")):
            return *_read_latest(half, name, saved[-1]), source
        return *_read_foreign(kind, name, model_path(source), *companions), source
    if published is None or published.loads_itself:
        return None
    if published.wanted:
        raise MajlError(f"{title} needs {published.wanted}. {advice}")
    files = published.files(title)
    return *_read_foreign(kind, name, *files), str(files[0])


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
    arguments, state = _read_foreign("encoder", name, Path(source).expanduser())
    arguments |= given.get("encoder_args") or {}
    model = build_model(replace(spec, estimator_args=given | {"encoder_args": arguments}))
    for encoder in (part for part in model.estimator.modules() if isinstance(part, Encoder)):
        _fill(encoder, state, source, "encoder", name)
    return model


def _fill(part: nn.Module, state: dict[str, Tensor], source: str, role: str, name: str) -> None:
    try:
        grown = getattr(part, "grown", None)
        part.load_state_dict(grown(state) if grown else _renamed_for(part, state))
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(
            f"{source}: does not fit the {role} '{name}'. Check {role}_args. ({reason})"
        ) from error


def _read_foreign(
    kind: str, name: str, path: Path, *companions: Path
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    factory, fixed = installed().factory(kind, name), tuple[Any, ...]()
    if isinstance(factory, partial) and not hasattr(factory, "read_checkpoint"):
        fixed, factory = factory.args, factory.func
    reader = getattr(factory, "read_checkpoint", None)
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


def _read_half(half: str, name: str, path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    model = load_cascade(path, f"{half}_from")
    stored, arguments = getattr(model.spec, half), getattr(model.spec, f"{half}_args")
    state = getattr(model, half).state_dict()
    if stored == name:
        return arguments, state
    factory = installed().factory(HALF_KINDS[half], name)
    if getattr(factory, "grows_from", None) != stored:
        raise MajlError(f"{path}: its {half} is '{stored}', not '{name}'. Set {half}: {stored}")
    return arguments, state


def _read_latest(half: str, name: str, saved: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A stage's checkpoint has its last weights, and its model file the best ones' arguments."""
    arguments, _ = _read_half(half, name, saved.parents[2] / "model.safetensors")
    prefix, state = f"model.{half}.", read_torch_file(saved)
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
    """`model`, or else the shipped one, with the named halves in place of its own.

    A half has its published weights, which may be downloaded, unless a file of weights is given:
    a checkpoint of its own package, or a model file, for which the half needs no name.
    The result is in evaluation mode. It shares its other half, and its device, with `model`.
    """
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
        raise MajlError(f"{origin} is one network, with no {next(iter(requests))} to swap.")
    halves: dict[str, Any] = {"separator": base.separator, "estimator": base.estimator}
    changes: dict[str, Any] = {"sample_rate": base.sample_rate, "hop": base.hop}
    swapped = dict(base.swapped)
    for half, (name, weights, config, given) in requests.items():
        source = None if weights is None else os.fspath(weights)
        if config and not source:
            raise MajlError(f"{config}: a configuration needs its checkpoint as --{half}-weights.")
        name = _plugin_name(half, name, source)
        companions = [Path(config).expanduser()] if config else []
        halves[half], arguments = trained_half(half, name, source, companions, given or {})
        changes |= {half: name, f"{half}_args": arguments}
        swapped |= {half: name, f"{half}_weights": weights_fingerprint(halves[half])}
    if halves["estimator"].own_chunking:
        # Its frames are written as they are.
        changes |= {"sample_rate": halves["estimator"].sample_rate, "hop": halves["estimator"].hop}
    pair = JointModel(**halves, sample_rate=changes["sample_rate"], hop=changes["hop"])
    changes["note_network"] = None
    pair.spec, pair.swapped = base.spec and replace(base.spec, **changes), swapped
    if "estimator" not in requests:
        keep_note_network(pair, base)
    pair.needs_whole_hop = not pair.runs_in_turn
    check_clocks(pair)
    pair.eval_precision, pair.note_rules = base.eval_precision, base.note_rules
    return pair.to(next(base.parameters(), torch.empty(0)).device).eval()


def _plugin_name(half: str, name: str | None, source: str | None) -> str:
    if source and is_model_file(source):
        return name or str(getattr(load_cascade(source, f"--{half}-weights").spec, half))
    if not name:
        whose = f"{source}: is no MAJL model file, so say" if source else "Say"
        raise MajlError(f"{whose} which {half} is meant: --{half} NAME.")
    # In a recipe, `crepe` is the untrained network, which would be of no use here.
    return "crepe_full" if (half, name) == ("estimator", "crepe") else name
