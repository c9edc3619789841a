"""What the adapters of networks with several named outputs share."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from majl_plugins.nn.contracts import Separator

REST = ("other", "instrumental", "instrument", "accompaniment")
# Names come from a checkpoint, and become those of files.
_PLAIN_NAME = re.compile(r"\w[\w -]{0,39}")


class SourceSeparator(Separator):
    """Keeps the `target` among `sources`, whatever their case.

    The last further stem, `other`, is all that the rest leave of the mixture.
    """

    def __init__(self, sources: Sequence[str], target: str) -> None:
        super().__init__()
        names, target = [str(source).lower() for source in sources], target.lower()
        if not all(map(_PLAIN_NAME.fullmatch, names)) or len(set(names)) < len(names):
            raise ValueError(f"the sources need plain and distinct names, not {names}")
        if target not in names:
            raise ValueError(f"its sources are {names}: give one as the argument `target`")
        named = [name for name in names if name not in (target, "vocals", *REST)]
        self.further_stems = (*named, "other") if named else ()
        self._kept = [names.index(name) for name in (target, *named)]

    def estimate_sources(self, audio: Tensor) -> Tensor:
        """(batch, channels, samples) to (batch, sources, channels, samples)."""
        raise NotImplementedError

    def all_sources(self, mixture: Tensor) -> Tensor:
        """The target and the named instruments."""
        audio = mixture.reshape(len(mixture), self.channels, -1)
        estimates = self.estimate_sources(audio)
        sources = torch.stack([estimates[:, index] for index in self._kept], 1)
        return sources if self.channels > 1 else sources.squeeze(2)

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target."""
        return self.all_sources(mixture)[:, 0]
