"""What adapters share: naming their outputs, and fitting outputs whose gain is free."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from majl_plugins.core.targets import VOCALS
from majl_plugins.nn.contracts import Separator

# Names come from a checkpoint, and become those of files.
_PLAIN_NAME = re.compile(r"\w[\w -]{0,39}")

# As a default, this is not written into model files, so those of earlier releases stay the same.
UNSTATED: Any = object()
# A fitted gain may be this many times the one at which the best-passed probe keeps its level.
_MOST_GAIN = 2.0


def plain_names(sources: Sequence[str]) -> tuple[str, ...]:
    """In lower case, and fit to name files."""
    names = tuple(str(source).lower() for source in sources)
    is_distinct = len(set(names)) == len(names) and not isinstance(sources, str)
    if not (is_distinct and all(map(_PLAIN_NAME.fullmatch, names))):
        raise ValueError(f"the sources need a list of plain and distinct names, not {sources}")
    return names


class SourceSeparator(Separator):
    """Gives all its `sources`. A model with one target takes the `target` among them."""

    def __init__(self, sources: Sequence[str], target: str) -> None:
        super().__init__()
        self.sources, target = plain_names(sources), target.lower()
        if target not in (*self.sources, VOCALS):
            raise ValueError(f"the target '{target}' is not among its sources {list(self.sources)}")
        self.target = target if target in self.sources else None

    def with_channels(self, mixture: Tensor) -> Tensor:
        """(batch, channels, samples), also for a mono network."""
        return mixture.reshape(len(mixture), self.channels, -1)


class FreeGainSeparator(Separator):
    """A mono network that may have learned with SI-SNR, a loss that leaves gain and sign open.

    It gives the outputs that `sources` names, or without names output number `source`. With
    `fit_gain`, each is scaled to explain as much of the mixture as it can. That alone would turn
    the leakage in a pause into the whole mixture, so the gain has a limit.
    """

    def __init__(
        self, outputs: int, sources: Sequence[str], source: int, rate: int | None, fit_gain: bool
    ) -> None:
        super().__init__()
        if rate is None:
            raise ValueError(
                "its checkpoint states no sample rate. Give the one that it was trained at in "
                "separator_args, as in --separator-args '{sample_rate: 8000}'"
            )
        if not 0 <= source < outputs or len(sources) not in (0, outputs):
            raise ValueError(
                f"it has {outputs} output(s): source counts them from 0, and sources names each"
            )
        self.sources, self.sample_rate = plain_names(sources), int(rate)
        self.kept = slice(None) if sources else slice(source, source + 1)
        self.gain_limit = nn.Buffer(torch.tensor(torch.inf)) if fit_gain is True else None

    def unscaled(self, mixture: Tensor) -> Tensor:
        """The network's own `kept` outputs, (batch, outputs, samples)."""
        raise NotImplementedError

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target, or all `sources`."""
        outputs = self.unscaled(mixture)
        if self.gain_limit is not None:
            outputs = outputs.float()
            energy = outputs.square().sum(-1, keepdim=True).clamp_min(1e-20)
            gain = (mixture.unsqueeze(1) * outputs).sum(-1, keepdim=True) / energy
            outputs = outputs * torch.minimum(gain, self.gain_limit).maximum(-self.gain_limit)
        return outputs.unsqueeze(2) if self.sources else outputs[:, 0]

    @torch.no_grad()
    def grown(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A checkpoint's weights, with the limit of the gain that they show on a few probes."""
        if self.gain_limit is None:
            return {key: value for key, value in state.items() if key != "gain_limit"}
        if "gain_limit" in state:
            return dict(state)
        self.load_state_dict({**state, "gain_limit": self.gain_limit})
        was_training = self.training
        loudest = self.eval().unscaled(_probes(self.sample_rate)).std(-1).max()
        self.train(was_training)
        return {**state, "gain_limit": _MOST_GAIN / loudest.clamp_min(1e-12)}


def _probes(rate: int) -> Tensor:
    """Half a second each of a low voice, a high voice and noise, at a level of 1."""
    times = torch.arange(rate // 2) / rate
    hz = torch.tensor([[140.0], [280.0]]) * (1 + 0.03 * (2 * torch.pi * 5.5 * times).sin())
    phase = 2 * torch.pi * hz.cumsum(-1) / rate
    voices = torch.stack([(number * phase).sin() / number for number in range(1, 11)]).sum(0)
    noise = torch.randn(1, len(times), generator=torch.Generator().manual_seed(0))
    probes = torch.cat([voices, noise])
    return probes / probes.std(-1, keepdim=True)
