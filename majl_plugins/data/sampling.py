"""Drawing examples: how often each track is chosen, and where a segment is cut from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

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
    source_length,
    transform,
)
from majl_plugins.data.prepared import PreparedTrack

_LEAD_SECONDS = 0.2
_TAIL_SECONDS = 0.04

_RESOLUTION = 10**12

TrackWriter = Callable[[Track, Path], Any]


class _HasLength(Protocol):
    @property
    def samples(self) -> int: ...


Array = TypeVar("Array")
Drawn = TypeVar("Drawn", bound=_HasLength)


class Pool(Generic[Drawn]):
    """Tracks drawn in proportion to whole-number `weights`, or else to their length."""

    def __init__(self, tracks: Sequence[Drawn], weights: Sequence[int] | None = None) -> None:
        self.tracks = tracks
        self._ends = np.cumsum(weights or [track.samples for track in tracks])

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

    def place(
        self, rng: np.random.Generator, samples: int, semitones: float
    ) -> tuple[float, int, int]:
        """Where the segment starts in frames, and the first sample and count to read."""
        count = source_length(self.length, semitones)
        speed = count / self.length
        latest = max(int(samples / self.hop - self.frames * speed), 0)
        start = int(rng.integers(latest + 1)) * self.hop - round(self._lead * speed)
        return max((start + self._lead * speed) / self.hop, 0.0), start, count

    def response(self, rng: np.random.Generator) -> np.ndarray | None:
        """A random equaliser, room, both or neither."""
        response = None
        if rng.random() < self.settings.eq_share:
            response = random_eq(rng, self.length, self.settings.eq_db)
        if rng.random() < self.settings.reverb_share:
            room = random_room(rng, self.length, self.rate)
            response = room if response is None else response * room
        return response

    def gain(self, rng: np.random.Generator) -> np.float32:
        """A random factor for a whole example."""
        return np.float32(10 ** (rng.uniform(-1, 1) * self.settings.gain_db / 20))

    def render(self, audio: Floats, response: np.ndarray | None) -> Floats:
        """From the samples that `place` named to the segment."""
        return self.trim(transform(audio, self.length, response))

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


class Pools(NamedTuple):
    """The tracks for each role."""

    voices: Pool[PreparedTrack]
    backings: Pool[PreparedTrack]
    leads: Pool[PreparedTrack]
    solos: Pool[PreparedTrack]

    @classmethod
    def of(
        cls,
        tracks: Sequence[PreparedTrack],
        datasets: Sequence[str] = (),
        sampling: Sampling | None = None,
    ) -> "Pools":
        """`datasets` names each track's. A role without weights draws every minute alike."""
        sampling, named = sampling or Sampling(), list(zip(datasets, tracks, strict=False))
        voices = [(name, track) for name, track in named if track.has_target]
        backings = [(name, track) for name, track in named if track.has_accompaniment]
        true_backings = [track for track in tracks if track.true_stems and track.has_accompaniment]
        return cls(
            _weighted(voices, sampling.voices) or Pool([t for t in tracks if t.has_target]),
            _weighted(backings, sampling.backings) or Pool(true_backings),
            _weighted(backings, sampling.leads) or Pool([]),
            _weighted(voices, sampling.solos) or Pool([]),
        )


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


def weights_by_dataset(
    datasets: Sequence[str], lengths: Sequence[int], weights: Mapping[str, float]
) -> list[int]:
    """Each track's odds: its dataset's weight, which that dataset's tracks share by length."""
    tracks = list(zip(datasets, lengths, strict=True))
    totals = {name: sum(length for own, length in tracks if own == name) for name in weights}
    scale = _RESOLUTION / max(weights.values(), default=1)
    return [int(scale * weights[name] * length / totals[name]) for name, length in tracks]


def _weighted(
    named: Sequence[tuple[str, PreparedTrack]], weights: Mapping[str, float]
) -> Pool[PreparedTrack] | None:
    chosen = [(name, track) for name, track in named if name in weights]
    odds = weights_by_dataset([n for n, _ in chosen], [t.samples for _, t in chosen], weights)
    return Pool([track for _, track in chosen], odds) if chosen else None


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
