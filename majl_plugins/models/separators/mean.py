"""The average of several separators, as one separator."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from majl_plugins.core.targets import VOCALS
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.sources import as_heard_by, resample_audio, run_sources, source_for
from majl_plugins.plugins.registry import installed


class MeanSeparator(Separator):
    """The mean of several separators' estimates, by their `weights`. Unlike ones err differently.

    It hears as the member with the highest rate does. One that hears a narrower band, or mono,
    counts only in what it hears, and the widest member stands in for it elsewhere.

    It has the `sources` that all members have, or else gives each one's estimate of the `target`.
    """

    def __init__(
        self, members: Sequence[Separator], target: str = VOCALS, weights: Sequence[float] = ()
    ) -> None:
        super().__init__()
        self.members, self.weights = nn.ModuleList(members), list(weights) or [1] * len(members)
        if len(self.weights) != len(members) or not all(0 < w < math.inf for w in self.weights):
            raise ValueError(f"weights must be {len(members)} numbers above 0, not {weights}")
        self._formats = [(member.sample_rate, member.channels) for member in members]
        self.sample_rate, self.channels = max(self._formats)
        self._outputs = [(member, source_for(member, target)) for member in members]
        common = [name for name in members[0].sources if all(name in m.sources for m in members)]
        if len(common) > 1 and len({source for _, source in self._outputs}) == 1:
            self.sources, self.target = tuple(common), self._outputs[0][1]

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target, or all `sources`."""
        stems = self.select(mixture, self.sources)
        return stems if self.sources else stems[:, 0]

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Each member gives only those."""
        song, rate = mixture.reshape(len(mixture), self.channels, -1), self.sample_rate
        estimates = []
        for member, source in self._outputs:
            heard, asked = as_heard_by(member, song, rate), names if self.sources else [source]
            estimates.append(run_sources(member, heard, member.sample_rate, asked).flatten(0, 1))
        widest, weighted = estimates[self._formats.index(max(self._formats))], []
        for (member, _), own, weight in zip(self._outputs, estimates, self.weights, strict=True):
            if (member.sample_rate, member.channels) != (rate, self.channels):
                change = own - as_heard_by(member, widest, rate)
                change = resample_audio(change, member.sample_rate, rate)
                own = widest + nn.functional.pad(change, (0, song.shape[-1] - change.shape[-1]))
            weighted.append(weight * own)
        mean = sum(weighted[1:], weighted[0]) / sum(self.weights)
        return mean.reshape(len(mixture), -1, *mixture.shape[1:])

    def train_only(self, names: Sequence[str]) -> None:
        """Each member hears of it."""
        for member, source in self._outputs:
            member.train_only(names if self.sources else [source])


def mean_of(members: Sequence[Separator], target: str, weights: Sequence[float] = ()) -> Separator:
    """It hears songs in the shortest chunks that a member asks for, and on the side if one does."""
    mean = MeanSeparator(members, target, weights)
    chunkings = [member.own_chunking for member in members if member.own_chunking]
    mean.own_chunking = min(chunkings, key=lambda chunking: chunking.seconds, default=None)
    mean.chunk_seconds = min(member.chunk_seconds for member in members)
    mean.listens_to_mid = any(member.listens_to_mid for member in members)
    return mean


def build_mean(
    members: Sequence[Mapping[str, Any]], target: str = VOCALS, weights: Sequence[float] = ()
) -> Separator:
    """The separator `mean`. Each of its `members` has a `separator` and any `separator_args`."""
    if not members or not all("separator" in member for member in members):
        raise ValueError("members must be a list such as [{separator: unet, separator_args: {}}]")
    named = ((member["separator"], member.get("separator_args", {})) for member in members)
    return mean_of([installed().create("separator", *own) for own in named], target, weights)
