"""Activation checkpointing: less memory for a second forward pass, with the same results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


class Recomputable(nn.Module):
    """A block whose inner activations the key `recompute_activations` drops until they are due."""

    recomputes = False

    def recomputed(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """`function(x)`, which must draw no random numbers: MPS could not draw them again."""
        if not (self.recomputes and torch.is_grad_enabled()):
            return function(x)
        passes = count()

        def run(x: Tensor) -> Tensor:
            with self._keeping_buffers() if next(passes) else nullcontext():
                return function(x)

        return checkpoint(run, x, use_reentrant=False, preserve_rng_state=False)

    @contextmanager
    def _keeping_buffers(self) -> Iterator[None]:
        """Batch normalisation must not count the batch twice."""
        kept = [buffer.clone() for buffer in self.buffers()]
        try:
            yield
        finally:
            for buffer, value in zip(self.buffers(), kept, strict=True):
                buffer.copy_(value)


def recomputable_parts(network: nn.Module) -> list[Recomputable]:
    """All such blocks in a network."""
    return [part for part in network.modules() if isinstance(part, Recomputable)]
