"""A model of one source and its pitch."""

from torch import Tensor, nn

from majl_plugins.core.melody_info import MelodyInfo
from majl_plugins.core.model import Model, Prediction


class MelodyModel(MelodyInfo, Model):
    """One that PyTorch computes. `MelodyInfo` describes its attributes."""

    def __init__(self) -> None:
        super().__init__()
        self.note_network: nn.Module | None = None

    def predict_from_target(self, target: Tensor) -> Prediction:
        """The pitch of a source that is already clean, scaled as its mixture would be."""
        return Prediction(target, self.predict(target).logits)

    def predict_from_pitch(self, mixture: Tensor, hz: Tensor) -> Prediction:
        """For the `pitch` oracle: separate with the help of true labels (batch, frames)."""
        raise NotImplementedError
