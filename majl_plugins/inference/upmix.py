"""From the model's mono, band-limited voice to one with the input's channels and bandwidth."""

import numpy as np

from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.frames import joined, root_hann, spectra_of

_WINDOW_SECONDS = 0.045
# As shares of the model's band: where the estimate hands over, and what is read to extend it.
_CROSSOVER = (0.86, 0.91)
_TOP_BAND_START = 0.6
_TINY = 1e-30


class Upmixer:
    """Works frame by frame on half-overlapping windows, so block sizes do not change the result.

    Above the model's band, the voice takes the share of the mixture that it has just below. Across
    channels it goes where the mixture correlates with it; the channels' mean stays the estimate.
    """

    def __init__(self, rate: int, channels: int, band_hz: float) -> None:
        self._hop = 1 << max(round(np.log2(_WINDOW_SECONDS * rate / 2)), 4)
        self._window = root_hann(self._hop)
        self._passes_through = channels == 1 and rate / 2 <= band_hz
        position = (np.fft.rfftfreq(2 * self._hop, 1 / rate) / band_hz).astype(np.float32)
        low, high = _CROSSOVER if rate / 2 > band_hz else (2.0, 3.0)
        self._edge = int((position < high).sum())
        self._extended_share = ((position[: self._edge] - low) / (high - low)).clip(0, 1)
        top = (position[: self._edge] >= _TOP_BAND_START) & (self._extended_share == 0)
        # The rest of the band decides when the top is empty.
        self._top_weight = top + np.float32(1e-4) * (self._extended_share == 0)
        self._waiting = np.zeros((channels + 1, self._hop), np.float32)
        self._overlap: Floats = np.zeros((channels, self._hop), np.float32)
        self._to_drop, self._owed = self._hop, 0

    def process(self, mixture: Floats, voice: Floats, is_last: bool) -> Floats:
        """Take (samples, channels) and (samples,); return as much of the voice as is ready."""
        if self._passes_through:
            return voice[:, None]
        self._owed += len(voice)
        padding = np.zeros((len(self._waiting), 2 * self._hop * is_last), np.float32)
        fresh = np.concatenate([mixture.T, voice[None]])
        signals = np.concatenate([self._waiting, fresh, padding], 1)
        count = signals.shape[1] // self._hop - 1
        self._waiting = signals[:, count * self._hop :]
        if count == 0:
            return mixture[:0]
        spectra = spectra_of(signals, self._window, count)
        upmixed = self._upmix(spectra[:-1], spectra[-1])
        wide, self._overlap = joined(upmixed, self._window, self._overlap)
        ready = wide[:, self._to_drop :][:, : self._owed]
        self._to_drop, self._owed = 0, self._owed - ready.shape[1]
        return np.ascontiguousarray(ready.T)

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


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(first.real * second.real + first.imag * second.imag)
