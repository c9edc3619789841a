"""The spectrogram U-Net of Jansson et al. 2017, by default with MAJL's transform."""

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.nn.contracts import Separator
from majl_plugins.nn.layers import decode, decoder_layers, encode, encoder_layers
from majl_plugins.nn.spectra import Stft, power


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
        self.encoders = encoder_layers(1, width, depth)
        self.decoders, self.output = decoder_layers(width, depth, dropout)
        self.to(memory_format=torch.channels_last)

    def forward(self, mixture: Tensor) -> Tensor:
        """Mask the magnitudes, all but the top bin, and keep the mixture's phase."""
        spectrum = self.stft(mixture)
        magnitude = power(spectrum[..., :-1]).sqrt().unsqueeze(1)
        frames, bins = magnitude.shape[2:]
        skips = encode(self.encoders, magnitude / magnitude.amax((2, 3), keepdim=True))
        x = decode(self.decoders, skips[-1], skips)
        mask = self.output(x)[:, 0, :frames, :bins].float().sigmoid()
        return self.stft.inverse(spectrum * functional.pad(mask, (0, 1)), mixture.shape[-1])
