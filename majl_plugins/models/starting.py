"""The model that a run starts with: fresh, joined from trained halves, or a whole trained one."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from inspect import signature

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import Target, is_voice
from majl_plugins.models.building import amend_spec, build_half, build_model, build_network
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import (
    UNTRAINED,
    Checkpoint,
    fetched,
    half_of,
    is_model_file,
    keep_lead_branch,
    keep_note_network,
    note_untrained_sources,
    read_start,
)
from majl_plugins.nn.contracts import Encoder
from majl_plugins.nn.joint import JointModel, SourcesModel
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec
from majl_plugins.plugins.registry import installed

# Networks pool their bins.
_BIN_MULTIPLE = 4


def start_cascades(
    spec: ModelSpec,
    targets: Sequence[Target],
    *,
    model_from: str | None = None,
    separator_from: str | None = None,
    estimator_from: str | None = None,
    encoder_from: str | None = None,
    ranged: Collection[str] = (),
    may_share: bool = True,
) -> JointModel | SourcesModel:
    """A separator, and an estimator for each of the `targets`, or for the vocals without any.

    A separator with several sources is built once, if it `may_share`. Any other is built for each
    target. The pitch grid of a voice follows its range only if that is among the `ranged` ones.
    """

    def start(target: Target | None, beside: JointModel | None = None) -> JointModel:
        # A trained estimator keeps its grid.
        has_range = target is not None and (target.name in ranged or not is_voice(target.name))
        follows_range = has_range and estimator_from in (None, UNTRAINED)
        own = _spec_for(spec, target, follows_range) if target else spec
        origins = separator_from, estimator_from if own.estimator else None, encoder_from
        is_whole = model_from and separator_from == estimator_from == model_from
        whole = load_cascade(model_from, "--from", own.target) if is_whole else None
        return start_model(own, *origins, beside, whole)

    first = start(targets[0] if targets else None)
    shares = may_share and len(targets) > 1 and _can_share(first, separator_from)
    members = [first, *(start(target, first if shares else None) for target in targets[1:])]
    for sharing in [members] if shares else [[member] for member in members]:
        _record_sources(sharing)
    return SourcesModel(members) if len(members) > 1 else first


def _spec_for(spec: ModelSpec, target: Target, follows_range: bool) -> ModelSpec:
    """The spec for that target. If it `follows_range`, the pitch grid spans the target's.

    That needs an estimator with the arguments `lowest_hz` and `bins`, neither of them given.
    A separator that takes a `target` is told it.
    """
    spec, sources = spec.with_target(target.name), spec.separator_args.get("sources")
    if not is_voice(target.name) or (isinstance(sources, list) and target.name in sources):
        chosen = installed().accepted("separator", spec.separator, {"target": target.name})
        spec = replace(spec, separator_args=chosen | spec.separator_args)
    if target.pitch_range is None:
        return replace(spec, estimator="", estimator_args={}, note_network=None)
    keys = installed().accepted("pitch estimator", spec.estimator, {"lowest_hz": 1, "bins": 1})
    if not follows_range or len(keys) < 2 or keys.keys() & spec.estimator_args.keys():
        return spec
    lowest, highest = target.pitch_range
    grid = build_half("pitch estimator", spec.estimator, spec.estimator_args)[0].grid
    needed = 1200 * math.log2(highest / lowest) / grid.cents_per_bin + 1
    bins = _BIN_MULTIPLE * math.ceil(needed / _BIN_MULTIPLE)
    return replace(spec, estimator_args=spec.estimator_args | {"lowest_hz": lowest, "bins": bins})


def _can_share(first: JointModel, origin: str | None) -> bool:
    """Copies that were trained side by side stay apart."""
    if len(first.separator.sources) < 2:
        return False
    trained = load_model(origin) if origin and is_model_file(origin) else None
    return not isinstance(trained, SourcesModel) or trained.shares_separator


def _record_sources(sharing: Sequence[JointModel]) -> None:
    """Tell a separator, and the specs of the models that have it, which sources are trained."""
    separator, spec = sharing[0].separator, vars(sharing[0].spec)
    if len(sharing) > 1:
        separator.target, arguments = None, spec["separator_args"]
        for member in sharing:
            own = {"target": member.source} if "target" in arguments else {}
            amend_spec(member, shares_separator=True, separator_args=arguments | own)
    separator.train_only(trained := [member.source for member in sharing])
    untrained = [name for name in spec["untrained_sources"] or () if name not in trained]
    for member in sharing:
        amend_spec(member, untrained_sources=untrained or None)


def start_model(
    spec: ModelSpec,
    separator_from: str | None,
    estimator_from: str | None,
    encoder_from: str | None = None,
    beside: JointModel | None = None,
    whole: JointModel | None = None,
) -> JointModel:
    """Build one target's model, taking each half that has a source from it, arguments included.

    With `beside`, the separator is that model's. `whole` is the model that both sources name.
    """
    sources = {"separator": fetched(separator_from), "estimator": fetched(estimator_from)}
    starts = {}
    for half in ["estimator"] if beside else sources:
        name, source, key = getattr(spec, half), sources[half], f"{half}_args"
        option = f"{half}_from, or `{UNTRAINED}` to train it from scratch"
        if start := (
            half_of(whole, half, name, source)
            if whole and source
            else read_start(half, name, source, option, spec.target)
        ):
            starts[half] = start
            spec = replace(spec, **{key: start.arguments | getattr(spec, key)})
    spec, encoder = (spec, None) if estimator_from else _with_encoder(spec, encoder_from)
    model = build_model(spec, beside)
    for layer in model.estimator.modules():
        if encoder and isinstance(layer, Encoder):
            encoder.fill(layer, "encoder", type(layer).__name__)
    for half, start in starts.items():
        part = getattr(model, half)
        # A whole model keeps its size.
        grows = not whole or (half == "separator" and part.sources != whole.separator.sources)
        start.fill(part, half, getattr(spec, half), grows)
        model.trained_on |= start.home.trained_on if start.home else set()
    if (source := sources["estimator"]) and spec.note_network is None and is_model_file(source):
        keep_note_network(model, whole or load_cascade(source, "estimator_from", spec.target))
    if "separator" not in starts:
        if not model.separator.pretrained:
            note_untrained_sources(model, None)
    elif home := starts["separator"].home:
        note_untrained_sources(model, home)
        if (source := sources["separator"]) and is_model_file(source):
            keep_lead_branch(model, whole or load_cascade(source, "separator_from", spec.target))
    return model


def _with_encoder(spec: ModelSpec, source: str | None) -> tuple[ModelSpec, Checkpoint | None]:
    """The weights of the estimator's frozen encoder, if it names one, and the spec for them."""
    given, name = spec.estimator_args, None
    if spec.estimator:
        usual = signature(installed().factory("pitch estimator", spec.estimator)).parameters
        if {"encoder", "encoder_args"} <= usual.keys():
            name = given.get("encoder", usual["encoder"].default)
    if not isinstance(name, str):
        return spec, None
    if not (start := read_start("encoder", name, source, "encoder_from")):
        raise MajlError(f"The encoder '{name}' is never trained: give its weights as encoder_from.")
    arguments = start.arguments | (given.get("encoder_args") or {})
    return replace(spec, estimator_args=given | {"encoder_args": arguments}), start


def start_network(spec: NetworkSpec, model_from: str | None = None) -> Model:
    """A model that is one plugin, with fresh weights or those of `model_from`."""
    if not model_from:
        return build_network(spec)
    start = load_model(model_from)
    if not isinstance(start.spec, NetworkSpec):
        raise MajlError(
            f"{model_from}: is a separator and an estimator, not the network '{spec.network}'."
        )
    model = build_network(replace(spec, network_args=start.spec.network_args | spec.network_args))
    Checkpoint({}, start.state_dict(), model_from).fill(model, "network", spec.network, grows=False)
    model.trained_on = start.trained_on
    return model
