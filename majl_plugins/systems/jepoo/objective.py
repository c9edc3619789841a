"""JEPOO's objective, and the ablations of its Table 2."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.errors import unknown_name
from majl_plugins.nn.contracts import Statistics
from majl_plugins.nn.model import Model
from majl_plugins.systems.jepoo.network import TASKS, Jepoo
from majl_plugins.systems.jepoo.pareto import ParetoWeights
from majl_plugins.tasks.notes.examples import NoteExample
from majl_plugins.training.contracts import Objective

_WEIGHTS = ("equal", "pareto", "modulated")


def focal_loss(logits: Tensor, targets: Tensor, positive_weight: float, focus: float) -> Tensor:
    """Eq. 1's term, with its mirror image for negative labels: mean BCE when `focus` is 0."""
    weight = logits.new_tensor(positive_weight)
    losses = functional.binary_cross_entropy_with_logits(
        logits, targets, pos_weight=weight, reduction="none"
    )
    if focus:
        losses = losses * (targets - logits.sigmoid()).abs().clamp_min(1e-12) ** focus
    return losses.mean()


class JepooLoss(Objective):
    """`weights` are `equal`, `pareto` (eq. 1), or `modulated` with regularisation (eq. 4)."""

    model: Jepoo

    def __init__(
        self,
        model: Model,
        weights: str = "modulated",
        focus: float = 0.0,
        positive_weight: float = 5.0,
        pitch_positive_weight: float | None = None,
        interval: int = 10,
        regularisation: float = 0.04,
    ) -> None:
        if not isinstance(model, Jepoo):
            raise ValueError("it trains the network jepoo")
        if weights not in _WEIGHTS:
            raise unknown_name("kind of weights", weights, _WEIGHTS)
        super().__init__(model)
        self.focus = focus
        self.positive = dict.fromkeys(TASKS, positive_weight)
        self.positive["pitch"] = pitch_positive_weight or positive_weight
        self.pareto = None
        if weights != "equal":
            tasks = list(model.stacks)
            self.pareto = ParetoWeights(tasks, weights == "modulated", interval, regularisation)

    def parts(self) -> list[nn.Module]:
        """The network, and the layer that weighs its tasks."""
        return list(self.children())

    def forward(self, batch: NoteExample[Tensor], progress: float) -> tuple[Tensor, Statistics]:
        """Join the losses of all the tasks that the network has."""
        targets = dict(zip(TASKS, batch.rolls[:, :, 0].unbind(2), strict=True))
        losses = {
            f"{task}_loss": focal_loss(logits, targets[task], self.positive[task], self.focus)
            for task, logits in self.model.heads(batch.mixture).items()
        }
        if self.pareto is None:
            return torch.stack(list(losses.values())).sum(), losses
        total, statistics = self.pareto(list(losses.values()), self.model.parameters())
        return total, losses | statistics
