"""The spectrogram U-Net of Jansson et al. 2017, by default with MAJL's transform."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.contracts import Separator
from majl_plugins.models.spectra import Stft, power

_LAYERS_WITH_DROPOUT = 3


class UNet(Separator):
    """`depth` strided 5x5 convolutions that double from `width`, mirrored up to a sigmoid mask."""

    supports_bf16 = True

    def __init__(
        self,
        width: int = 16,
        depth: int = 6,
        dropout: float = 0.5,
        fft_size: int = 2048,
        hop: int = 320,
        sample_rate: int = 16000,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.stft = Stft(fft_size, hop)
        widths = [width << level for level in range(depth)]
        self.encoders = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 5, 2, 2), nn.BatchNorm2d(b), nn.LeakyReLU(0.2))
            for a, b in zip([1, *widths], widths, strict=False)
        )
        inputs = [widths[-1], *(2 * skip for skip in widths[-2::-1])]
        self.decoders = nn.ModuleList(
            nn.Sequential(
                nn.ConvTranspose2d(a, b, 5, 2, 2, output_padding=1),
                nn.BatchNorm2d(b),
                nn.ReLU(),
                nn.Dropout(dropout if layer < _LAYERS_WITH_DROPOUT else 0),
            )
            for layer, (a, b) in enumerate(zip(inputs, widths[-2::-1], strict=False))
        )
        self.output = nn.ConvTranspose2d(inputs[-1], 1, 5, 2, 2, output_padding=1)
        self.to(memory_format=torch.channels_last)

    def forward(self, mixture: Tensor) -> Tensor:
        """Mask the magnitudes, all but the top bin, and keep the mixture's phase."""
        spectrum = self.stft(mixture)
        magnitude = power(spectrum[..., :-1]).sqrt().unsqueeze(1)
        frames, bins = magnitude.shape[2:]
        multiple = 2 ** len(self.encoders)
        x = magnitude / magnitude.amax((2, 3), keepdim=True)
        x = functional.pad(x, (0, -bins % multiple, 0, -frames % multiple))
        skips = []
        for encoder in self.encoders:
            x = encoder(x)
            skips.append(x)
        for decoder, skip in zip(self.decoders, skips[-2::-1], strict=True):
            x = torch.cat([decoder(x), skip], 1)
        mask = self.output(x)[:, 0, :frames, :bins].float().sigmoid()
        return self.stft.inverse(spectrum * functional.pad(mask, (0, 1)), mixture.shape[-1])
