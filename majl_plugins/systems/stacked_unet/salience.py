"""Models that mask magnitudes and map pitch salience with U-Nets, and the parts that they share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.nn.layers import decode, decoder_layers, encode, encoder_layers
from majl_plugins.nn.model import MelodyModel, Prediction
from majl_plugins.nn.spectra import Stft, compress, interpolation_matrix, power


class Estimates(NamedTuple):
    """Every stage's mask (batch, frames, bins) and salience logits, the final ones last."""

    masks: list[Tensor]
    saliences: list[Tensor]


class Decoder(nn.Module):
    """A U-Net's second half, to `outputs` maps (batch, outputs, frames, bins)."""

    def __init__(
        self, width: int, depth: int, dropout: float, outputs: int, encoders: int = 1
    ) -> None:
        super().__init__()
        self.layers, self.output = decoder_layers(width, depth, dropout, outputs, encoders)

    def forward(self, deepest: Tensor, skips: list[Tensor], frames: int) -> Tensor:
        """Decode to maps. `skips` are the outputs of this decoder's own encoder."""
        return self.output(decode(self.layers, deepest, skips))[:, :, :frames]


class MapNet(nn.Module):
    """A whole U-Net, from a list of maps (batch, frames, bins)."""

    def __init__(self, inputs: int, width: int, depth: int, dropout: float, outputs: int) -> None:
        super().__init__()
        self.encoder = encoder_layers(inputs, width, depth)
        self.decoder = Decoder(width, depth, dropout, outputs)

    def encode(self, *maps: Tensor) -> list[Tensor]:
        """Every encoder layer's output."""
        return encode(self.encoder, torch.stack(maps, -1).permute(0, 3, 1, 2))

    def forward(self, *maps: Tensor) -> Tensor:
        """Maps (batch, frames, bins) to (batch, outputs, frames, bins)."""
        skips = self.encode(*maps)
        return self.decoder(skips[-1], skips, maps[0].shape[1])


class SalienceModel(MelodyModel):
    """All U-Nets work on the linear frequency axis, without its top bin.

    A pitch U-Net draws one map for each of the first `harmonics`, and a pitch's logit is their sum
    at its multiples. Salience from `voicing_threshold` up is reported as 0.5 and more.
    """

    supports_bf16 = True
    grid = PitchGrid(32.7, 20.0, 360)

    def __init__(
        self, sample_rate: int, hop: int, fft_size: int, harmonics: int, voicing_threshold: float
    ) -> None:
        super().__init__()
        if fft_size & (fft_size - 1) or not 0 < voicing_threshold < 1 or harmonics < 1:
            raise ValueError(
                "fft_size must be a power of 2, voicing_threshold between 0 and 1, "
                "and harmonics 1 or more"
            )
        self.sample_rate, self.hop, self.harmonics = sample_rate, hop, harmonics
        self.stft = Stft(fft_size, hop)
        self.threshold_logit = math.log(voicing_threshold / (1 - voicing_threshold))
        readers = [
            interpolation_matrix(multiple * self.grid.frequencies(), fft_size, sample_rate)[:-1]
            for multiple in range(1, harmonics + 1)
        ]
        self.reader = nn.Buffer(torch.cat(readers), persistent=False)

    def estimates(self, energy: Tensor, salience: Tensor | None = None) -> Estimates:
        """From the input's power (batch, frames, bins), and true salience for an oracle."""
        raise NotImplementedError

    def energy(self, audio: Tensor) -> Tensor:
        """The power spectrogram that the networks start from."""
        return power(self.stft(audio)[..., :-1])

    def predict(self, mixture: Tensor, salience: Tensor | None = None) -> Prediction:
        """The last mask on the mixture, with its phase, and the last salience."""
        spectrum = self.stft(mixture)
        masks, saliences = self.estimates(power(spectrum[..., :-1]), salience)
        if masks:
            masked = spectrum * functional.pad(masks[-1], (0, 1))
            mixture = self.stft.inverse(masked, mixture.shape[-1])
        if not saliences:
            return Prediction(mixture, mixture.new_full((*spectrum.shape[:2], self.grid.bins), -99))
        return Prediction(mixture, saliences[-1] - self.threshold_logit)

    def _heard(self, energy: Tensor, mask: Tensor | None = None) -> Tensor:
        """A network's view of a spectrogram. The floor bounds the gradient of quiet bins."""
        return compress((energy if mask is None else energy * mask.square()) + 1e-3)

    def _mask(self, maps: Tensor) -> Tensor:
        return maps[:, 0].float().sigmoid()

    def _salience(self, maps: Tensor) -> Tensor:
        # Nearly every target is 0, so the logits start low.
        return (maps.transpose(1, 2).flatten(2) @ self.reader).float() / self.harmonics**0.5 - 3
