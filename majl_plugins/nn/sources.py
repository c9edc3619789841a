"""Choosing among the sources of a separator that gives several."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import OTHER
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS, is_voice
from majl_plugins.nn.contracts import Separator

RESTS = (OTHER, ACCOMPANIMENT, "instrumental", "instrument")


def source_for(separator: Separator, target: str) -> str:
    """The source that serves as that target. A separator with one output gives any target."""
    if len(separator.sources) < 2:
        return next(iter(separator.sources), target)
    spellings = {name.casefold(): name for name in separator.sources}
    for name in (separator.target, target, VOCALS if is_voice(target) else None):
        if name and name.casefold() in spellings:
            return spellings[name.casefold()]
    raise MajlError(
        f"The separator {type(separator).__name__} gives {', '.join(separator.sources)}, and no "
        f"'{target}'. In a recipe, choose among them with `targets`. With --separator, choose "
        f"one with --separator-args '{{target: {separator.sources[0]}}}'."
    )


class AllStems(Separator):
    """A separator's `target`, its other instruments, and as `other` all that those leave.

    The `untrained` sources are part of `other`.
    """

    def __init__(self, whole: Separator, target: str, untrained: Collection[str] = ()) -> None:
        super().__init__()
        self.whole, own = whole, source_for(whole, target)
        left_out = (own, target, *untrained, *RESTS, *([VOCALS] if is_voice(target) else []))
        others = () if target == OTHER else whole.sources
        self.instruments = [name for name in others if name not in left_out]
        self.sources = (target, *self.instruments, OTHER)
        self._outputs = dict(zip(self.sources, [own, *self.instruments], strict=False))
        self.sample_rate, self.channels = whole.sample_rate, whole.channels
        self.own_chunking, self.chunk_seconds = whole.own_chunking, whole.chunk_seconds
        self.supports_bf16, self.listens_to_mid = whole.supports_bf16, whole.listens_to_mid

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Only `other` needs all sources."""
        needed = list(self._outputs) if OTHER in names else names
        found = self.whole.select(mixture, [self._outputs[name] for name in needed]).float()
        found = nn.functional.pad(found, (0, mixture.shape[-1] - found.shape[-1]))
        stems = found.reshape(len(mixture), -1, *mixture.shape[1:])
        named = {OTHER: mixture - stems.sum(1)} | dict(zip(needed, stems.unbind(1), strict=True))
        return torch.stack([named[name] for name in names], 1)
