"""Muon (Jordan et al. 2024) for weight matrices and convolutions, with AdamW for the rest."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from majl_plugins.nn.devices import has_fast_bf16

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_MOMENTUM = 0.95
_SMALLEST_SIDE = 16


class Muon(torch.optim.AdamW):
    """Steps each matrix along its orthogonalised momentum, at `matrix_lr`.

    PyTorch's own Muon takes neither convolutions nor biases, so it cannot train a whole model.

    Args:
        params: All the tensors to train. Those too small to count as matrices get AdamW's steps.
        lr: AdamW's learning rate.
        matrix_lr: The learning rate of the matrices and convolutions.
        weight_decay: Decoupled, as in AdamW, and the same for both.

    Example:
        >>> layer = torch.nn.Linear(32, 32)
        >>> [group["lr"] for group in Muon(layer.parameters(), matrix_lr=0.02).param_groups]
        [0.004, 0.02]
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 0.004,
        matrix_lr: float = 0.01,
        weight_decay: float = 0.01,
    ) -> None:
        tensors = list(params)
        groups: list[dict[str, Any]] = [
            {"params": [tensor for tensor in tensors if not _is_matrix(tensor)]},
            {"params": [tensor for tensor in tensors if _is_matrix(tensor)], "lr": matrix_lr},
        ]
        super().__init__(groups, lr, betas=(0.9, 0.98), weight_decay=weight_decay, foreach=True)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Update every parameter. The matrices' gradients are used up, so AdamW passes them by."""
        group = self.param_groups[1]
        for matrix in group["params"]:
            if matrix.grad is None:
                continue
            state = self.state[matrix]
            if not state:
                state.update(step=torch.tensor(0.0), momentum=torch.zeros_like(matrix))
            state["momentum"].lerp_(matrix.grad, 1 - _MOMENTUM)
            update = orthogonalise(matrix.grad.lerp(state["momentum"], _MOMENTUM).flatten(1))
            tallness = max(1, update.shape[0] / update.shape[1]) ** 0.5
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.add_(update.reshape(matrix.shape), alpha=-group["lr"] * tallness)
            matrix.grad = None
        super().step()


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring every singular value near 1, keeping the singular vectors."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    if has_fast_bf16(matrix.device):
        matrix = matrix.bfloat16()
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    return matrix


def _is_matrix(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and min(len(tensor), tensor[0].numel()) >= _SMALLEST_SIDE
