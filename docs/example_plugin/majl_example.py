"""A separator, a pitch estimator, a loss, a dataset and a weighting as a MAJL plugin."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from majl_plugins import (
    AudioSource,
    PitchCurve,
    PitchEstimator,
    Separator,
    Splits,
    Track,
    TrainingStep,
    Weighting,
    hookimpl,
)


class BandSplit(Separator):
    """Cuts a spectrogram into bands, follows each in time, and masks it for every source."""

    sources = ("vocals", "bass", "drums")
    bands = (8, 8, 16, 32, 64, 129)

    def __init__(self, hidden: int = 64) -> None:
        super().__init__()
        self.inputs = nn.ModuleList(nn.Linear(bins, hidden) for bins in self.bands)
        self.across_bands = nn.Linear(len(self.bands), len(self.bands))
        self.over_time = nn.GRU(hidden, hidden, batch_first=True, bidirectional=True)
        self.masks = nn.ModuleList(nn.Linear(2 * hidden, 3 * bins) for bins in self.bands)

    def forward(self, mixture: Tensor) -> Tensor:
        window = torch.hann_window(512, device=mixture.device)
        spectrum = torch.stft(
            mixture, 512, 256, window=window, pad_mode="constant", return_complex=True
        )
        bands = spectrum.abs().log1p().transpose(1, 2).split(self.bands, -1)
        x = torch.stack([layer(bands[n]) for n, layer in enumerate(self.inputs)], -1)
        x = (x + self.across_bands(x).tanh()).permute(0, 3, 1, 2)
        x = self.over_time(x.flatten(0, 1))[0].unflatten(0, (-1, len(self.bands)))
        masks = [layer(x[:, n]).unflatten(-1, (3, -1)) for n, layer in enumerate(self.masks)]
        masked = spectrum[:, None] * torch.cat(masks, -1).permute(0, 2, 3, 1).float().sigmoid()
        stems = torch.istft(masked.flatten(0, 1), 512, 256, window=window, length=mixture.shape[-1])
        return stems.unflatten(0, (-1, 3, 1))


class SpectrumClassifier(PitchEstimator):
    """Classifies each frame's spectrum, on the default grid of 360 bins."""

    hop = 160

    def __init__(self, hidden: int = 256) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(513, hidden), nn.ReLU(), nn.Linear(hidden, self.grid.bins)
        )

    def forward(self, audio: Tensor) -> Tensor:
        window = torch.hann_window(1024, device=audio.device)
        spectrum = torch.stft(
            audio, 1024, self.hop, window=window, pad_mode="constant", return_complex=True
        )
        return self.layers(spectrum.abs().log1p().transpose(1, 2))


@hookimpl
def majl_separators() -> dict[str, Callable[..., Separator]]:
    return {"band_split": BandSplit}


@hookimpl
def majl_pitch_estimators() -> dict[str, Callable[..., PitchEstimator]]:
    return {"spectrum_classifier": SpectrumClassifier}


def bright_error(estimate: Tensor, target: Tensor) -> Tensor:
    """Each example's absolute error, after a filter that favours the treble."""
    return (estimate - target).diff().abs().flatten(1).mean(1)


@hookimpl
def majl_losses() -> dict[str, Callable[[], Callable[[Tensor, Tensor], Tensor]]]:
    return {"bright": lambda: bright_error}


def read_labels(path: Path) -> PitchCurve:
    """Rows of seconds and Hz, with 0 Hz where nobody sings."""
    times, frequencies = np.loadtxt(path, delimiter=",", unpack=True)
    return PitchCurve(times, frequencies)


def read_takes(folder: Path) -> Splits:
    """Each WAV file has its pitch labels in a CSV file of the same name."""
    tracks = [
        Track(
            path.stem,
            mixture=(AudioSource(path),),
            pitch=partial(read_labels, path.with_suffix(".csv")),
        )
        for path in sorted(folder.glob("*.wav"))
    ]
    return Splits(test=tracks[:1], valid=tracks[1:2], train=tracks[2:])


@hookimpl
def majl_datasets() -> dict[str, Callable[..., Splits]]:
    return {"takes": read_takes}


class PitchLater(Weighting):
    """Fades the pitch loss in over a stage."""

    def forward(self, step: TrainingStep) -> tuple[Tensor, dict[str, float]]:
        loss = step.separation_loss.mean() + step.progress * step.pitch_loss.mean()
        return loss, {"pitch_share": step.progress}


@hookimpl
def majl_weightings() -> dict[str, Callable[..., Weighting]]:
    return {"pitch_later": PitchLater}
