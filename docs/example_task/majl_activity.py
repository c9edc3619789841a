"""A new kind of output as a MAJL plugin: the stretches of a song in which someone sings."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from majl_plugins import (
    Decoder,
    MajlError,
    Model,
    Objective,
    Options,
    Prediction,
    Task,
    Track,
    TrainingData,
    Transcription,
    hookimpl,
    load_track,
    separate,
)

RATE, HOP = 16000, 320


class ActivityNet(Model):
    """One logit for each frame's spectrum."""

    task_name = "activity"
    sample_rate, hop = RATE, HOP

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(257, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    def predict(self, mixture: Tensor) -> Prediction:
        window = torch.hann_window(512, device=mixture.device)
        spectrum = torch.stft(
            mixture, 512, HOP, window=window, pad_mode="constant", return_complex=True
        )
        features = spectrum.abs().log1p().transpose(1, 2)
        return Prediction(mixture, self.layers(features)[..., 0])


class Segment(NamedTuple):
    """Samples with a level near 1, and 1 for each frame that is sung."""

    mixture: Tensor
    sung: Tensor


def read_song(track: Track) -> Segment:
    """A frame is sung if it has a pitch label."""
    song = load_track(track, RATE)
    if song.pitch is None:
        raise MajlError(f"{track.name}: has no pitch labels to tell where it is sung.")
    sung = song.pitch.at(np.arange(len(song.mixture) // HOP + 1) * HOP / RATE) > 0
    mixture = song.mixture / max(song.mixture.std(), 1e-8)
    return Segment(torch.tensor(mixture).float(), torch.tensor(sung).float())


class Segments(Dataset[Segment]):
    """Each key seeds the choice of a song, and of a place in it."""

    def __init__(self, songs: Sequence[Segment], frames: int) -> None:
        self.songs, self.frames = songs, frames

    def __getitem__(self, key: tuple[int, ...]) -> Segment:
        rng = np.random.default_rng(key)
        mixture, sung = self.songs[int(rng.integers(len(self.songs)))]
        first = int(rng.integers(len(sung) - self.frames))
        last = first + self.frames
        return Segment(mixture[first * HOP : last * HOP], sung[first : last + 1])


class ActivityLoss(Objective):
    """Binary cross-entropy."""

    def forward(self, batch: Segment, progress: float) -> tuple[Tensor, dict[str, float]]:
        logits = self.model.predict(batch.mixture).logits
        loss = nn.functional.binary_cross_entropy_with_logits(logits, batch.sung)
        return loss, {"sung_share": batch.sung.mean().item()}


class ActivityDecoder(Decoder):
    """Keeps one flag a frame."""

    def __init__(self) -> None:
        self.flags: list[np.ndarray] = []

    def add(self, target: np.ndarray, activations: np.ndarray) -> None:
        self.flags.append(activations > 0.5)

    def finish(self) -> Transcription:
        return Transcription(extras={"sung": np.concatenate(self.flags)})


class ActivityTask(Task):
    """Learns from pitch labels, and writes `activity.csv`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.units = {"accuracy": "%"}

    def check_data(self, data: TrainingData, tracks: Sequence[Track]) -> None:
        for track in tracks:
            if len(read_song(track).sung) <= data.segment_frames:
                raise MajlError(f"{track.name}: is shorter than segment_seconds.")

    def examples(self, data: TrainingData) -> tuple[Segments, list[int]]:
        songs = [read_song(track) for track in data.tracks]
        return Segments(songs, data.segment_frames), [len(song.mixture) for song in songs]

    def can_score(self, track: Track) -> bool:
        return track.has_pitch

    def score(self, track: Track, final: bool) -> dict[str, float]:
        mixture, sung = read_song(track)
        found = separate(mixture.numpy(), RATE, self.model).extras["sung"]
        return {"accuracy": 100 * np.mean(found == sung.numpy())}

    def merit(self, summary: Mapping[str, float]) -> float:
        return summary.get("accuracy", 0)

    def decoder(self, options: Options) -> Decoder:
        return ActivityDecoder()

    def output_names(self, options: Options) -> list[str]:
        return ["activity.csv"]

    def write(self, found: Transcription, folder: Path, song: Path, options: Options) -> None:
        edges = np.flatnonzero(np.diff(found.extras["sung"], prepend=False, append=False))
        seconds = edges.reshape(-1, 2) * HOP / RATE
        np.savetxt(folder / "activity.csv", seconds, "%.2f", ",", header="start,end", comments="")


@hookimpl
def majl_tasks() -> dict[str, Callable[..., Task]]:
    return {"activity": ActivityTask}


@hookimpl
def majl_networks() -> dict[str, Callable[..., Model]]:
    return {"activity": ActivityNet}


@hookimpl
def majl_objectives() -> dict[str, Callable[..., Objective]]:
    return {"activity": ActivityLoss}
