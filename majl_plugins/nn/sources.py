"""A separator's sources: choosing them, and getting them at any rate."""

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
    audio = as_heard_by(separator, song, rate)
    audio = audio.squeeze(1) if channels == 1 else audio.expand(-1, channels, -1).contiguous()
    rows = separator.select(audio, names).float().reshape(len(song) * len(names), channels, -1)
    rows = rows if song.shape[1] == channels else rows.mean(1, keepdim=True)
    rows = resample_audio(rows, separator.sample_rate, rate)
    rows = nn.functional.pad(rows, (0, song.shape[-1] - rows.shape[-1]))
    return rows.expand(-1, *song.shape[1:]).reshape(-1, len(names), *mixture.shape[1:])


def as_heard_by(separator: Separator, audio: Tensor, rate: int) -> Tensor:
    """(batch, channels, samples) at the separator's rate, and mono unless it has that many."""
    audio = audio if audio.shape[1] == separator.channels else audio.mean(1, keepdim=True)
    return resample_audio(audio, rate, separator.sample_rate)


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
