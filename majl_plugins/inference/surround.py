"""Surround sound: a model hears a stereo mix of it, and its stems go back to every channel."""

import numpy as np

from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.frames import joined, root_hann, spectra_of
from majl_plugins.io.channel_layout import STEREO, Layout, mixing_matrix

# Against a player's mix, the centre is raised, since a voice is most often there.
_EMPHASIS = {"FC": 2.0, "FL": 1.0, "FR": 1.0}
_OTHERS = 0.7
_LFE_GAIN = 0.1
_WINDOW_SECONDS = 0.09
_MEMORY_SECONDS = 10.0
# The bass is placed on its own, because of the subwoofer's channel.
_BASS_HZ = 150
_STEPS = 3
# Shares of power (1) cut deeper than a model's uncertain stems bear; 0.5 shares magnitudes.
_SOFTNESS = 0.6
_LEVEL_RANGE = 1e6
_TINY = 1e-30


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
        self._gains, self._stems = gains, stems
        self._hop = 1 << max(round(np.log2(_WINDOW_SECONDS * rate / 2)), 4)
        self._window = root_hann(self._hop)
        self._decay = float(np.exp(-self._hop / rate / _MEMORY_SECONDS))
        hz = np.fft.rfftfreq(2 * self._hop, 1 / rate)
        self._bands = np.stack([hz <= _BASS_HZ, hz > _BASS_HZ], 1).astype(np.float32)
        channels = len(gains)
        self._mixture = _zeros(channels, self._hop)
        self._stereo = _zeros(2 * stems, self._hop)
        self._evidence = _zeros(_STEPS + 1, stems + 1, channels + 1, 2)
        self._overlap = _zeros(stems, channels, self._hop)
        self._to_drop, self._owed = self._hop, 0

    def process(self, mixture: Floats, stems: list[Floats], is_last: bool) -> list[Floats]:
        """Take the song and its stereo stems, which may lag; return as much of each as is ready."""
        self._owed += len(mixture)
        self._mixture = self._extended(self._mixture, mixture, is_last)
        self._stereo = self._extended(self._stereo, np.concatenate(stems, 1), is_last)
        count = self._stereo.shape[1] // self._hop - 1
        if count == 0:
            return [mixture[:0]] * self._stems
        song, stereo = (
            spectra_of(signal, self._window, count) for signal in (self._mixture, self._stereo)
        )
        self._mixture = self._mixture[:, count * self._hop :]
        self._stereo = self._stereo[:, count * self._hop :]
        masks = self._masks(song, stereo.reshape(-1, 2, *stereo.shape[1:]))
        spread, self._overlap = joined(masks * song, self._window, self._overlap)
        ready = spread[..., self._to_drop :][..., : self._owed]
        self._to_drop, self._owed = 0, self._owed - ready.shape[2]
        return list(np.ascontiguousarray(ready.swapaxes(1, 2)))

    def _extended(self, waiting: Floats, fresh: Floats, is_last: bool) -> Floats:
        padding = _zeros(len(waiting), 2 * self._hop * is_last)
        return np.concatenate([waiting, fresh.T, padding], 1)

    def _masks(self, song: np.ndarray, stereo: np.ndarray) -> Floats:
        """(channels, frames, bins) and (stems, 2, frames, bins) to (stems, channels, ...)."""
        rest = np.tensordot(self._gains.T, song, 1) - stereo.sum(0)
        powers = _power(np.concatenate([stereo, rest[None]])).sum(1)
        total = powers.sum(0)
        shares = powers / (total + _TINY)
        heard = np.concatenate([_power(song), total[None]])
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


def _power(spectrum: np.ndarray) -> Floats:
    return spectrum.real**2 + spectrum.imag**2
