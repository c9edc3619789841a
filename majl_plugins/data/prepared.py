"""Tracks decoded once to scratch files at the model's rate, so that a segment is one small read."""

from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.storage.atomic import write_bytes

# A nearly silent stem is not raised to full level, which would only amplify its noise.
_QUIETEST_STEM = 0.1


@dataclass(frozen=True)
class FrameLabels:
    """Per frame: the pitch in Hz, and how far each task's label is trusted (eq. 5 to 7)."""

    hz: Floats
    separation_confidence: Floats
    pitch_confidence: Floats


@dataclass(frozen=True)
class PreparedTrack:
    """A scratch file: target and accompaniment in 16-bit floats, then the frame labels.

    The stems are scaled so that their mixture has level 1. `true_stems` is False when a model
    separated them. `stored` counts the channels kept of each: none of a stem that the track lacks,
    and one where all are alike. `band_hz` is the highest frequency that the files could hold.
    Where the target `is_divided`, it is a lead voice plus the target of any `backing_vocals`.
    """

    path: Path
    samples: int
    frames: int
    target_level: float
    accompaniment_level: float
    true_stems: bool
    stored: tuple[int, int]
    channels: int | None = None
    band_hz: float = inf
    is_divided: bool = False
    backing_vocals: "PreparedTrack | None" = None

    @property
    def has_target(self) -> bool:
        """False for a backing track."""
        return self.stored[0] > 0

    @property
    def has_accompaniment(self) -> bool:
        """False for a voice alone."""
        return self.stored[1] > 0

    def target(self, start: int, count: int) -> Floats:
        """`count` samples from `start`, with zeros past either end. Channels come first."""
        return self._read(range(self.stored[0]), start, count)

    def accompaniment(self, start: int, count: int) -> Floats:
        """`count` samples from `start`, with zeros past either end. Channels come first."""
        return self._read(range(self.stored[0], sum(self.stored)), start, count)

    def voices(self, start: int, count: int) -> list[Floats]:
        """As `target`: the lead and the backing vocals if it is divided, and else all as one."""
        whole = self.target(start, count)
        if self.backing_vocals is None:
            return [whole, np.zeros_like(whole)] if self.is_divided else [whole]
        behind = self.backing_vocals.target(start, count)
        return [whole - behind, behind]

    def labels(self, start: int, count: int) -> FrameLabels:
        """Up to `count` frames from frame `start`."""
        count = min(count, self.frames - start)
        offset = 2 * sum(self.stored) * self.samples + 12 * start
        return FrameLabels(
            *np.fromfile(self.path, "<f4", 3 * count, offset=offset).reshape(-1, 3).T
        )

    def _read(self, signals: range, start: int, count: int) -> Floats:
        audio = np.zeros((self.channels or 1, count), np.float32)
        if signals:
            audio[:] = [read_samples(self.path, row, self.samples, start, count) for row in signals]
        return audio if self.channels else audio[0]


def read_samples(path: Path, signal: int, samples: int, start: int, count: int) -> Floats:
    """Part of one of a file's signals, which are each `samples` 16-bit floats."""
    audio = np.zeros(count, np.float32)
    first, last = max(start, 0), min(start + count, samples)
    if last > first:
        stored = np.fromfile(path, "<f2", last - first, offset=2 * (signal * samples + first))
        audio[first - start : last - start] = stored
    return audio


def write_prepared(
    path: Path,
    mixture: Floats,
    target: Floats | None,
    labels: FrameLabels,
    *,
    true_stems: bool,
    solo: bool = False,
    band_hz: float = inf,
) -> PreparedTrack:
    """Write a track's scratch file from (samples,) or (samples, channels).

    A backing track has no `target`, and a `solo` track has nothing else.
    """
    level = rms(mixture)
    voice = np.zeros_like(mixture) if target is None else target / level
    backing = mixture / level - voice
    stems = [] if target is None else _distinct(voice), [] if solo else _distinct(backing)
    audio = [row.clip(-6e4, 6e4).astype("<f2").tobytes() for stem in stems for row in stem]
    table = np.stack([labels.hz, labels.separation_confidence, labels.pitch_confidence], 1)
    write_bytes(path, b"".join([*audio, table.astype("<f4").tobytes()]))
    levels = max(rms(voice), _QUIETEST_STEM), max(rms(backing), _QUIETEST_STEM)
    stored, channels = (
        (len(stems[0]), len(stems[1])),
        mixture.shape[1] if mixture.ndim > 1 else None,
    )
    return PreparedTrack(
        path, len(mixture), len(table), *levels, true_stems, stored, channels, band_hz
    )


def _distinct(audio: Floats) -> list[Floats]:
    """The channels, or the first one if they are all alike."""
    first, *others = audio.reshape(len(audio), -1).T
    return [first] if all(np.array_equal(first, other) for other in others) else [first, *others]
