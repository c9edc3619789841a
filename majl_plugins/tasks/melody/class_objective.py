"""The base of objectives for estimators that classify pitch straight from the mixture."""

import torch
from torch import Tensor

from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.model import Model
from majl_plugins.nn.pitch_classes import PitchClassifier, class_targets
from majl_plugins.tasks.melody.examples import Example
from majl_plugins.training.contracts import Objective


class ClassObjective(Objective):
    """Adds up the `terms` of a subclass, on labels that are blurred by `blur_cents`."""

    model: JointModel

    def __init__(self, model: Model, blur_cents: float) -> None:
        if not isinstance(getattr(model, "estimator", None), PitchClassifier) or model.stems:
            raise ValueError(
                "it needs `separator: none`, and the estimator jdc, cnn_raw, melody_fusion or "
                "spectrum_branch"
            )
        super().__init__(model)
        self.blur_cents = blur_cents

    def forward(self, batch: Example[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Frames without a label, or with one off the grid, add nothing."""
        model, samples = self.model, batch.mixture.shape[-1]
        assert isinstance(model.estimator, PitchClassifier)
        own = model.estimator.heads(model.for_estimator(batch.mixture))
        heads = {name: model.from_estimator(scores, samples) for name, scores in own.items()}
        known = batch.pitch_confidence * model.grid.covers(batch.hz)
        terms = self.terms(heads, class_targets(model.grid, batch.hz, self.blur_cents))
        means = {name: (term * known).mean() for name, term in terms.items()}
        return torch.stack(list(means.values())).sum(), means

    def terms(self, heads: dict[str, Tensor], targets: Tensor) -> dict[str, Tensor]:
        """The weighted losses (batch, frames) that are added up."""
        raise NotImplementedError
