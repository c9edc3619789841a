"""A running average of a model's weights, which stands in for them when it is scored or saved."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_WARM_UP = 9


class WeightAverage:
    """An exponential average of the trained parameters and the normalisation statistics.

    After step n the decay is at most n / (n + 9), so that the starting weights soon fade.
    It holds only tensors, because not every network can be copied.
    """

    def __init__(self, model: nn.Module, decay: float) -> None:
        self._model, self._decay, self._updates = model, decay, 0
        saved = model.state_dict().keys()
        moving: dict[str, Tensor] = {k: v for k, v in model.named_parameters() if v.requires_grad}
        for name, buffer in model.named_buffers():
            # A mask of infinities has no average.
            if name in saved and buffer.is_floating_point() and buffer.isfinite().all():
                moving[name] = buffer
        self._means = {name: tensor.detach().clone() for name, tensor in moving.items()}

    @torch.no_grad()
    def update(self) -> None:
        """After an optimiser step."""
        self._updates += 1
        decay = min(self._decay, self._updates / (self._updates + _WARM_UP))
        if self._means:
            torch._foreach_lerp_(list(self._means.values()), self._live(), 1 - decay)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """The model has the averages during the block, and then the weights that train on."""
        own = [tensor.detach().clone() for tensor in self._live()]
        self._fill(self._means.values())
        yield
        self._fill(own)

    def state_dict(self) -> dict[str, Any]:
        """For the checkpointer."""
        return {"updates": self._updates, "means": self._means}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """For the checkpointer."""
        self._updates = state["updates"]
        for name, mean in self._means.items():
            mean.copy_(state["means"][name])

    def _live(self) -> list[Tensor]:
        tensors = dict(self._model.named_buffers()) | dict(self._model.named_parameters())
        return [tensors[name] for name in self._means]

    def _fill(self, values: Iterable[Tensor]) -> None:
        for tensor, value in zip(self._live(), values, strict=True):
            tensor.detach().copy_(value)
