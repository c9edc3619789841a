"""A pretrained separator's further stems as targets, each with our estimator for its pitch."""

from collections import deque
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from majl_plugins.core.model_info import MelodyInfo
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.exported import shipped_name
from majl_plugins.inference.passes import MOST_PASSES
from majl_plugins.models.model_file import load_cascade
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.joint import JointModel, NoPitch
from majl_plugins.nn.placement import device_of

# The targets take turns, so none is more than a few chunks ahead of another.
_REMEMBERED = 3 * MOST_PASSES


class _OneStem(Separator):
    """Takes one stem of a separator's run. Those that share `runs` repeat none."""

    def __init__(self, whole: Separator, index: int, runs: deque[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.whole, self._index, self._runs = whole, index, runs
        self.sample_rate, self.channels = whole.sample_rate, whole.channels
        self.own_chunking = whole.own_chunking or Chunking(*whole.chunk_seconds)
        self.supports_bf16, self.listens_to_mid = whole.supports_bf16, whole.listens_to_mid

    def forward(self, mixture: Tensor) -> Tensor:
        """The last further stem is what the others leave."""
        sources = next((out for heard, out in self._runs if torch.equal(heard, mixture)), None)
        if sources is None:
            sources = self.whole.all_sources(mixture)
            self._runs.append((mixture, sources))
        if self._index == sources.shape[1]:
            return mixture - sources.sum(1)
        return sources[:, self._index]


def sharing_a_separator(model: MelodyInfo, further: Sequence[str]) -> dict[str, MelodyInfo]:
    """A model for the cascade's own target, and one for each of those `further` stems."""
    pair, runs = cast(JointModel, model), deque[tuple[Tensor, Tensor]](maxlen=_REMEMBERED)
    members: dict[str, MelodyInfo] = {}
    for name in (pair.target, *further):
        ours = pair if name == pair.target else None
        if ours is None and (shipped := shipped_name(name)):
            ours = load_cascade(shipped, "--stems")
        clock = (ours or pair).sample_rate, (ours or pair).hop
        stem = _OneStem(pair.separator, pair.all_stems.index(name), runs)
        member = JointModel(stem, ours.estimator if ours else NoPitch(*clock), *clock)
        member.target, member.needs_whole_hop, member.swapped = name, False, pair.swapped
        member.eval_precision = pair.eval_precision
        member.trained_on = pair.trained_on | (ours or pair).trained_on
        if ours:
            member.note_network, member.note_rules = ours.note_network, ours.note_rules
        members[name] = member.to(device_of(pair)).eval()
    return members
