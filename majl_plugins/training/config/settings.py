"""The keys of a recipe's YAML file, with their types and limits, and those that a system adds."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, make_dataclass
from functools import partial
from pydoc import locate
from typing import Annotated, Any, ClassVar, Literal, get_type_hints

import torch
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    TypeAdapter,
    ValidationError,
    with_config,
)

from majl_plugins.core.errors import MajlError, require, unknown_name
from majl_plugins.core.quantities import Amount, Count, PositiveAmount, PositiveCount, Share, Text
from majl_plugins.core.targets import VOCALS, Target, parse_targets
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.sampling import Sampling
from majl_plugins.models.pretrained import HALF_KINDS, has_trained_start
from majl_plugins.nn.model import ModelSpec
from majl_plugins.plugins.hooks import Factory
from majl_plugins.plugins.registry import dotted_name, installed
from majl_plugins.training.schedules import StepDecay

DEFAULT_OBJECTIVE = "majl"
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
    "less_than": "below {lt:g}",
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
_Ranges = Annotated[dict[Text, list[float] | None], _NULL_IS_EMPTY]


@with_config(ConfigDict(extra="forbid", arbitrary_types_allowed=True))
@dataclass(frozen=True)
class Settings:
    """The keys that every recipe has. One that a file leaves out takes its value from here.

    A system declares further keys as the fields of a frozen dataclass that subclasses this, and
    annotates the parameter `recipe_settings` of its objective with that class. Values are checked
    against the fields' types. A key that ends in `_folder` or `_file` is a path. One that ends in
    `_from`, or has the metadata `{"weights": True}`, names weights that a resumed run must find
    unchanged. With `{"whole": True}`, a mapping on the command line replaces the file's.

    Args:
        seed: Decides everything random. docs/training.md says more of each field.
        output_folder: The run's folder.
        targets, pitch_ranges: The sources to learn, and each one's lowest and highest Hz.
        dataset, data_folder, dataset_args: The main dataset, its place and its reader's arguments.
        extra_datasets, musdb18_folder, mir_st500_folder: Further datasets to train on.
        labelled_singers, labelled_minutes: How much of the training data keeps both labels.
        other_labels: What the rest keeps: `stems`, `pitch` or `none`.
        corrupted_share: The share of the training pitch labels in which errors are planted.
        validate_on: Another dataset, whose validation split chooses the best epoch.
        sampling: How often each dataset is drawn from.
        model_from: A whole model to fine-tune.
        sample_rate, hop: Labels and losses have a frame every `hop` samples at this rate in Hz.
        separator, separator_args, estimator, estimator_args: The two halves, and their arguments.
        separator_from, estimator_from, encoder_from: Trained weights for that part to start from.
        freeze_separator, freeze_estimator: Do not train that half, or a list of its layers.
        note_network: The arguments of a new note network.
        network, network_args: A whole model in place of the two halves.
        instruments: What to separate from scores.
        objective, objective_args: The loss, and its arguments.
        segment_seconds, batch_size: An example's length, and how many make one process's batch.
        recompute_activations: Take more time and less memory.
        num_workers: Further processes that prepare batches. By default, the cores decide.
        augmentation: How the examples are varied.
        max_steps, max_minutes: The budget: steps in each stage, or time for all stages.
        number_of_epochs: Each stage's budget if neither of those is set.
        steps_per_epoch: Steps between validations.
        early_stopping_patience: End a stage after this many epochs without a better score.
        opt_class: Makes the optimiser from a list of parameters.
        lr_schedule, lr_schedule_interval: How the rate changes, and whether by `step` or `epoch`.
        weight_averaging: The decay, below 1, of a moving average of the weights.
        brain: A subclass of `JointBrain` that runs the training loop.
        train_logger, tensorboard: SpeechBrain loggers, and whether TensorBoard events are written.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class MySettings(Settings):
        ...     temperature: float = 1.0
        >>> MySettings(temperature=2.0).batch_size
        4
    """

    default_folder: ClassVar[str] = "results/<dataset>/<separator>-<estimator>-<seed>"

    seed: Count = 1
    output_folder: Text = "results/majl"

    targets: Text | list[Text] | dict[Text, Text | list[Text] | None] | None = None
    pitch_ranges: _Ranges = field(default_factory=dict)

    dataset: Text = "mir1k"
    data_folder: Text | None = None
    dataset_args: Arguments = field(default_factory=dict)
    labelled_singers: PositiveCount | None = None
    labelled_minutes: PositiveAmount | None = None
    other_labels: Literal["stems", "pitch", "none"] = "stems"
    extra_datasets: Arguments = field(default_factory=dict)
    musdb18_folder: Text | None = None
    mir_st500_folder: Text | None = None
    corrupted_share: Share = 0.0
    validate_on: Text | None = None
    sampling: Annotated[Sampling, _NULL_IS_EMPTY] = field(default_factory=Sampling)

    model_from: Text | None = None
    sample_rate: PositiveCount = 16000
    hop: PositiveCount = 320
    separator: Text = field(default="compact", metadata={"plugin": "separator"})
    separator_args: Arguments = field(default_factory=dict)
    separator_from: Text | None = None
    freeze_separator: StrictBool | list[Text] = False
    estimator: Text = field(default="compact", metadata={"plugin": "pitch estimator"})
    estimator_args: Arguments = field(default_factory=dict)
    estimator_from: Text | None = None
    freeze_estimator: StrictBool | list[Text] = False
    encoder_from: Text | None = None
    note_network: dict[Any, Any] | None = None
    network: Text | None = field(default=None, metadata={"plugin": "network"})
    network_args: Arguments = field(default_factory=dict)
    instruments: list[Text] | None = None

    objective: Text | None = field(default=None, metadata={"plugin": "objective"})
    objective_args: Arguments = field(default_factory=dict)

    segment_seconds: PositiveAmount = 2.0
    batch_size: PositiveCount = 4
    recompute_activations: StrictBool = False
    num_workers: Count | None = None
    augmentation: Annotated[Augmentation, _NULL_IS_EMPTY] = field(default_factory=Augmentation)

    number_of_epochs: PositiveCount = 10
    steps_per_epoch: PositiveCount | None = None
    max_steps: PositiveCount | None = None
    max_minutes: PositiveAmount | None = None
    early_stopping_patience: PositiveCount | None = None
    opt_class: Callable[..., Any] = torch.optim.Adam
    lr_schedule: Callable[..., Any] = field(default_factory=StepDecay)
    lr_schedule_interval: Literal["step", "epoch"] | None = None
    weight_averaging: Annotated[Amount, Field(lt=1)] | None = None

    brain: Callable[..., Any] | None = None
    train_logger: Annotated[list[Any], BeforeValidator(_as_loggers)] = field(default_factory=list)
    tensorboard: StrictBool = True

    @property
    def model_spec(self) -> ModelSpec:
        """The model that these settings name."""
        halves = self.separator, self.estimator, self.separator_args, self.estimator_args
        return ModelSpec(*halves, self.sample_rate, self.hop, self.note_network)

    @property
    def trained_halves(self) -> list[str]:
        """Those of `separator` and `estimator` that start from weights which the recipe names."""
        keys = vars(self)
        return [h for h in HALF_KINDS if has_trained_start(h, keys[h], keys[f"{h}_from"])]

    @property
    def named_targets(self) -> tuple[Target, ...]:
        """None for a recipe that leaves the target to its datasets."""
        names = self.targets or (VOCALS if self.pitch_ranges else None)
        return parse_targets(names, self.pitch_ranges)

    @property
    def segment_frames(self) -> int:
        """A segment's length in whole hops."""
        return max(round(self.segment_seconds * self.sample_rate / self.hop), 1)

    @classmethod
    def key_names(cls) -> frozenset[str]:
        """All keys."""
        return frozenset(item.name for item in fields(cls))

    @classmethod
    def keys_with(cls, mark: str) -> dict[str, Any]:
        """The keys whose metadata has that mark, each with its value there.

        Those marked `plugin` name a plugin of that kind, or a class. `KEY_args` go with them.
        """
        return {key.name: key.metadata[mark] for key in fields(cls) if mark in key.metadata}

    @classmethod
    def is_path(cls, key: str) -> bool:
        """Whether the value is text, however much it looks like a number."""
        return key.endswith(("_folder", "_file", "_from")) or key in cls.keys_with("weights")


def unwrapped(factory: Any) -> Any:
    """The class or function itself, without the arguments that a recipe gave it."""
    return factory.func if isinstance(factory, partial) else factory


def declared_settings(objective: Factory) -> type[Settings]:
    """The class that an objective's factory asks for as `recipe_settings`, or else `Settings`."""
    parameter = inspect.signature(objective).parameters.get("recipe_settings")
    kind = parameter.annotation if parameter else None
    if isinstance(kind, str):
        kind = locate(f"{unwrapped(objective).__module__}.{kind}")
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        return Settings
    is_required = any(key.default is key.default_factory is MISSING for key in fields(kind))
    problem = f"{dotted_name(kind)} needs @dataclass(frozen=True), and a default for each key."
    require("__dataclass_fields__" in vars(kind) and not is_required, problem)
    return kind


def settings_class(objective: Factory | None = None) -> type[Settings]:
    """All the keys of a recipe with that objective.

    The default objective's are among them, since most recipes extend a file that sets them.
    """
    usual = declared_settings(installed().factory("objective", DEFAULT_OBJECTIVE))
    own = declared_settings(objective) if objective else usual
    if issubclass(usual, own):
        return usual
    if issubclass(own, usual):
        return own
    return make_dataclass(own.__name__, [], bases=(own, usual), frozen=True)
