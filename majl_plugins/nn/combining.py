"""The average of several separators, as one separator."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from majl_plugins.core.targets import VOCALS
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.joint import run_separator, run_sources
from majl_plugins.nn.sources import source_for


class MeanSeparator(Separator):
    """The mean of several separators' estimates. Unlike networks make unlike errors.

    It has the `sources` that all members have, or else gives each one's estimate of the `target`.
    """

    def __init__(self, members: Sequence[Separator], target: str = VOCALS) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.sample_rate = max(member.sample_rate for member in members)
        self.channels = max(member.channels for member in members)
        self._outputs = [(member, source_for(member, target)) for member in members]
        common = [name for name in members[0].sources if all(name in m.sources for m in members)]
        if len(common) > 1 and len({source for _, source in self._outputs}) == 1:
            self.sources, self.target = tuple(common), self._outputs[0][1]

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target, or all `sources`."""
        if self.sources:
            return self.select(mixture, self.sources)
        audio, rate = mixture.reshape(len(mixture), self.channels, -1), self.sample_rate
        estimates = [run_separator(part, audio, rate, source) for part, source in self._outputs]
        return torch.stack(estimates).mean(0).view_as(mixture)

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Each member gives only those."""
        audio, rate = mixture.reshape(len(mixture), self.channels, -1), self.sample_rate
        estimates = [run_sources(part, audio, rate, names) for part, _ in self._outputs]
        return torch.stack(estimates).mean(0)

    def follow_members(self) -> None:
        """Hear songs in the shortest chunks that a member asks for, and on the side if one does."""
        members = [member for member, _ in self._outputs]
        own = [member.own_chunking for member in members if member.own_chunking]
        self.own_chunking = min(own, key=lambda chunking: chunking.seconds, default=None)
        self.chunk_seconds = min(member.chunk_seconds for member in members)
        self.listens_to_mid = any(member.listens_to_mid for member in members)
