"""The average of several separators, as one separator."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from majl_plugins.core.targets import VOCALS
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.joint import run_sources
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
        stems = self.select(mixture, self.sources)
        return stems if self.sources else stems.view_as(mixture)

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Each member gives only those."""
        audio = mixture.reshape(len(mixture), self.channels, -1)
        estimates = [
            run_sources(member, audio, self.sample_rate, names if self.sources else [source])
            for member, source in self._outputs
        ]
        return torch.stack(estimates).mean(0)
