"""The keys that MAJL adds to a recipe: its losses, and the pseudo-labels of Stage II."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from pydantic import StrictBool

from majl_plugins.core.quantities import Amount, Share, Text
from majl_plugins.training.config.settings import Arguments, Settings


@dataclass(frozen=True)
class MajlSettings(Settings):
    """docs/training.md explains each key."""

    default_folder: ClassVar[str] = "results/<dataset>/<separator>-<estimator>-<method>-<seed>"

    method: Text = field(default="dwhs", metadata={"plugin": "weighting"})
    method_args: Arguments = field(default_factory=dict)
    separation_loss: Text | dict[Text, Amount] | Callable[..., Any] = field(
        default="l1", metadata={"whole": True}
    )
    pitch_loss_weight: Amount = 1.0
    positive_weight: Amount = 1.0
    blur_cents: Amount = 0.0

    teacher: Text | list[Text] | dict[Text, Text | list[Text]] | None = field(
        default=None, metadata={"weights": True}
    )
    teacher_quality: Literal["fast", "best"] = "fast"
    skip_stage1: StrictBool = False
    use_pseudo_labels: StrictBool = True
    calibrate_confidence: StrictBool = False
    confidence_threshold: Share = 0.7
    separation_threshold: Share | None = None
