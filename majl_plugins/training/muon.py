"""Muon (Jordan et al. 2024) for weight matrices and convolutions, with AdamW for the rest."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from majl_plugins.nn.devices import has_fast_bf16

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_MOMENTUM = 0.95
_SMALLEST_SIDE = 16
# Matrices share a stack if they agree to within these rows, and these multiplications a product.
# Padding them by so much costs less than starting their operations one by one.
_SPARE_ROWS, _SPARE_WORK = 32, 1 << 22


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
        others = [tensor for tensor in tensors if not _is_matrix(tensor)]
        can_fuse = all(tensor.is_floating_point() and not tensor.is_meta for tensor in others)
        groups = [
            {"params": others, "fused": can_fuse},
            {"params": [tensor for tensor in tensors if _is_matrix(tensor)], "lr": matrix_lr},
        ]
        super().__init__(groups, lr, betas=(0.9, 0.98), weight_decay=weight_decay)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Update every parameter. The matrices' gradients are used up, so AdamW passes them by."""
        group = self.param_groups[1]
        if matrices := [matrix for matrix in group["params"] if matrix.grad is not None]:
            gradients = [matrix.grad for matrix in matrices]
            for matrix in matrices:
                matrix.grad = None
                if not (state := self.state[matrix]):
                    state.update(step=torch.tensor(0.0), momentum=torch.zeros_like(matrix))
            momenta = [self.state[matrix]["momentum"] for matrix in matrices]
            torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
            torch._foreach_lerp_(gradients, momenta, _MOMENTUM)
            stacks, places = self._workspace
            updates = [places[matrix] for matrix in matrices]
            torch._foreach_copy_(updates, gradients)
            for stack, gains in stacks:
                torch.mul(_orthogonalised(stack), gains, out=stack)
            torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
            torch._foreach_add_(matrices, updates, alpha=-group["lr"])
        super().step()

    @cached_property
    def _workspace(self) -> tuple[list[tuple[Tensor, Tensor]], dict[Tensor, Tensor]]:
        """A few stacks (matrices, short side, long side) with their gains, and each one's place.

        The zeros around a smaller matrix change none of its singular values, and stay zeros.
        """
        alike, stacks, places = defaultdict(list), [], {}
        for matrix in self.param_groups[1]["params"]:
            short, long = sorted(_sides(matrix))
            size = (short - 1) // _SPARE_ROWS, short * short * long // _SPARE_WORK
            alike[size, matrix.dtype, matrix.device].append(matrix)
        for same in alike.values():
            sides = list(map(_sides, same))
            stack = same[0].new_zeros(len(same), max(map(min, sides)), max(map(max, sides)))
            gains = torch.tensor([max(1, rows / columns) ** 0.5 for rows, columns in sides])
            stacks.append((stack, gains.to(stack).view(-1, 1, 1)))
            for matrix, slot, (rows, columns) in zip(same, stack, sides, strict=True):
                place = (slot.T if rows > columns else slot)[:rows, :columns]
                places[matrix] = place.view(matrix.shape)
        return stacks, places


def _orthogonalised(wide: Tensor) -> Tensor:
    """Bring every singular value of (matrices, rows, columns) near 1, keeping the vectors."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    found = wide / (torch.linalg.vector_norm(wide, dim=(1, 2), keepdim=True) + 1e-12)
    if has_fast_bf16(found.device):
        found = found.bfloat16()
    for _ in range(_ITERATIONS):
        gram = torch.bmm(found, found.mT)
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        found = torch.baddbmm(found, polynomial, found, beta=linear)
    return found


def _sides(tensor: Tensor) -> tuple[int, int]:
    return len(tensor), tensor.numel() // len(tensor)


def _is_matrix(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and min(_sides(tensor)) >= _SMALLEST_SIDE
