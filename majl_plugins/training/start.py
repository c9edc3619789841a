"""From settings to the model and objective that a stage starts with."""

import speechbrain
import torch

from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.models.building import build_half
from majl_plugins.models.pretrained import HALF_KINDS
from majl_plugins.models.starting import start_cascades, start_network
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import MelodyModel, Model, NetworkSpec, weights_fingerprint
from majl_plugins.nn.recomputing import recomputable_parts
from majl_plugins.plugins.registry import installed
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config.settings import DEFAULT_OBJECTIVE, Settings, unwrapped
from majl_plugins.training.contracts import Objective
from majl_plugins.training.curriculum import Curriculum
from majl_plugins.training.optimizers import check_optimizer

_ORIGINS = ("model_from", "separator_from", "estimator_from", "encoder_from")
_CASCADE_KEYS = ("targets", *_ORIGINS[1:3], "freeze_separator", "freeze_estimator")


def dry_run(settings: Settings, options: dict[str, object], earlier: bool) -> Objective:
    """`build_objective`, and a trial of all else that training builds."""
    brain = unwrapped(settings.brain or JointBrain)
    is_brain = isinstance(brain, type) and issubclass(brain, JointBrain)
    require(is_brain, "brain must be a subclass of majl_plugins.JointBrain.")
    objective = build_objective(settings, earlier=earlier)
    check_optimizer(settings, objective.parameters(), options)
    if not settings.network:
        # A half that returns the wrong shape says so here.
        rate, hop, channels = objective.model.audio_format
        samples = hop * min(settings.segment_frames, rate // hop)
        shape = (2, channels, samples) if channels else (2, samples)
        with torch.no_grad():
            objective.model.eval().predict(torch.randn(shape, generator=torch.Generator()))
    return objective


def build_objective(
    settings: Settings, model: Model | None = None, earlier: bool = False
) -> Objective:
    """The objective in its starting state, around `model` or else a new one.

    In a run that an `earlier` release began, each target has a separator of its own.
    """
    speechbrain.utils.seed.seed_everything(settings.seed, verbose=False)
    has_halves = model is None and not settings.network
    if model is None:
        model = _pair(settings, earlier) if has_halves else _network(settings)
    name = settings.objective or DEFAULT_OBJECTIVE
    offered = installed().accepted("objective", name, {"recipe_settings": settings})
    objective = installed().create("objective", name, offered | settings.objective_args, model)
    problem = f"The objective '{name}' must subclass majl_plugins.Objective."
    require(isinstance(objective, Objective), problem)
    # An objective may have added a part to frozen halves, as the lead's decoder is.
    if has_halves and not _learns(model):
        raise MajlError("Nothing is left to train: both halves are frozen or have no weights.")
    for part in objective.modules():
        # Such as a teacher that the objective holds.
        if isinstance(part, Model) and part not in list(model.modules()):
            model.trained_on |= part.trained_on
    for recomputable in recomputable_parts(objective):
        recomputable.recomputes = settings.recompute_activations
    notes = model.note_network if isinstance(model, MelodyModel) else None
    if settings.note_network is not None and not (notes and _learns(notes)):
        raise MajlError("note_network needs a separator, an estimator and objective: sung_notes.")
    return objective


def refuse_untrained(objective: Objective, settings: Settings, curriculum: Curriculum) -> None:
    """Raise if a half would come out of the run with the random weights that it starts with."""
    gets_labels = curriculum.fills_labels or objective.makes_own_labels
    for member in (m for m in objective.model.each_target if isinstance(m, MelodyModel)):
        tracks = [t for t in curriculum.corpus.train if t.target_name in ("", member.target)]
        for half, is_used, label, has_label in (
            ("separator", member.stems, "stem", any(track.has_stems for track in tracks)),
            ("estimator", member.gives_pitch, "pitch", any(track.has_pitch for track in tracks)),
        ):
            is_frozen = isinstance(member, JointModel) and not _learns(getattr(member, half))
            is_idle = is_used and (is_frozen or not (has_label or gets_labels))
            if not (is_idle and _is_untrained(member, half, settings)):
                continue
            origin = f"{half}_from" if isinstance(member, JointModel) else "--from"
            problem = f"The {half} is frozen, but untrained. Give it weights with {origin}."
            require(not is_frozen, problem)
            raise MajlError(
                f"No training track has the {label} of '{member.target}', and this run makes no "
                f"pseudo-labels, so the model would not learn it. Add such labels, give trained "
                f"weights with {origin}, or leave out the keys objective and use_pseudo_labels."
            )


def _is_untrained(model: MelodyModel, half: str, settings: Settings) -> bool:
    """A plugin may load weights by itself, and they then do not change with the seed."""
    if not isinstance(model, JointModel):
        return not settings.model_from
    if half in settings.trained_halves:
        return False
    spec = vars(model.spec)
    with torch.random.fork_rng([]):
        twin, _ = build_half(HALF_KINDS[half], spec[half], spec[f"{half}_args"])
    return weights_fingerprint(twin) != weights_fingerprint(getattr(model, half))


def _learns(part: torch.nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in part.parameters())


def _pair(settings: Settings, earlier: bool) -> Model:
    model = start_cascades(
        settings.model_spec,
        settings.named_targets,
        **{key: vars(settings)[key] for key in _ORIGINS},
        ranged=settings.pitch_ranges,
        may_share=not earlier,
    )
    for member in model.each_target:
        for half in HALF_KINDS:
            layers = dict(getattr(member, half).named_modules())
            frozen = vars(settings)[f"freeze_{half}"]
            # The half itself has the empty name.
            names = [""] if frozen is True else frozen or []
            refuse_unknown(f"layer in freeze_{half}:", names, layers)
            for name in names:
                layers[name].requires_grad_(False)
    return model


def _network(settings: Settings) -> Model:
    name = str(settings.network)
    if keys := [key for key in _CASCADE_KEYS if getattr(settings, key)]:
        raise MajlError(
            f"{keys[0]} is for a separator and an estimator, not for the network '{name}'."
        )
    offered = {key: getattr(settings, key) for key in ("sample_rate", "hop", "instruments")}
    arguments = installed().accepted("network", name, offered) | settings.network_args
    model = start_network(NetworkSpec(name, arguments), settings.model_from)
    if (model.sample_rate, model.hop) != (settings.sample_rate, settings.hop):
        raise MajlError(
            f"The network '{name}' runs at {model.sample_rate} Hz with a hop of {model.hop}. "
            "Set the keys sample_rate and hop to those."
        )
    return model
