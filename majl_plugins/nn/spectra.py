"""The centred short-time Fourier transform and the log-mel spectrogram that networks share."""

import numpy as np
import torch
from torch import Tensor, nn

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.devices import without_autocast


class Stft(nn.Module):
    """In float32, with a Hann window or its `root`. The ends are padded with zeros or reflected.

    A window of a shorter `span` is padded to `size`, which gives more bins but no longer frames.
    """

    def __init__(
        self,
        size: int,
        hop: int,
        reflect: bool = False,
        root: bool = False,
        span: int | None = None,
    ) -> None:
        super().__init__()
        self.size, self.hop, self.reflect = size, hop, reflect
        span = span or size
        window = nn.functional.pad(torch.hann_window(span), [(size - span) // 2] * 2)
        self.window = nn.Buffer(window.sqrt() if root else window, persistent=False)

    def forward(self, audio: Tensor) -> Tensor:
        """(batch, samples) to complex (batch, samples // hop + 1, size // 2 + 1)."""
        mode = "reflect" if self.reflect and audio.shape[-1] > self.size // 2 else "constant"
        padded = nn.functional.pad(audio.float(), (self.size // 2, self.size // 2), mode)
        return torch.fft.rfft(padded.unfold(-1, self.size, self.hop) * self.window)

    def inverse(self, spectrum: Tensor, samples: int) -> Tensor:
        """Back to (batch, samples), by weighted overlap-add."""
        frames = torch.fft.irfft(spectrum, self.size) * self.window
        squares = self.window.square().expand(1, frames.shape[1], self.size)
        kept = slice(self.size // 2, self.size // 2 + samples)
        signal, weight = (overlap_add(x, self.size, self.hop)[:, kept] for x in (frames, squares))
        return signal / weight.clamp_min(1e-8)


def overlap_add(frames: Tensor, size: int, hop: int) -> Tensor:
    """From (..., frames, size) to (..., samples), with some zeros at the end."""
    # Summing shifted slices is several times quicker on a CPU than torch.istft's gradient.
    widths = [min(hop, size - start) for start in range(0, size, hop)]
    shifted = [
        nn.functional.pad(piece, (0, hop - width, index, len(widths) - index))
        for index, (piece, width) in enumerate(zip(frames.split(widths, -1), widths, strict=True))
    ]
    return sum(shifted[1:], shifted[0]).flatten(-2)


def power(spectrum: Tensor, floor: float = 1e-8) -> Tensor:
    """Squared magnitude, floored so that roots and logarithms of silence have finite gradients."""
    return spectrum.real.square() + spectrum.imag.square() + floor


def compress(energy: Tensor) -> Tensor:
    """Magnitude to the power 0.3, near 1 for white noise of level 1 in a 1024-sample window."""
    return torch.exp(0.15 * torch.log(energy / 400))


def interpolation_matrix(hz: Tensor, size: int, rate: int) -> Tensor:
    """(size // 2 + 1, len(hz)): reads a spectrum at `hz` linearly, giving 0 past its top."""
    distance = torch.arange(size // 2 + 1).unsqueeze(1) - hz * (size / rate)
    return (1 - distance.abs()).clamp_min(0)


def interpolate(spectra: Tensor, matrix: Tensor) -> Tensor:
    """(batch, frames, bins) times an `interpolation_matrix`.

    In an export, the two bins that count are picked out, which is smaller and quicker there.
    """
    if not torch.jit.is_tracing():
        return spectra @ matrix
    values = matrix.numpy()
    rows = np.argsort(values, 0)[-2:]
    shares = np.take_along_axis(values, rows, 0)[..., None]
    bins = spectra.transpose(1, 2)
    lesser, greater = (
        bins.index_select(1, torch.from_numpy(row)) * torch.from_numpy(share)
        for row, share in zip(rows, shares, strict=True)
    )
    return (lesser + greater).transpose(1, 2)


def triangles(grid: PitchGrid, hz: Tensor) -> Tensor:
    """Filters (inputs, bins) that reach to the neighbouring centres, for inputs at `hz`.

    Where inputs lie further apart than the centres, the filters widen to interpolate them.
    """
    position = grid.to_position(hz)
    reach = torch.gradient(position)[0].abs().clamp(1, 1200 / grid.cents_per_bin)
    return (1 - (position[:, None] - torch.arange(grid.bins)).abs() / reach[:, None]).relu()


class LogMel(nn.Module):
    """The logarithm of magnitudes in 128 of librosa's mel bands, for audio at 16 kHz.

    The `scale` is `slaney` or `htk`. `floor` is added to each bin's power.
    """

    size = 1024

    def __init__(self, hop: int, lowest_hz: float, scale: str, floor: float = 1e-14) -> None:
        super().__init__()
        from torchaudio.functional import melscale_fbanks

        self.hop, self.floor = hop, floor
        filters = melscale_fbanks(self.size // 2 + 1, lowest_hz, 8000, 128, 16000, "slaney", scale)
        self.filters = nn.Buffer(filters, persistent=False)
        self.window = nn.Buffer(torch.hann_window(self.size), persistent=False)

    def forward(self, padded: Tensor) -> Tensor:
        """(batch, samples) to (batch, frames, bands), in float32. The caller pads the ends."""
        with without_autocast(padded.device):
            spectrum = torch.fft.rfft(padded.float().unfold(-1, self.size, self.hop) * self.window)
            return (power(spectrum, self.floor).sqrt() @ self.filters).clamp_min(1e-5).log()
