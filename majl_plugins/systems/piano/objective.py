"""The loss of the piano network."""

from collections.abc import Mapping

from torch import Tensor
from torch.nn import functional

from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.model import Model
from majl_plugins.tasks.notes.examples import NoteExample
from majl_plugins.training.contracts import Objective


class PianoLoss(Objective):
    """Cross-entropy of onsets and of sounding keys, and the error in each onset's velocity.

    An onset counts `positive_weight` times as much as a frame without one.
    """

    def __init__(
        self,
        model: Model,
        positive_weight: float = 2.0,
        frame_weight: float = 0.3,
        velocity_weight: float = 1.0,
    ) -> None:
        if model.task_name != "performance":
            raise ValueError("it trains the network piano")
        super().__init__(model)
        self.positive_weight = positive_weight
        self.frame_weight, self.velocity_weight = frame_weight, velocity_weight

    def merit(self, scores: Mapping[str, float]) -> float:
        """Onsets alone: the frames' F1 swings from epoch to epoch until its threshold is chosen."""
        return scores.get("onset_f1", 0)

    def forward(self, batch: NoteExample[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Each loss is summed over the keys, and averaged over the frames."""
        sounds, starts, force = self.model.predict(batch.mixture).logits.unbind(3)
        sounding, onsets, velocity = batch.rolls.unbind(3)
        cross_entropy = functional.binary_cross_entropy_with_logits
        weight = starts.new_tensor(self.positive_weight)
        onset = cross_entropy(starts, onsets, pos_weight=weight, reduction="none").sum(-1).mean()
        frame = cross_entropy(sounds, sounding, reduction="none").sum(-1).mean()
        error = (onsets * (force.sigmoid() - velocity).abs()).sum(-1).mean()
        total = onset + self.frame_weight * frame + self.velocity_weight * error
        return total, {"onset_loss": onset, "frame_loss": frame, "velocity_loss": error}
