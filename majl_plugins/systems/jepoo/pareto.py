"""Pareto task weights, and JEPOO's modulation and regularisation of them (its eq. 2 to 4)."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting
from majl_plugins.nn.devices import computes_in_fp16, without_autocast

# Unscaled gradients would round to zero in float16. The solution is the same at any scale.
_FP16_SCALE = 2.0**12


def min_norm_weights(gram: Tensor) -> Tensor:
    """The convex combination of gradients with the least norm, from their inner products.

    For u >= 0, |Gu|^2 + (1 - sum u)^2 is least along that combination, so non-negative least
    squares finds it exactly.
    """
    values, vectors = np.linalg.eigh((gram / gram.diagonal().max()).cpu().double().numpy())
    system = np.vstack([np.sqrt(values.clip(0))[:, None] * vectors.T, np.ones(len(values))])
    solution = nnls(system, np.eye(len(system))[-1])[0]
    return torch.from_numpy(solution / solution.sum()).to(gram.dtype).to(gram.device)


class ParetoWeights(nn.Module):
    """Joins task losses with weights that add up to their number, solved every `interval` batches.

    With `modulated`, a trained layer maps the solution to the weights, and `regularisation` draws
    them towards 1.
    """

    def __init__(
        self, tasks: Sequence[str], modulated: bool, interval: int, regularisation: float
    ) -> None:
        super().__init__()
        if interval < 1:
            raise ValueError("interval must be 1 or more")
        self.tasks, self.interval, self.regularisation = tasks, interval, regularisation
        self.solution = nn.Buffer(torch.ones(len(tasks)))
        self.batches = nn.Buffer(torch.zeros((), dtype=torch.long))
        self.layer = nn.Linear(len(tasks), len(tasks)) if modulated else None
        if self.layer is not None:
            nn.init.eye_(self.layer.weight)
            nn.init.zeros_(self.layer.bias)

    def forward(
        self, losses: Sequence[Tensor], parameters: Iterable[Tensor]
    ) -> tuple[Tensor, Statistics]:
        """Join `losses`, each of which is one number that depends on some of `parameters`."""
        self.batches.add_(1)
        scale = _FP16_SCALE if computes_in_fp16(self.solution.device) else 1
        with without_autocast(self.solution.device):
            if self.batches % self.interval == 0:
                trained = [tensor for tensor in parameters if tensor.requires_grad]
                self._solve([scale * loss for loss in losses], trained)
            weights, penalty = self.solution.clone(), self.solution.new_zeros(())
            if self.layer is not None:
                weights = len(losses) * self.layer(weights).softmax(0)
                penalty = self.regularisation * (weights - 1).square().sum()
        statistics = {f"{task}_weight": w for task, w in zip(self.tasks, weights, strict=True)}
        return (weights * torch.stack(list(losses))).sum() + penalty, statistics

    def _solve(self, losses: Sequence[Tensor], parameters: list[Tensor]) -> None:
        gradients = torch.stack([_flat_gradient(loss, parameters) for loss in losses])
        gram = gradients @ gradients.T
        # A task with no gradient, as in a batch without its labels, would take all the weight.
        if gram.isfinite().all() and (gram.diagonal() > 0).all():
            self.solution.copy_(len(losses) * min_norm_weights(gram))


def _flat_gradient(loss: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The gradient as one vector, leaving the graph and the parameters' `grad` as they are."""
    if not loss.requires_grad:
        return loss.new_zeros(sum(tensor.numel() for tensor in parameters))
    parts = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


class ParetoModulated(Weighting):
    """JEPOO's loss for MAJL's two tasks."""

    def __init__(self, grid: PitchGrid, interval: int = 10, regularisation: float = 0.04) -> None:
        super().__init__(grid)
        self.weights = ParetoWeights(("separation", "pitch"), True, interval, regularisation)

    def forward(self, step: TrainingStep) -> tuple[Tensor, Statistics]:
        """One weight for each task, alike for all frames."""
        losses = step.separation_loss.mean(), step.pitch_loss.mean()
        return self.weights(losses, step.parameters)
