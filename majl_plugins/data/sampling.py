"""Drawing examples: how often each track is chosen, and where a segment is cut from it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import fft

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.data.augmentation import (
    Augmentation,
    random_eq,
    random_room,
)
from majl_plugins.data.prepared import Place, PreparedTrack, ScratchFile

_LEAD_SECONDS, _TAIL_SECONDS = 0.2, 0.04
_RESOLUTION = 10**12

TrackWriter = Callable[[Track, Path], Any]
Array = TypeVar("Array")
Drawn = TypeVar("Drawn", bound=ScratchFile)


class Pool(Generic[Drawn]):
    """Tracks that are drawn by their length.

    With `weights`, only those datasets' tracks are drawn, and they share their dataset's weight.
    """

    def __init__(self, tracks: Sequence[Drawn], weights: Mapping[str, float] | None = None) -> None:
        self.tracks = [track for track in tracks if weights is None or track.dataset in weights]
        odds, totals = [track.samples for track in self.tracks], Counter[str]()
        if weights:
            for track in self.tracks:
                totals[track.dataset] += track.samples
            scale = _RESOLUTION / max(weights.values())
            odds = [
                int(scale * weights[t.dataset] * t.samples / totals[t.dataset]) for t in self.tracks
            ]
        self._ends = np.cumsum(odds)

    def __len__(self) -> int:
        return len(self.tracks)

    def draw(self, rng: np.random.Generator) -> Drawn:
        """One track."""
        return self.tracks[np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right")]


class Cutter:
    """Segments of `frames` hops. They are processed as `length` samples, margins included."""

    def __init__(self, settings: Augmentation, rate: int, hop: int, frames: int) -> None:
        self.settings, self.rate, self.hop, self.frames = settings, rate, hop, frames
        self._lead = int(_LEAD_SECONDS * rate)
        self.length: int = fft.next_fast_len(
            self._lead + frames * hop + int(_TAIL_SECONDS * rate), real=True
        )

    def place(self, rng: np.random.Generator, track: ScratchFile, semitones: float) -> Place:
        """Anywhere in the track, with about that shift: the length read is a quick one for FFTs."""
        count = self.length
        if semitones:
            count = fft.next_fast_len(round(count * 2 ** (semitones / 12) * 0.995))
        speed = count / self.length
        latest = max(int(track.samples / self.hop - self.frames * speed), 0)
        start = int(rng.integers(latest + 1)) * self.hop - round(self._lead * speed)
        first = max((start + self._lead * speed) / self.hop, 0.0)
        return Place(start, count, speed, first, self.frames + 1)

    def response(self, rng: np.random.Generator) -> np.ndarray | None:
        """A random equaliser, room, both or neither."""
        response = None
        if rng.random() < self.settings.eq_share:
            response = random_eq(rng, self.length, self.settings.eq_db, self.settings.eq_radians)
        if rng.random() < self.settings.reverb_share:
            room = random_room(rng, self.length, self.rate)
            response = room if response is None else response * room
        return response

    def gain(self, rng: np.random.Generator) -> np.float32:
        """A random factor for a whole example."""
        return np.float32(10 ** (rng.uniform(-1, 1) * self.settings.gain_db / 20))

    def trim(self, audio: Floats) -> Floats:
        """Take the margins off `length` samples."""
        return audio[..., self._lead : self._lead + self.frames * self.hop]

    def per_sample(self, frames: Floats) -> Floats:
        """The nearest frame's value for each of `length` samples; 0 in the margins."""
        values = np.zeros(self.length, np.float32)
        self.trim(values)[:] = np.repeat(frames, self.hop)[self.hop // 2 :][
            : self.frames * self.hop
        ]
        return values

    def interpolated(self, frames: Floats) -> Floats:
        """Values for each of `length` samples, on lines between those of the frames."""
        centres = self._lead + self.hop * np.arange(len(frames))
        return np.interp(np.arange(self.length), centres, frames)


@dataclass(frozen=True)
class Sampling:
    """The YAML `sampling` block: each role maps dataset names to relative weights."""

    voices: dict[str, float] = field(default_factory=dict)
    backings: dict[str, float] = field(default_factory=dict)
    leads: dict[str, float] = field(default_factory=dict)
    solos: dict[str, float] = field(default_factory=dict)


class Pools:
    """The tracks for each role. Voices and backings without weights draw every minute alike."""

    def __init__(self, tracks: Sequence[PreparedTrack], sampling: Sampling) -> None:
        voices = [track for track in tracks if track.has_target]
        backings = [track for track in tracks if track.has_accompaniment]
        true_backings = [track for track in backings if track.true_stems]
        self.voices = Pool(voices, sampling.voices) or Pool(voices)
        self.backings = Pool(backings, sampling.backings) or Pool(true_backings)
        self.leads, self.solos = Pool(backings, sampling.leads), Pool(voices, sampling.solos)


def check_sampling(sampling: Sampling, offered: Mapping[str, set[str]]) -> None:
    """Refuse a weight for a dataset that is not among those `offered` for that role."""
    for role, names in offered.items():
        for name, weight in getattr(sampling, role).items():
            if name not in names:
                raise MajlError(
                    f"sampling.{role} names '{name}', but this run's {role} come from: "
                    f"{', '.join(sorted(names))}."
                )
            if isinstance(weight, bool) or not isinstance(weight, int | float) or not weight > 0:
                raise MajlError(f"sampling.{role}.{name} must be above 0, not {weight!r}.")


@dataclass(frozen=True)
class TrainingData:
    """What a task makes its examples from.

    Args:
        tracks: The tracks to train on.
        audio: The format in which the model hears them.
        segment_frames: An example's length, in frames of that format.
        dataset: The name of the run's main dataset.
        datasets: Each track's dataset, by the track's name.
        prepare: `prepare(tracks, write)` calls `write(track, scratch_file)` once a track, shared
            among the run's processes, and returns the results.
        augmentation: The recipe's block of that name.
        sampling: The recipe's block of that name.
        reads_stems: Whether the tracks' parts have their stems.
        fills_labels: Whether the run makes up for the labels that tracks lack.
        prepared_next: The tracks that are decoded before any step is taken, so that a task's
            `check_data` need only read their labels.
    """

    tracks: Sequence[Track]
    audio: AudioFormat
    segment_frames: int
    dataset: str
    datasets: Mapping[str, str]
    prepare: Callable[[Sequence[Track], TrackWriter], list[Any]]
    augmentation: Augmentation
    sampling: Sampling
    reads_stems: bool
    fills_labels: bool = False
    prepared_next: Sequence[Track] = ()

    def cutter(self) -> Cutter:
        """For examples of that format, length and augmentation."""
        return Cutter(self.augmentation, self.audio.rate, self.audio.hop, self.segment_frames)

    def written(self, write: TrackWriter) -> list[Any]:
        """`prepare` all `tracks` as a `ScratchFile` each, which then names its dataset."""
        pairs = zip(self.tracks, self.prepare(self.tracks, write), strict=True)
        return [replace(file, dataset=self.datasets[track.name]) for track, file in pairs]
