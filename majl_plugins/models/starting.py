"""The model that a run starts with: fresh, joined from trained halves, or a whole trained one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import Target, is_voice
from majl_plugins.models.building import build_network, spec_for
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import UNTRAINED, fill, is_model_file, start_model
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

    def start(target: Target | None, first: JointModel | None = None) -> JointModel:
        # A trained estimator keeps its grid.
        has_range = target is not None and (target.name in ranged or not is_voice(target.name))
        own = spec_for(spec, target, has_range and estimator_from in (None, UNTRAINED))
        origins = separator_from, estimator_from if own.estimator else None, encoder_from
        is_whole = model_from and separator_from == estimator_from == model_from
        whole = load_cascade(model_from, "--from", own.target) if is_whole else None
        return start_model(own, *origins, beside=first, whole=whole)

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
    trained = [own.source for own in sharing]
    member.separator.train_only(trained)
    untrained = [name for name in member.spec.untrained_sources or () if name not in trained]
    member.spec = replace(member.spec, untrained_sources=untrained or None)
    if len(sharing) > 1:
        arguments = member.spec.separator_args
        arguments = arguments | {"target": member.source} if "target" in arguments else arguments
        member.spec = replace(member.spec, shares_separator=True, separator_args=arguments)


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
    fill(model, start.state_dict(), model_from, "network", spec.network)
    model.trained_on = start.trained_on
    return model
