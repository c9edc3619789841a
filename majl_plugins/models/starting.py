"""The model that a run starts with: fresh, joined from trained halves, or a whole trained one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import Target, is_voice
from majl_plugins.models.building import build_model, build_network, spec_for
from majl_plugins.models.lead_branch import LeadBranch
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import (
    UNTRAINED,
    is_model_file,
    keep_lead_branch,
    keep_note_network,
    note_untrained_sources,
    start_model,
)
from majl_plugins.nn.joint import JointModel, SourcesModel
from majl_plugins.nn.model import Model, ModelSpec, NetworkSpec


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
    if "," in spec.separator:
        raise MajlError(f"The average {spec.separator} cannot be trained, only its members.")

    def start(target: Target | None, first: JointModel | None = None) -> JointModel:
        if model_from and separator_from == estimator_from == model_from:
            return _tuned(spec, model_from, target, first)
        # A trained estimator keeps its grid.
        has_range = target is not None and (target.name in ranged or not is_voice(target.name))
        own = spec_for(spec, target, has_range and estimator_from in (None, UNTRAINED))
        origins = separator_from, estimator_from if own.estimator else None, encoder_from
        return start_model(own, *origins, beside=first)

    first = start(targets[0] if targets else None)
    shares = may_share and len(targets) > 1 and _can_share(first, separator_from)
    members = [first, *(start(target, first if shares else None) for target in targets[1:])]
    if shares:
        first.separator.target = None
    for member in members:
        _record_sources(member, members if shares else [member])
    return SourcesModel(members) if len(members) > 1 else first


def _can_share(first: JointModel, origin: str | None) -> bool:
    """Copies that were trained side by side stay apart."""
    if len(first.separator.sources) < 2:
        return False
    trained = load_model(origin) if origin and is_model_file(origin) else None
    return not isinstance(trained, SourcesModel) or trained.shares_separator


def _record_sources(member: JointModel, sharing: Sequence[JointModel]) -> None:
    """Tell the separator and the member's spec which sources are trained."""
    assert isinstance(member.spec, ModelSpec)
    trained = [own.source for own in sharing if own.source]
    if trained and member is sharing[0]:
        member.separator.train_only(trained)
    untrained = [name for name in member.spec.untrained_sources or () if name not in trained]
    member.spec = replace(member.spec, untrained_sources=untrained or None)
    if len(sharing) > 1:
        arguments = _with_target(member.spec.separator_args, member.source)
        member.spec = replace(member.spec, shares_separator=True, separator_args=arguments)


def _with_target(arguments: dict[str, object], source: str | None) -> dict[str, object]:
    return arguments | {"target": source} if "target" in arguments else arguments


def _tuned(
    spec: ModelSpec, origin: str, target: Target | None, beside: JointModel | None
) -> JointModel:
    """The origin's cascade for that target, or its only one, with any arguments that are set."""
    start = load_cascade(origin, "--from", target.name if target else None)
    assert isinstance(start.spec, ModelSpec)
    stored = start.spec.separator_args
    if target and target.name != start.target and target.name in start.separator.sources:
        stored = _with_target(stored, target.name)
    spec = replace(
        spec,
        separator_args=stored | spec.separator_args,
        estimator_args=start.spec.estimator_args | spec.estimator_args,
    )
    spec = spec_for(spec, target, follows_range=False)
    for half in ("separator", "estimator"):
        name, own = getattr(spec, half), getattr(start.spec, half)
        # A class may have moved to another module since the model was saved.
        if name and name.rpartition(".")[2] != own.rpartition(".")[2]:
            raise MajlError(
                f"{origin}: its {half} is '{own or None}', not '{name}'. Leave the key {half} out, "
                f"or give that half other weights with {half}_from, which may be `random`."
            )
    model = build_model(spec, beside)
    if beside is None:
        state = start.separator.state_dict()
        if model.separator.sources != start.separator.sources:
            state = model.separator.grown(state)
        _fill(model.separator, state, origin, "separator_args")
        note_untrained_sources(model, start)
        keep_lead_branch(model, start)
    if spec.estimator:
        _fill(model.estimator, start.estimator.state_dict(), origin, "estimator_args")
        if spec.note_network is None:
            keep_note_network(model, start)
    model.trained_on = start.trained_on
    return model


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
    _fill(model, start.state_dict(), model_from, "network_args")
    model.trained_on = start.trained_on
    return model


def _fill(part: nn.Module, state: dict[str, Tensor], origin: str, key: str) -> None:
    try:
        part.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).split())[:300]
        raise MajlError(f"{origin}: its weights do not fit these {key}. ({reason})") from error


def keep_lead(model: Model) -> None:
    """A lead's branch that will not follow the separator's training gets a trunk of its own."""

    def learns(part: nn.Module) -> bool:
        return any(parameter.requires_grad for parameter in part.parameters())

    for member in [part for part in model.modules() if isinstance(part, JointModel)]:
        branch, spec = member.lead_branch, member.spec
        if not (isinstance(branch, LeadBranch) and isinstance(spec, ModelSpec)):
            continue
        if branch.trunk is None and learns(member.separator) and not learns(branch):
            branch.copy_trunk(member.separator)
            member.spec = replace(spec, lead_branch={**(spec.lead_branch or {}), "own_trunk": True})
