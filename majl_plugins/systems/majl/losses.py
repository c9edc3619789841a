"""The built-in separation losses, each a function from (estimate, target) to its values.

Both signals are (batch, samples) or (batch, channels, samples), from a mixture with a level near 1.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.nn.spectra import Stft, power

Loss = Callable[[Tensor, Tensor], Tensor]

# A power 40 dB under the mixture's. Without it, a silent target would have no ratio, and its
# example would outweigh all others.
_LEAST_POWER = 1e-4


def l1() -> Loss:
    """The absolute error of each sample."""
    return lambda estimate, target: (estimate - target).abs()


def mse() -> Loss:
    """The squared error of each sample."""
    return nn.MSELoss(reduction="none")


def rms() -> Loss:
    """The root of each example's mean squared error. A loud example counts less than in `mse`."""
    return lambda estimate, target: _power(estimate - target).sqrt()


def snr() -> Loss:
    """Each example's signal-to-noise ratio in dB, negated. This is the score `sdr`."""
    return _negative_snr


def si_sdr() -> Loss:
    """As `snr`, against the target at the level that fits the estimate best."""

    def loss(estimate: Tensor, target: Tensor) -> Tensor:
        estimate, target = estimate.flatten(1), target.flatten(1)
        gain = (estimate * target).mean(1) / _power(target)
        return _negative_snr(estimate, gain.unsqueeze(1) * target)

    return loss


def _power(audio: Tensor) -> Tensor:
    return audio.flatten(1).square().mean(1) + _LEAST_POWER


def _negative_snr(estimate: Tensor, target: Tensor) -> Tensor:
    return 10 * torch.log10(_power(estimate - target) / _power(target))


class MultiStft(nn.Module):
    """The distance of the complex spectrograms at five resolutions, as the RoFormers learn it.

    It is scaled so that an error of white noise costs about as much as under `l1`.
    """

    def __init__(self) -> None:
        super().__init__()
        sizes = (4096, 2048, 1024, 512, 256)
        self.transforms = nn.ModuleList(Stft(size, size // 4) for size in sizes)

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        """A value for each frame of the finest resolution."""
        error = (estimate - target).reshape(len(estimate), -1, estimate.shape[-1])
        distances = [
            power(stft(error)).sqrt().mean((1, 3)) / stft.get_buffer("window").norm()
            for stft in self.transforms
        ]
        frames = distances[-1].shape[-1]
        return torch.stack([with_frames(values, frames) for values in distances]).mean(0)


def with_frames(values: Tensor, frames: int) -> Tensor:
    """(batch, n) as (batch, frames) over the same time."""
    count = values.shape[-1]
    edges = torch.arange(frames + 1, device=values.device) * (count / frames)
    whole = edges.long().clamp_max(count - 1)
    sums = functional.pad(values.cumsum(-1), (1, 0))[:, whole] + values[:, whole] * (edges - whole)
    return sums.diff() * (frames / count)
