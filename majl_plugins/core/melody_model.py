"""A model of one source and its pitch."""

from torch import Tensor

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model import Model, Prediction

VOICE_STEMS = ("vocals", "accompaniment")


class MelodyModel(Model):
    """Predicts the target's waveform, pitch logits on `grid`, or both.

    An `oracle` is an upper bound for experiments: in tests it is handed the true `target` or the
    true `pitch`.
    """

    grid: PitchGrid
    gives_pitch: bool = True
    oracle: str | None = None

    @property
    def stems(self) -> tuple[str, ...]:
        """The target, and the rest."""
        return VOICE_STEMS

    def predict_from_target(self, target: Tensor) -> Prediction:
        """The pitch of a source that is already clean, scaled as its mixture would be."""
        return Prediction(target, self.predict(target).logits)

    def predict_from_pitch(self, mixture: Tensor, hz: Tensor) -> Prediction:
        """For the `pitch` oracle: separate with the help of true labels (batch, frames)."""
        raise NotImplementedError
