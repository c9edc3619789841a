"""An approximation of HS-Wp (Nakano et al. 2019): a rendered harmonic pattern guides a mask."""

import torch
from torch import Tensor, nn

from majl_plugins.systems.stacked_unet.salience import Estimates, MapNet, SalienceModel

_RENDERED_HARMONICS = 20


class HarmonicSeparator(SalienceModel):
    """A pitch U-Net, a differentiable rendering of one voice's harmonics, and a masking U-Net."""

    def __init__(
        self,
        width: int = 16,
        depth: int = 6,
        dropout: float = 0.5,
        harmonics: int = 6,
        fft_size: int = 1024,
        hop: int = 160,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__(sample_rate, hop, fft_size, harmonics, voicing_threshold=0.5)
        self.pitch = MapNet(1, width, depth, dropout, harmonics)
        self.source = MapNet(2, width, depth, dropout, 1)
        multiples = torch.arange(1, _RENDERED_HARMONICS + 1)
        centres = torch.outer(self.grid.frequencies(), multiples) * (fft_size / sample_rate)
        distance = torch.arange(fft_size // 2)[:, None] - centres[:, None]
        # One bin's deviation is about the width of the window's main lobe.
        peaks = torch.exp(-0.5 * distance.square().clamp_max(80))
        self.peaks = nn.Buffer(peaks, persistent=False)
        self.gains = nn.Parameter(torch.ones(_RENDERED_HARMONICS))
        self.to(memory_format=torch.channels_last)

    def render(self, logits: Tensor) -> Tensor:
        """Pitch logits to a pattern (batch, frames, bins): one pitch, as loud as it is sure."""
        voicing = logits.amax(-1, keepdim=True).sigmoid()
        return (logits.softmax(-1) @ (self.peaks @ self.gains)).float() * voicing

    def estimates(self, energy: Tensor, salience: Tensor | None = None) -> Estimates:
        """Estimate the salience, and then a mask that its rendered harmonics guide."""
        heard = self._heard(energy)
        logits = self._salience(self.pitch(heard))
        return Estimates([self._mask(self.source(heard, self.render(logits)))], [logits])
