"""Tracks decoded once to scratch files at the model's rate, so that a segment is one small read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from majl_plugins.core.pitch_curve import Floats
from majl_plugins.io.atomic import write_bytes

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
    separated them, and `has_target` is False for a backing track.
    """

    path: Path
    samples: int
    frames: int
    target_level: float
    accompaniment_level: float
    true_stems: bool
    has_target: bool

    def target(self, start: int, count: int) -> Floats:
        """`count` samples from `start`, with zeros past either end."""
        return read_samples(self.path, 0, self.samples, start, count)

    def accompaniment(self, start: int, count: int) -> Floats:
        """`count` samples from `start`, with zeros past either end."""
        return read_samples(self.path, 1, self.samples, start, count)

    def labels(self, start: int, count: int) -> FrameLabels:
        """Up to `count` frames from frame `start`."""
        count = min(count, self.frames - start)
        table = np.fromfile(self.path, "<f4", 3 * count, offset=4 * self.samples + 12 * start)
        return FrameLabels(*table.reshape(-1, 3).T)


def read_samples(path: Path, signal: int, samples: int, start: int, count: int) -> Floats:
    """Part of one of a file's signals, which are each `samples` 16-bit floats."""
    audio = np.zeros(count, np.float32)
    first, last = max(start, 0), min(start + count, samples)
    if last > first:
        stored = np.fromfile(path, "<f2", last - first, offset=2 * (signal * samples + first))
        audio[first - start : last - start] = stored
    return audio


def write_prepared(
    path: Path, mixture: Floats, target: Floats | None, labels: FrameLabels, *, true_stems: bool
) -> PreparedTrack:
    """Write a track's scratch file; a backing track has no `target`."""
    level = max(rms(mixture), 1e-8)
    voice = np.zeros_like(mixture) if target is None else target / level
    backing = mixture / level - voice
    table = np.stack([labels.hz, labels.separation_confidence, labels.pitch_confidence], 1)
    stems = np.concatenate([voice, backing]).clip(-6e4, 6e4).astype("<f2")
    write_bytes(path, stems.tobytes() + table.astype("<f4").tobytes())
    levels = max(rms(voice), _QUIETEST_STEM), max(rms(backing), _QUIETEST_STEM)
    return PreparedTrack(path, len(mixture), len(table), *levels, true_stems, target is not None)


def rms(audio: Floats) -> float:
    """The level."""
    return float(np.sqrt(np.mean(np.square(audio), dtype=np.float64)))
