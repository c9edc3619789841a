"""Running a network twice in a step, under the same conditions."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


class RandomState:
    """The random generators of the CPU and of `device`, as they are now."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._backend = device, getattr(torch, device.type, None)
        self._of_cpu = torch.get_rng_state()
        read = getattr(self._backend, "get_rng_state", None)
        self._of_device = read(device) if read else None

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """The block draws the numbers that followed this state. Later draws are not affected."""
        present = RandomState(self._device)
        self._restore()
        try:
            yield
        finally:
            present._restore()

    def _restore(self) -> None:
        torch.set_rng_state(self._of_cpu)
        if self._backend is not None and self._of_device is not None:
            self._backend.set_rng_state(self._of_device, self._device)


@contextmanager
def spare_buffers(network: nn.Module) -> Iterator[None]:
    """The block works on copies: writing old values back would spoil a pending backward pass."""
    originals = [
        (module, name, buffer)
        for module in network.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]
    try:
        for module, name, buffer in originals:
            setattr(module, name, buffer.clone())
        yield
    finally:
        for module, name, buffer in originals:
            setattr(module, name, buffer)
