"""Inputs for note models, each (batch, frames, bands, channels)."""

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from majl_plugins.core.devices import without_fp16
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.transcriber_info import KEYS
from majl_plugins.nn.spectra import Stft, compress, power, triangles

_FFT_SIZE, _SHORT_FFT_SIZE = 2048, 512
_LOWEST_HZ = 27.5
_MULTIPLES = (1 / 3, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10)
_SHORT_MULTIPLES = (1, 2, 3, 4, 6, 8)
_BROAD_BANDS = 6


class LogMel(nn.Module):
    """JEPOO's input: the logarithm of 229 mel bands of magnitude, from 30 Hz."""

    bands, channels = 229, 1
    filters: Tensor

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.stft = Stft(_FFT_SIZE, hop)
        filters = melscale_fbanks(
            _FFT_SIZE // 2 + 1, 30, sample_rate / 2, self.bands, sample_rate, "slaney", "htk"
        )
        self.register_buffer("filters", filters, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """One channel."""
        with without_fp16(audio.device):
            mel = (self.stft(audio).abs() @ self.filters).float()
        return mel.clamp_min(1e-5).log().unsqueeze(-1)


class KeyFeatures(nn.Module):
    """For each key, the spectrum at its multiples in thirds of a semitone.

    A short window adds the timing of attacks: at fewer multiples, and in a few broad bands that
    are the same for all keys.
    """

    channels = 3 * len(_MULTIPLES) + len(_SHORT_MULTIPLES) + _BROAD_BANDS
    fine: Tensor
    short: Tensor
    broad: Tensor

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__()
        self.stft, self.short_stft = Stft(_FFT_SIZE, hop), Stft(_SHORT_FFT_SIZE, hop)
        fine = _harmonic_filters(_MULTIPLES, 3, _FFT_SIZE, sample_rate)
        short = _harmonic_filters(_SHORT_MULTIPLES, 1, _SHORT_FFT_SIZE, sample_rate)
        broad = melscale_fbanks(len(short), 0, sample_rate / 2, _BROAD_BANDS, sample_rate)
        for name, filters in (("fine", fine), ("short", short), ("broad", broad / broad.sum(0))):
            self.register_buffer(name, filters, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """Compressed power."""
        energy, short = power(self.stft(audio)), 16 * power(self.short_stft(audio))
        with without_fp16(audio.device):
            parts = [
                (energy @ self.fine).unflatten(-1, (KEYS, -1)),
                (short @ self.short).unflatten(-1, (KEYS, -1)),
                (short @ self.broad).unsqueeze(2).expand(-1, -1, KEYS, -1),
            ]
        return compress(torch.cat(parts, -1).float() + 1e-2)


def _harmonic_filters(multiples: tuple[float, ...], per_key: int, size: int, rate: int) -> Tensor:
    """(size // 2 + 1, 88 * per_key * multiples), with the keys outermost."""
    hz, cents = torch.fft.rfftfreq(size, 1 / rate), 100 / per_key
    lowest = _LOWEST_HZ * 2 ** (-(per_key // 2) * cents / 1200)
    grids = [PitchGrid(lowest * multiple, cents, KEYS * per_key) for multiple in multiples]
    return torch.stack([triangles(grid, hz) for grid in grids], -1).flatten(1)
