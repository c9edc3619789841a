"""The objective of JDC and CNN-Raw."""

import torch
from torch import Tensor

from majl_plugins.nn.model import Model
from majl_plugins.tasks.melody.class_objective import ClassObjective


class ClassLoss(ClassObjective):
    """Cross-entropy on blurred labels, and on voicing where there is a head for it (JDC)."""

    def __init__(self, model: Model, blur_cents: float = 25.0, voicing_weight: float = 0.5) -> None:
        super().__init__(model, blur_cents)
        self.voicing_weight = voicing_weight

    def terms(self, heads: dict[str, Tensor], targets: Tensor) -> dict[str, Tensor]:
        """Each frame's `pitch_loss`, and its `voicing_loss` if the network has that head."""
        terms = {"pitch_loss": -(targets * heads["pitch"].log_softmax(-1)).sum(-1)}
        if "voicing" in heads:
            voicing = torch.cat([targets[..., :1], 1 - targets[..., :1]], -1)
            loss = -(voicing * heads["voicing"].log_softmax(-1)).sum(-1)
            terms["voicing_loss"] = self.voicing_weight * loss
        return terms
