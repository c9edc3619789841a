"""Tracks decoded once to scratch files at the model's rate, so that a segment is one small read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.storage.atomic import write_bytes

# A nearly silent stem is not raised to full level, which would only amplify its noise.
_QUIETEST_STEM = 0.1


class FrameLabels(NamedTuple):
    """Per frame: the pitch in Hz, and how far each task's label is trusted (eq. 5 to 7)."""

    hz: Floats
    separation_confidence: Floats
    pitch_confidence: Floats

    def voiceless(self) -> "FrameLabels":
        """Those of as many frames in which the target is sure to be silent."""
        sure = np.ones_like(self.hz)
        return FrameLabels(0 * sure, sure, sure)


class Place(NamedTuple):
    """The `samples` from `start`, played at that `speed`, give a segment with its margins.

    The segment has `frames` frames, from the track's fractional `first_frame`.
    """

    start: int
    samples: int
    speed: float
    first_frame: float
    frames: int


@dataclass(frozen=True)
class ScratchFile:
    """It starts with signals that are each `samples` 16-bit floats."""

    path: Path
    samples: int
    dataset: str = field(default="", kw_only=True)

    def read(self, signals: range, start: int, count: int) -> Floats:
        """(signals, count), with zeros past either end. No signal at all gives one silent row."""
        audio = torch.zeros(len(signals) or 1, count)
        first, last = max(start, 0), min(start + count, self.samples)
        for row, signal in enumerate(signals if last > first else ()):
            offset = 2 * (signal * self.samples + first)
            stored = np.fromfile(self.path, np.float16, last - first, offset=offset)
            # PyTorch converts these twenty times as quickly as NumPy.
            audio[row, first - start : last - start] = torch.from_numpy(stored)
        return audio.numpy()


def as_stored(signals: Sequence[Floats] | Floats) -> bytes:
    """As a `ScratchFile` has them."""
    return b"".join(signal.clip(-6e4, 6e4).astype(np.float16).tobytes() for signal in signals)


@dataclass(frozen=True)
class PreparedTrack(ScratchFile):
    """The target and the accompaniment, and after them the frame labels.

    The stems are scaled so that their mixture has level 1. `true_stems` is False when a model
    separated them. `stored` counts the channels kept of each: none of a stem that the track lacks,
    and one where all are alike. `band_hz` is the highest frequency that the files could hold.
    Where the target `is_divided`, it is a lead voice plus the target of any `backing_vocals`.
    """

    frames: int
    target_level: float
    accompaniment_level: float
    true_stems: bool
    stored: tuple[int, int]
    channels: int | None = None
    band_hz: float = inf
    pitched: bool = True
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

    def target(self, place: Place) -> Floats:
        """(channels, samples), with one channel where all are alike."""
        return self.read(range(self.stored[0]), place.start, place.samples)

    def accompaniment(self, place: Place) -> Floats:
        """Shaped as `target` says."""
        return self.read(range(self.stored[0], sum(self.stored)), place.start, place.samples)

    def labels_at(self, place: Place) -> FrameLabels:
        """A frame between two stored ones is trusted as little as the less trusted."""
        base = int(place.first_frame)
        position = place.first_frame - base + np.arange(place.frames) * place.speed
        hz, *trust = self.labels(base, int(position[-1]) + 2)
        near = np.stack([np.floor(position), np.ceil(position)]).astype(int).clip(max=len(hz) - 1)
        hz = PitchCurve(np.arange(len(hz), dtype=float), hz).at(position) * place.speed
        return FrameLabels(hz.astype(np.float32), *(values[near].min(0) for values in trust))

    def labels(self, start: int, count: int) -> FrameLabels:
        """Up to `count` frames from frame `start`."""
        offset = 2 * sum(self.stored) * self.samples + 12 * start
        return FrameLabels(*np.fromfile(self.path, "f", 3 * count, offset=offset).reshape(-1, 3).T)


def write_prepared(
    path: Path,
    mixture: Floats,
    target: Floats | None,
    labels: FrameLabels,
    *,
    true_stems: bool,
    solo: bool = False,
    **facts: Any,
) -> PreparedTrack:
    """Write a track's scratch file from (samples,) or (samples, channels).

    A backing track has no `target`, and a `solo` track has nothing else. `facts` are further
    fields of the result.
    """
    level = rms(mixture)
    voice = np.zeros_like(mixture) if target is None else target / level
    backing = mixture / level - voice
    own, rest = [] if target is None else _distinct(voice), [] if solo else _distinct(backing)
    write_bytes(path, as_stored(own + rest) + np.stack(labels, 1).astype("f").tobytes())
    levels = max(rms(voice), _QUIETEST_STEM), max(rms(backing), _QUIETEST_STEM)
    form = (len(own), len(rest)), mixture.shape[1] if mixture.ndim > 1 else None
    return PreparedTrack(path, len(mixture), len(labels.hz), *levels, true_stems, *form, **facts)


def _distinct(audio: Floats) -> list[Floats]:
    """The channels, or the first one if they are all alike."""
    first, *others = audio.reshape(len(audio), -1).T
    return [first] if all(np.array_equal(first, other) for other in others) else [first, *others]
