"""The keys of a recipe's YAML file, with their types and limits; see docs/training.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Annotated, Any, Literal, get_type_hints

import torch
from pydantic import (
    BeforeValidator,
    ConfigDict,
    StrictBool,
    TypeAdapter,
    ValidationError,
    with_config,
)

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.quantities import Amount, Count, PositiveAmount, PositiveCount, Share, Text
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.sampling import Sampling
from majl_plugins.nn.model import ModelSpec
from majl_plugins.training.schedules import StepDecay

_WANTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text",
    "bool_type": "true or false",
    "list_type": "a list such as [violin, bassoon]",
    "dict_type": "a mapping",
    "dataclass_type": "a mapping",
    "callable_type": "a class or function",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "literal_error": "{expected}",
    "value_error": "{error}",
}


def checked(kind: Any, value: Any, name: str = "") -> Any:
    """`value` as the type `kind`. A dataclass is given as a mapping, and its keys name errors."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        raise _explain(error.errors()[0], kind, name) from error


def _explain(problem: Mapping[str, Any], kind: Any, name: str) -> MajlError:
    path = [name] if name else []
    for key in problem["loc"]:
        if not is_dataclass(kind):
            break
        valid = [item.name for item in fields(kind)]
        if key not in valid:
            return unknown_name(f"key of {path[-1]}:" if path else "key", str(key), valid)
        path.append(key)
        kind = get_type_hints(kind)[key]
    place, wanted = ".".join(path), _WANTED.get(problem["type"])
    if wanted is None:
        return MajlError(f"{place}: {problem['msg']}.")
    found = " ".join(repr(problem["input"]).split())[:80]
    return MajlError(f"{place} must be {wanted.format(**problem.get('ctx', {}))}, not {found}.")


def _as_loggers(value: Any) -> list[Any]:
    loggers = value if isinstance(value, list) else [] if value is None else [value]
    if any(isinstance(item, type) or not hasattr(item, "log_stats") for item in loggers):
        raise ValueError("a SpeechBrain logger made with !new:, or a list of them")
    return loggers


_NULL_IS_EMPTY = BeforeValidator(lambda value: {} if value is None else value)
Arguments = Annotated[dict[Any, Any], _NULL_IS_EMPTY]


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Settings:
    """A key that a YAML file leaves out takes its value from here."""

    seed: Count = 1
    output_folder: Text = "results/majl"

    dataset: Text = "mir1k"
    data_folder: Text | None = None
    dataset_args: Arguments = field(default_factory=dict)
    labelled_singers: PositiveCount | None = None
    extra_datasets: Arguments = field(default_factory=dict)
    musdb18_folder: Text | None = None
    mir_st500_folder: Text | None = None
    corrupted_share: Share = 0.0
    validate_on: Text | None = None
    sampling: Annotated[Sampling, _NULL_IS_EMPTY] = field(default_factory=Sampling)
    teacher: Text | list[Text] | None = None
    teacher_quality: Literal["fast", "best"] = "fast"
    skip_stage1: StrictBool = False
    use_pseudo_labels: StrictBool = True
    calibrate_confidence: StrictBool = False

    sample_rate: PositiveCount = 16000
    hop: PositiveCount = 320
    separator: Text = "compact"
    separator_args: Arguments = field(default_factory=dict)
    separator_from: Text | None = None
    freeze_separator: StrictBool = False
    estimator: Text = "compact"
    estimator_args: Arguments = field(default_factory=dict)
    estimator_from: Text | None = None
    freeze_estimator: StrictBool = False
    encoder_from: Text | None = None
    note_network: dict[Any, Any] | None = None
    network: Text | None = None
    network_args: Arguments = field(default_factory=dict)
    instruments: list[Text] | None = None

    objective: Text | None = None
    objective_args: Arguments = field(default_factory=dict)
    method: Text = "dwhs"
    method_args: Arguments = field(default_factory=dict)

    pitch_loss_weight: Amount = 1.0
    positive_weight: Amount = 1.0
    blur_cents: Amount = 0.0
    confidence_threshold: Share = 0.7
    separation_threshold: Share | None = None

    segment_seconds: PositiveAmount = 2.0
    batch_size: PositiveCount = 4
    recompute_activations: StrictBool = False
    num_workers: Count = 0
    augmentation: Annotated[Augmentation, _NULL_IS_EMPTY] = field(default_factory=Augmentation)

    number_of_epochs: PositiveCount = 10
    steps_per_epoch: PositiveCount | None = None
    max_steps: PositiveCount | None = None
    max_minutes: PositiveAmount | None = None
    early_stopping_patience: PositiveCount | None = None
    opt_class: Callable[..., Any] = torch.optim.Adam
    lr_schedule: Callable[..., Any] = field(default_factory=StepDecay)
    lr_schedule_interval: Literal["step", "epoch"] | None = None

    brain: Callable[..., Any] | None = None
    train_logger: Annotated[list[Any], BeforeValidator(_as_loggers)] = field(default_factory=list)
    tensorboard: StrictBool = True

    @property
    def model_spec(self) -> ModelSpec:
        """The model that these settings name."""
        return ModelSpec(**{item.name: getattr(self, item.name) for item in fields(ModelSpec)})

    @property
    def segment_frames(self) -> int:
        """A segment's length in whole hops."""
        return max(round(self.segment_seconds * self.sample_rate / self.hop), 1)


KEYS = frozenset(item.name for item in fields(Settings))
