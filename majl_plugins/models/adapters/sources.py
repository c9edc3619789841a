"""What adapters share: choosing among named outputs, and fitting an output whose gain is free."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from majl_plugins.nn.contracts import Separator

REST = ("other", "instrumental", "instrument", "accompaniment")
# Names come from a checkpoint, and become those of files.
_PLAIN_NAME = re.compile(r"\w[\w -]{0,39}")

# As a default, this is not written into model files, so those of earlier releases stay the same.
UNSTATED: Any = object()
# A fitted gain may be this many times the one at which the best-passed probe keeps its level.
_MOST_GAIN = 2.0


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
            raise ValueError(
                f"its sources are {names}. Choose one with --separator-args "
                f"'{{target: {names[0]}}}', or in a recipe with separator_args"
            )
        self.target = target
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


class FreeGainSeparator(Separator):
    """A network that may have learned with SI-SNR, a loss that leaves gain and sign open.

    With `fit_gain`, the output is scaled to explain as much of the mixture as it can. That alone
    would turn the leakage in a pause into the whole mixture, so the gain has a limit.
    """

    gain_limit: Tensor | None

    def __init__(self, fit_gain: bool) -> None:
        super().__init__()
        self.register_buffer("gain_limit", torch.tensor(torch.inf) if fit_gain is True else None)

    def unscaled(self, mixture: Tensor) -> Tensor:
        """The network's own output (batch, samples) for the target."""
        raise NotImplementedError

    def forward(self, mixture: Tensor) -> Tensor:
        """Estimate the target."""
        target = self.unscaled(mixture)
        if self.gain_limit is None:
            return target
        target = target.float()
        energy = target.square().sum(-1, keepdim=True).clamp_min(1e-20)
        gain = (mixture * target).sum(-1, keepdim=True) / energy
        return target * torch.minimum(gain, self.gain_limit).maximum(-self.gain_limit)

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
