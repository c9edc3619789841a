"""Who labels a target: a trained model, a separator, or any pitch estimator for a clean stem."""

import math
from collections.abc import Sequence
from pathlib import Path

from majl_plugins.core.errors import require
from majl_plugins.core.targets import Target, is_voice
from majl_plugins.inference.exported import shipped_name
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.models.pretrained import has_trained_start, trained_half
from majl_plugins.models.separators.identity import NoSeparator
from majl_plugins.models.separators.mean import MeanSeparator
from majl_plugins.nn.contracts import PitchEstimator, Separator
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.plugins.registry import installed

# It needs no training, so it knows any source that has one pitch at a time.
_ANY_SOURCE = "pyin"
_PERIODS_PER_FRAME = 3


def build_teacher(
    sources: Sequence[str], fallback: str | None, sample_rate: int, hop: int, target: Target
) -> JointModel:
    """Each source is a model, or the name of a separator or an estimator that needs no training.

    The estimator is the first one named, or else the first model's. A half that no source gives
    is that of the model `fallback`, or of the shipped model for this target.
    """
    separators, named, models = list[Separator](), list[PitchEstimator](), list[JointModel]()
    for source in sources:
        if _is_plugin("separator", source):
            separators.append(_separator(source, target))
        elif _is_plugin("pitch estimator", source):
            named.append(_estimator(source, target))
        else:
            models.append(load_cascade(source, "a teacher", target.name))
            separators.append(models[-1].separator)
    require(len(named) < 2, f"teacher: name only one pitch estimator for '{target.name}'.")
    estimators = [*named, *(model.estimator for model in models)]
    estimators = estimators if target.pitch_range else [NoPitch(sample_rate, hop)]
    fallback = fallback or shipped_name(target.name)
    if fallback and not (separators and estimators):
        models.append(load_cascade(fallback, "a teacher", target.name))
        separators = separators or [models[-1].separator]
        estimators = estimators or [models[-1].estimator]
    if len(separators) > 1:
        separators = [MeanSeparator(separators, target.name)]
    estimator = estimators[0] if estimators else _estimator(_ANY_SOURCE, target)
    separator = separators[0] if separators else NoSeparator()
    teacher = JointModel(separator, estimator, sample_rate, hop)
    teacher.target = target.name
    teacher.trained_on = frozenset().union(*(model.trained_on for model in models))
    return teacher.eval()


def describe_teacher(sources: Sequence[str], target: Target) -> str:
    """In words, for a run whose Stage I does not make the teacher."""
    name = shipped_name(target.name)
    usual = f"the shipped {'singing-voice' if is_voice(target.name) else name} model"
    return " and ".join(sources) or (usual if name else _ANY_SOURCE)


def is_voice_model(source: str) -> bool:
    """Whether a source is a model that has learned only voices."""
    is_half = _is_plugin("separator", source) or _is_plugin("pitch estimator", source)
    return not is_half and all(map(is_voice, load_model(source).targets))


def _is_plugin(kind: str, source: str) -> bool:
    return source in installed().entries[kind] and not Path(source).is_file()


def _estimator(name: str, target: Target) -> PitchEstimator:
    arguments = {}
    if target.pitch_range and not is_voice(target.name):
        lowest, highest = target.pitch_range
        size = 2 ** math.ceil(math.log2(_PERIODS_PER_FRAME * PitchEstimator.sample_rate / lowest))
        offered = {"fmin": lowest, "fmax": highest, "frame_length": size}
        arguments = installed().accepted("pitch estimator", name, offered)
    name = "crepe_full" if name == "crepe" else name
    return trained_half("estimator", name, arguments=arguments)[0]


def _separator(name: str, target: Target) -> Separator:
    offered = {} if is_voice(target.name) else {"target": target.name}
    arguments = installed().accepted("separator", name, offered)
    if has_trained_start("separator", name, None):
        problem = f"The teacher '{name}' separates only voices, not '{target.name}'."
        require(arguments == offered, problem)
        return trained_half("separator", name, arguments=arguments)[0]
    separator = installed().create("separator", name, arguments)
    require(
        separator.pretrained,
        f"The teacher '{name}' has no trained weights of its own. Give a model file that holds "
        "it, or a trained separator such as spleeter.",
    )
    return separator
