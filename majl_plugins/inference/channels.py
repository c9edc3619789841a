"""Between a song's channels and a model's: what the model hears, and where its stems go."""

from itertools import cycle

import numpy as np

from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.surround import Spreader, stereo_mix
from majl_plugins.inference.upmix import Upmixer
from majl_plugins.io.audio_reader import downmix
from majl_plugins.io.channel_layout import Layout

_AUDIBLE_HZ = 20000


class ChannelMap:
    """A model with as many channels as the song hears each one, and any other hears their mean."""

    def __init__(self, model: ModelInfo, rate: int, channels: int, stems: int) -> None:
        self._heard = model.audio_format.channels
        self._direct = self._heard == channels
        band_hz = model.band_hz if model.band_hz < _AUDIBLE_HZ else rate / 2
        widths = [1] * channels * stems if self._direct else [channels] * stems
        self._upmixers = [Upmixer(rate, width, band_hz) for width in widths] if stems else []

    @property
    def channels_in(self) -> int:
        """The columns that `reduce` gives."""
        return self._heard if self._direct and self._heard else 1

    @property
    def channels_out(self) -> int:
        """The columns that `select` gives."""
        return max(len(self._upmixers), 1)

    def reduce(self, block: Floats) -> Floats:
        """From the song's (samples, channels) to the columns that have to be resampled."""
        return block if self._direct else downmix(block)[:, None]

    def expand(self, block: Floats) -> Floats:
        """From those columns to the model's input."""
        return np.broadcast_to(block, (len(block), self._heard)) if self._heard else block[:, 0]

    def select(self, output: Floats) -> Floats:
        """From the model's output to the columns that have to be resampled back."""
        if self._heard and not self._direct:
            output = downmix(output.reshape(-1, self._heard)).reshape(len(output), -1)
        return output.reshape(len(output), -1)[:, : self.channels_out]

    def restore(self, mixture: Floats, sources: Floats, is_last: bool) -> list[Floats]:
        """From those columns at the song's rate to as much of each stem as is ready."""
        inputs = cycle(mixture.T[:, :, None] if self._direct else [mixture])
        stems = [
            upmixer.process(heard, source, is_last)
            for upmixer, heard, source in zip(self._upmixers, inputs, sources.T, strict=False)
        ]
        if not self._direct:
            return stems
        width = mixture.shape[1]
        return [np.concatenate(stems[i : i + width], 1) for i in range(0, len(stems), width)]


class SurroundMap(ChannelMap):
    """The model hears a stereo mix of the song."""

    def __init__(self, model: ModelInfo, rate: int, layout: Layout, stems: int) -> None:
        super().__init__(model, rate, 2, stems)
        self._gains = stereo_mix(layout)
        self._spreader = Spreader(rate, self._gains, stems)

    def reduce(self, block: Floats) -> Floats:
        """As for the stereo mix."""
        return super().reduce(block @ self._gains)

    def restore(self, mixture: Floats, sources: Floats, is_last: bool) -> list[Floats]:
        """The stereo mix's stems, spread over the song's channels."""
        stems = super().restore(mixture @ self._gains, sources, is_last)
        return self._spreader.process(mixture, stems, is_last) if stems else []


def channel_map(model: ModelInfo, rate: int, layout: Layout, stems: int) -> ChannelMap:
    """The one that suits the song and the model."""
    if len(layout) > 2 and len(layout) != model.audio_format.channels:
        return SurroundMap(model, rate, layout, stems)
    return ChannelMap(model, rate, len(layout), stems)
