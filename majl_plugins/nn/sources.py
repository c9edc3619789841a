"""A separator's sources: choosing them, getting them at any rate, and making others of them."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import OTHER
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS, is_voice
from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.devices import without_autocast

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


def run_sources(separator: Separator, mixture: Tensor, rate: int, names: Sequence[str]) -> Tensor:
    """From (batch, ..., samples) at `rate` to (batch, sources, ..., samples).

    The separator runs once, in its own format.
    """
    song, channels = mixture.unsqueeze(1) if mixture.ndim == 2 else mixture, separator.channels
    is_alike = song.shape[1] == channels
    audio = song if is_alike else song.mean(1, keepdim=True)
    audio = resample_audio(audio, rate, separator.sample_rate)
    audio = audio.squeeze(1) if channels == 1 else audio.expand(-1, channels, -1).contiguous()
    rows = separator.select(audio, names).float().reshape(len(song) * len(names), channels, -1)
    rows = rows if is_alike else rows.mean(1, keepdim=True)
    rows = resample_audio(rows, separator.sample_rate, rate)
    rows = nn.functional.pad(rows, (0, song.shape[-1] - rows.shape[-1]))
    return rows.expand(-1, *song.shape[1:]).reshape(-1, len(names), *mixture.shape[1:])


def resample_audio(audio: Tensor, source_rate: int, rate: int) -> Tensor:
    """Differentiably, and in float32."""
    if source_rate == rate:
        return audio
    from torchaudio.functional import resample

    with without_autocast(audio.device):
        return resample(audio.float(), source_rate, rate, lowpass_filter_width=32)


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
        return stems if self.sources else stems[:, 0]

    def select(self, mixture: Tensor, names: Sequence[str]) -> Tensor:
        """Each member gives only those."""
        estimates = [
            run_sources(member, mixture, self.sample_rate, names if self.sources else [source])
            for member, source in self._outputs
        ]
        return torch.stack(estimates).mean(0)
