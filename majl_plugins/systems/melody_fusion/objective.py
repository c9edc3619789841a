"""Self-consistency training: each branch learns from the labels, and from the fused output."""

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.nn.model import Model
from majl_plugins.tasks.melody.class_objective import ClassObjective

_BRANCHES = ("spectrum", "pretrained")


class SelfConsistency(ClassObjective):
    """Jing et al. 2025, eq. 16 to 20. `branch_labels` and `soft_labels` are Table 4's switches."""

    def __init__(
        self,
        model: Model,
        branch_labels: bool = True,
        soft_labels: bool = True,
        label_weight: float = 1.0,
        soft_weight: float = 1.0,
        temperature: float = 3.0,
        blur_cents: float = 0.0,
    ) -> None:
        super().__init__(model, blur_cents)
        self.branch_labels, self.soft_labels = branch_labels, soft_labels
        self.label_weight, self.soft_weight = label_weight, soft_weight
        self.temperature = temperature

    def terms(self, heads: dict[str, Tensor], targets: Tensor) -> dict[str, Tensor]:
        """Each frame's `pitch_loss`, and each branch's losses if the network has two."""
        terms = {"pitch_loss": self.label_weight * softmax_bce(heads["pitch"], targets)}
        for name in (branch for branch in _BRANCHES if branch in heads):
            if self.branch_labels:
                terms[f"{name}_loss"] = self.label_weight * softmax_bce(heads[name], targets)
            if self.soft_labels:
                divergence = soft_divergence(heads[name], heads["pitch"], self.temperature)
                terms[f"{name}_divergence"] = self.soft_weight * divergence
        return terms


def softmax_bce(scores: Tensor, targets: Tensor) -> Tensor:
    """Eq. 14 and 16: binary cross-entropy on the softmax, summed over the classes."""
    logarithm = scores.log_softmax(-1)
    complement = torch.log(-torch.expm1(logarithm.clamp_max(-1e-6)))
    return -(targets * logarithm + (1 - targets) * complement).sum(-1)


def soft_divergence(student: Tensor, teacher: Tensor, temperature: float) -> Tensor:
    """Eq. 15 and 17: KL(teacher || student) of softened scores. The teacher gets no gradient."""
    softened = [(scores / temperature).log_softmax(-1) for scores in (student, teacher.detach())]
    return functional.kl_div(softened[0], softened[1], reduction="none", log_target=True).sum(-1)
