"""Muon (Jordan et al. 2024) for weight matrices and convolutions, with AdamW for the rest."""

from collections import defaultdict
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
        if matrices := [matrix for matrix in group["params"] if matrix.grad is not None]:
            self._step_matrices(matrices, group["lr"], group["weight_decay"])
        super().step()

    def _step_matrices(self, matrices: list[Any], rate: float, weight_decay: float) -> None:
        alike = defaultdict(list)
        for matrix in matrices:
            alike[len(matrix), matrix.numel() // len(matrix)].append(matrix)
            if not (state := self.state[matrix]):
                state.update(step=torch.tensor(0.0), momentum=torch.zeros_like(matrix))
        gradients = [matrix.grad for matrix in matrices]
        momenta = [self.state[matrix]["momentum"] for matrix in matrices]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        torch._foreach_lerp_(gradients, momenta, _MOMENTUM)
        torch._foreach_mul_(matrices, 1 - rate * weight_decay)
        for (rows, columns), same in alike.items():
            found = orthogonalise(torch.stack([matrix.grad.flatten(1) for matrix in same]))
            updates = [own.reshape(matrix.shape) for own, matrix in zip(found, same, strict=True)]
            torch._foreach_add_(same, updates, alpha=-rate * max(1, rows / columns) ** 0.5)
        for matrix in matrices:
            matrix.grad = None


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring every singular value of (matrices, rows, columns) near 1, keeping the vectors."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    linear, cubic, quintic = _NEWTON_SCHULZ
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    found = matrices / (norms + 1e-12)
    if has_fast_bf16(found.device):
        found = found.bfloat16()
    for _ in range(_ITERATIONS):
        gram = torch.bmm(found, found.mT)
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        found = torch.baddbmm(found, polynomial, found, beta=linear)
    return found.to(matrices.dtype)


def _is_matrix(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and min(len(tensor), tensor.numel() // len(tensor)) >= _SMALLEST_SIDE
