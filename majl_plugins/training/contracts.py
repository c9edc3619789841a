"""What the Brain trains: a model, and the way from a batch to the loss."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import nn

from majl_plugins.core.track import Track
from majl_plugins.inference.task import task_of
from majl_plugins.nn.contracts import LossAndStatistics
from majl_plugins.nn.model import Model
from majl_plugins.training.curriculum import Curriculum


class Objective(nn.Module):
    """Holds everything that is trained, so that one wrapper distributes it.

    Each entry of `stage_shares` is a stage with that share of `max_minutes`, which starts from the
    model of the stage before. `reads_stems` says whether an objective for notes may be given the
    isolated instruments; without it they reach neither training nor validation. With
    `takes_channels`, examples come in the model's `audio_format`, and else in mono on its clock.
    A run is refused if no track has the labels that a new model needs, unless the objective
    `makes_own_labels`. The `curriculum` says what each stage learns from.

    Args:
        model: The model to train, which is validated and saved. Other modules that the objective
            holds are trained and checkpointed, but reach no model file.
    """

    stage_shares: tuple[float, ...] = (1.0,)
    reads_stems: bool = False
    takes_channels: bool = False
    makes_own_labels: bool = False
    curriculum: ClassVar[type[Curriculum]] = Curriculum

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model
        self.stage = 1

    def begin(self, stage: int, examples: Any) -> None:
        """Called before a stage, counted from 1, with its training set. Freeze parts here."""
        self.stage = stage

    def parts(self) -> list[nn.Module]:
        """Modules that hold all parameters between them; each one's gradient is clipped alone."""
        return [self]

    def validation_loss(self, track: Track) -> float | None:
        """The loss on a validation track, if there is one. Its mean reaches `merit` as `loss`."""
        return None

    def merit(self, scores: Mapping[str, float]) -> float:
        """Ranks epochs by their validation scores. Of equals, the newest is kept."""
        return task_of(self.model).merit(scores)

    def forward(self, batch: Any, progress: float) -> LossAndStatistics:
        """The loss, and numbers or tensors whose means are logged. `progress` goes from 0 to 1."""
        raise NotImplementedError
