"""Between a song's channels and a model's: what the model hears, and where its stems go."""

from itertools import cycle
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.audio.channels import STEREO, Layout, mixing_matrix
from majl_plugins.audio.reader import downmix
from majl_plugins.core.arrays import Floats, windowed_fft
from majl_plugins.core.model_info import ModelInfo

_UPMIX_SECONDS = 0.045
# As shares of the model's band: where the estimate hands over, and what is read to extend it.
_CROSSOVER = (0.86, 0.91)
_TOP_BAND_START = 0.6
_TINY = 1e-30

# Against a player's mix, the centre is raised, since a voice is most often there.
_EMPHASIS = {"FC": 2.0, "FL": 1.0, "FR": 1.0}
_OTHERS = 0.7
_LFE_GAIN = 0.1
_SURROUND_SECONDS = 0.09
_MEMORY_SECONDS = 10.0
# The bass is placed on its own, because of the subwoofer's channel.
_BASS_HZ = 150
_STEPS = 3
# Shares of power (1) cut deeper than a model's uncertain stems bear; 0.5 shares magnitudes.
_SOFTNESS = 0.6
_LEVEL_RANGE = 1e6

_AUDIBLE_HZ, _BASS_REGISTER_HZ = 20000, 2000
_PAN_SAMPLES, _PAN_DOUBT = 16384, 0.02


class _Frames:
    """Spectra of half-overlapping windows, of signals that arrive in blocks, and the way back."""

    def __init__(self, seconds: float, rate: int) -> None:
        hop = self._hop = self._to_drop = 1 << max(round(np.log2(seconds * rate / 2)), 4)
        self.hz, self.step_seconds = np.fft.rfftfreq(2 * hop, 1 / rate), hop / rate
        # The squares of these windows add up to 1.
        self._window = np.sin(np.arange(2 * hop) * (np.pi / 2 / hop)).astype(np.float32)
        self._waiting, self._overlap, self._owed = list[Floats](), _zeros(0), 0

    def spectra(self, blocks: list[Floats], is_last: bool) -> list[np.ndarray]:
        """(channels, frames, bins) of each (samples, channels), or nothing yet. Some may lag."""
        hop, self._owed = self._hop, self._owed + len(blocks[0])
        waiting = self._waiting or [_zeros(block.shape[1], hop) for block in blocks]
        signals = [
            np.concatenate([old, new.T, _zeros(len(old), 2 * hop * is_last)], 1)
            for old, new in zip(waiting, blocks, strict=True)
        ]
        count = min(signal.shape[1] for signal in signals) // hop - 1
        self._waiting = [signal[:, count * hop :] for signal in signals]
        frames = (sliding_window_view(own, 2 * hop, 1)[:, ::hop] for own in signals if count)
        return [windowed_fft(own[:, :count], self._window) for own in frames]

    def samples(self, spectra: np.ndarray) -> Floats:
        """From (..., channels, frames, bins) to the (..., samples, channels) that are ready."""
        rising, falling = np.split(np.fft.irfft(spectra) * self._window, 2, -1)
        before = np.zeros_like(falling[..., :1, :]) if self._to_drop else self._overlap
        frames = rising + np.concatenate([before, falling[..., :-1, :]], -2)
        ready = frames.reshape(*frames.shape[:-2], -1)[..., self._to_drop :][..., : self._owed]
        self._overlap, self._to_drop = falling[..., -1:, :], 0
        self._owed -= ready.shape[-1]
        return np.ascontiguousarray(ready.swapaxes(-1, -2))


class Upmixer:
    """Works frame by frame on half-overlapping windows, so block sizes do not change the result.

    Above the model's band, the voice takes the share of the mixture that it has just below. Across
    channels it goes where the mixture correlates with it; the channels' mean stays the estimate.
    """

    def __init__(self, rate: int, channels: int, band_hz: float) -> None:
        self._frames = _Frames(_UPMIX_SECONDS, rate)
        self._passes_through = channels == 1 and rate / 2 <= band_hz
        position = (self._frames.hz / band_hz).astype(np.float32)
        low, high = _CROSSOVER if rate / 2 > band_hz else (2.0, 3.0)
        self._edge = int((position < high).sum())
        self._extended_share = ((position[: self._edge] - low) / (high - low)).clip(0, 1)
        top = (position[: self._edge] >= _TOP_BAND_START) & (self._extended_share == 0)
        # The rest of the band decides when the top is empty.
        self._top_weight = top + np.float32(1e-4) * (self._extended_share == 0)

    def process(self, mixture: Floats, voice: Floats, is_last: bool) -> Floats:
        """Take (samples, channels) and (samples,); return as much of the voice as is ready."""
        if self._passes_through:
            return voice[:, None]
        if not (spectra := self._frames.spectra([mixture, voice[:, None]], is_last)):
            return mixture[:0]
        return self._frames.samples(self._upmix(spectra[0], spectra[1][0]))

    def _upmix(self, channels: np.ndarray, voice: np.ndarray) -> np.ndarray:
        """Spectra (channels, frames, bins) and (frames, bins) to (channels, frames, bins)."""
        low, voice = channels[..., : self._edge], voice[:, : self._edge]
        mid = sum(low[1:], low[0]) / len(low)
        mid_power = _dot(mid, mid)
        top_share = (_dot(voice, mid) @ self._top_weight) / (mid_power @ self._top_weight + _TINY)
        top_share = top_share.clip(0, 1)[:, None]
        voice = voice + self._extended_share * (top_share * mid - voice)
        if len(channels) > 1:
            sides = low - mid
            pan = _dot(sides, voice).sum(-1) / (_dot(voice, voice).sum(-1) + _TINY)
            # Scaling all channels alike keeps their sum; one channel can at most hold everything.
            pan = pan / (np.abs(pan).max(0) / (len(channels) - 1)).clip(min=1)
            panned = pan[..., None] * voice
            # What panning does not explain, such as reverberation, goes with the stronger source.
            dominance = (_dot(voice, mid) / (mid_power + _TINY)).clip(0, 1) ** 2
            voice = voice + panned + dominance * (sides - panned)
        high = channels[..., self._edge :] * top_share
        return np.concatenate([np.broadcast_to(voice, low.shape), high], -1)


class Panner:
    """For a model that hears only the bass register: its stem has one place, and no top band.

    The place is where the mixture has correlated with the stem so far.
    """

    def __init__(self, channels: int) -> None:
        self._sums = np.zeros(channels + 1)

    def process(self, mixture: Floats, source: Floats, is_last: bool) -> Floats:
        """Take (samples, channels) and (samples,); return the source as (samples, channels)."""
        stem, mid = np.empty_like(mixture), downmix(mixture)
        source = np.ascontiguousarray(source)
        for start in range(0, len(source), _PAN_SAMPLES):
            part = slice(start, start + _PAN_SAMPLES)
            own, centre = source[part], mid[part]
            sides = own @ mixture[part] - own @ centre
            # The mixture's share keeps a stem that has hardly sounded yet in the centre.
            self._sums += np.append(sides, own @ own + _PAN_DOUBT * (centre @ centre))
            pan = self._sums[:-1] / (self._sums[-1] + _TINY)
            pan /= max(np.abs(pan).max() / max(len(pan) - 1, 1), 1)
            for channel, gain in enumerate((1 + pan).tolist()):
                stem[part, channel] = own * gain
        return stem


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.real * second.real + first.imag * second.imag


def stereo_mix(layout: Layout) -> Floats:
    """Gains (channels, 2) for what the model hears."""
    emphasis = np.array([_EMPHASIS.get(speaker, _OTHERS) for speaker in layout], np.float32)
    gains = mixing_matrix(layout, STEREO) * emphasis[:, None]
    gains[[speaker == "LFE" for speaker in layout]] = _LFE_GAIN
    return gains / gains.sum(0).max()


class Spreader:
    """Shares each channel out among the stems, bin by bin.

    The stereo stems say how strong each source is in a bin. The bins that one source has to itself
    say how strong it is in each channel, which in turn corrects the former. So a voice that is
    alone in the centre comes out cleaner than the model gave it.
    """

    def __init__(self, rate: int, gains: Floats, stems: int) -> None:
        self.gains, self._frames = gains, _Frames(_SURROUND_SECONDS, rate)
        self._decay = float(np.exp(-self._frames.step_seconds / _MEMORY_SECONDS))
        hz = self._frames.hz
        self._bands = np.stack([hz <= _BASS_HZ, hz > _BASS_HZ], 1).astype(np.float32)
        self._evidence = _zeros(_STEPS + 1, stems + 1, len(gains) + 1, 2)

    def process(self, mixture: Floats, stems: list[Floats], is_last: bool) -> list[Floats]:
        """Take the song and its stereo stems, which may lag; return as much of each as is ready."""
        if not (spectra := self._frames.spectra([mixture, np.concatenate(stems, 1)], is_last)):
            return [mixture[:0]] * len(stems)
        song, stereo = spectra
        masks = self._masks(song, stereo.reshape(-1, 2, *stereo.shape[1:]))
        return list(self._frames.samples(masks * song))

    def _masks(self, song: np.ndarray, stereo: np.ndarray) -> Floats:
        """(channels, frames, bins) and (stems, 2, frames, bins) to (stems, channels, ...)."""
        rest = np.tensordot(self.gains.T, song, 1) - stereo.sum(0)
        sources = np.concatenate([stereo, rest[None]])
        powers = _dot(sources, sources).sum(1)
        total = powers.sum(0)
        shares = powers / (total + _TINY)
        heard = np.concatenate([_dot(song, song), total[None]])
        for step in range(_STEPS):
            levels = self._levels(shares, heard, step)
            shares = _revised_shares(levels, shares, heard)
        expected = (self._levels(shares, heard, _STEPS) * shares[:, None]) ** _SOFTNESS
        return expected[:-1] / (expected.sum(0) + _TINY)

    def _levels(self, shares: Floats, heard: Floats, step: int) -> Floats:
        """How strong each source has lately been in each channel, against the stereo mix."""
        evidence = (shares[:, None] ** 2 * heard) @ self._bands
        for frame in np.moveaxis(evidence, 2, 0):
            frame += self._decay * self._evidence[step]
            self._evidence[step] = frame
        levels = evidence[:, :-1] / (evidence[:, -1:] + _TINY)
        return levels.clip(1 / _LEVEL_RANGE, _LEVEL_RANGE) @ self._bands.T


def _revised_shares(levels: Floats, shares: Floats, heard: Floats) -> Floats:
    """Each source's share of a bin, judged mostly by the channels in which it stands out."""
    expected = levels * shares[:, None]
    masks = expected / (expected.sum(0) + _TINY)
    # A Gaussian source's mean power, given the channel: the Wiener estimate's, plus its variance.
    powers = masks**2 * heard[:-1] + (1 - masks) * expected * heard[-1]
    trust = levels / levels.sum(0) * levels
    revised = (trust / levels * powers).sum(1) / trust.sum(1)
    return revised / (revised.sum(0) + _TINY)


def _zeros(*shape: int) -> Floats:
    return np.zeros(shape, np.float32)


class ChannelMap:
    """A model with as many channels as the song hears each one, and any other hears their mean.

    A surround song is first mixed to stereo, and that mix's stems are spread over its channels.
    """

    def __init__(self, model: ModelInfo, rate: int, layout: Layout, stems: int) -> None:
        self._heard, channels, self._spreader = model.audio_format.channels, len(layout), None
        if channels > 2 and channels != self._heard:
            channels, self._spreader = 2, Spreader(rate, stereo_mix(layout), stems)
        self._direct = self._heard == channels
        band_hz = model.band_hz if model.band_hz < _AUDIBLE_HZ else rate / 2
        widths = [1] * channels * stems if self._direct else [channels] * stems
        self._upmixers = [
            Panner(width) if model.band_hz <= _BASS_REGISTER_HZ else Upmixer(rate, width, band_hz)
            for width in widths
        ]

    def reduce(self, block: Floats) -> Floats:
        """From the song's (samples, channels) to the columns that have to be resampled."""
        mix = block @ self._spreader.gains if self._spreader else block
        return mix if self._direct else downmix(mix)[:, None]

    def expand(self, block: Floats) -> Floats:
        """From those columns to the model's input."""
        return np.broadcast_to(block, (len(block), self._heard)) if self._heard else block[:, 0]

    def select(self, output: Floats) -> Floats:
        """From the model's output to the columns that have to be resampled back, at least one."""
        if self._heard and not self._direct:
            output = downmix(output.reshape(-1, self._heard)).reshape(output.shape[:-1])
        # A piece may hold no samples, and then -1 would not say how many columns it has.
        return output.reshape(len(output), prod(output.shape[1:]))[:, : len(self._upmixers) or 1]

    def restore(self, mixture: Floats, sources: Floats, is_last: bool) -> list[Floats]:
        """From those columns at the song's rate to as much of each stem as is ready."""
        mix = mixture @ self._spreader.gains if self._spreader else mixture
        inputs, width = cycle(mix.T[:, :, None] if self._direct else [mix]), mix.shape[1]
        stems = [
            upmixer.process(heard, source, is_last)
            for upmixer, heard, source in zip(self._upmixers, inputs, sources.T, strict=False)
        ]
        if self._direct:
            stems = [np.concatenate(stems[i : i + width], 1) for i in range(0, len(stems), width)]
        if self._spreader and stems:
            return self._spreader.process(mixture, stems, is_last)
        return stems
