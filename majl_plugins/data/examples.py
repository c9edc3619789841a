"""Training examples, cut and augmented on demand. Each is a pure function of its key."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import fft
from torch.utils.data import Dataset

from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.data.augmentation import (
    Augmentation,
    random_eq,
    random_room,
    source_length,
    transform,
)
from majl_plugins.data.prepared import FrameLabels, PreparedTrack

_LEAD_SECONDS = 0.2
_TAIL_SECONDS = 0.04
Array = TypeVar("Array")


class Example(NamedTuple, Generic[Array]):
    """Signals of `frames * hop` samples with a level near 1, and labels for `frames + 1` frames."""

    mixture: Array
    target: Array
    hz: Array
    separation_confidence: Array
    pitch_confidence: Array


class _Pool:
    """Tracks drawn in proportion to their length."""

    def __init__(self, tracks: Sequence[PreparedTrack]) -> None:
        self.tracks = tracks
        self._ends = np.cumsum([track.samples for track in tracks])

    def draw(self, rng: np.random.Generator) -> PreparedTrack:
        return self.tracks[np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right")]


class Examples(Dataset[Example[Floats]]):
    """An endless set of examples, indexed by tuples of whole numbers that seed them."""

    def __init__(
        self,
        tracks: Sequence[PreparedTrack],
        augmentation: Augmentation,
        rate: int,
        hop: int,
        frames: int,
    ) -> None:
        self._voices = _Pool([track for track in tracks if track.has_target])
        self._backings = _Pool([track for track in tracks if track.true_stems])
        self._settings = augmentation
        self._rate, self._hop, self._frames = rate, hop, frames
        self._lead = int(_LEAD_SECONDS * rate)
        self._length = fft.next_fast_len(
            self._lead + frames * hop + int(_TAIL_SECONDS * rate), real=True
        )

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        rng = np.random.default_rng(key)
        settings, track = self._settings, self._voices.draw(rng)
        semitones = rng.uniform(-1, 1) * settings.shift_semitones
        if rng.random() < settings.high_voice_share:
            semitones = rng.uniform(*settings.high_voice_semitones)
        first_frame, start, count = self._place(rng, track, semitones)
        labels = self._labels(track, first_frame, count / self._length)
        target = track.target(start, count)

        # A separated voice carries traces of its own accompaniment, so it stays with it.
        if track.true_stems and rng.random() < settings.remix_share:
            target, backing, labels = self._remix(rng, target / track.target_level, labels)
        else:
            target = self._render(target, None)
            backing = self._render(track.accompaniment(start, count), None)
        gain = np.float32(10 ** (rng.uniform(-1, 1) * settings.gain_db / 20))
        return Example(
            (target + backing) * gain,
            target * gain,
            labels.hz,
            labels.separation_confidence,
            labels.pitch_confidence,
        )

    def _remix(
        self, rng: np.random.Generator, voice: Floats, labels: FrameLabels
    ) -> tuple[Floats, Floats, FrameLabels]:
        settings, kind = self._settings, rng.random()
        if kind < settings.voiceless_share:
            backing, sure = self._backing(rng), np.ones_like(labels.hz)
            return np.zeros_like(backing), backing, FrameLabels(0 * sure, sure, sure)
        voice = self._render(voice, self._response(rng))
        if kind < settings.voiceless_share + settings.solo_share:
            return voice, np.zeros_like(voice), labels
        backing = self._backing(rng)
        if rng.random() < settings.layered_share:
            share = rng.uniform(0.2, 0.8)
            backing = backing * share**0.5 + self._backing(rng) * (1 - share) ** 0.5
        ratio = 10 ** (rng.uniform(*settings.balance_db) / 20)
        level = (1 + ratio**2) ** 0.5
        return voice * (ratio / level), backing / level, labels

    def _backing(self, rng: np.random.Generator) -> Floats:
        track = self._backings.draw(rng)
        _, start, count = self._place(
            rng, track, rng.uniform(-1, 1) * self._settings.shift_semitones
        )
        audio = track.accompaniment(start, count) / track.accompaniment_level
        return self._render(audio, self._response(rng))

    def _place(
        self, rng: np.random.Generator, track: PreparedTrack, semitones: float
    ) -> tuple[float, int, int]:
        """Where the segment starts, in frames, and the samples to read, margins included."""
        count = source_length(self._length, semitones)
        speed = count / self._length
        latest = max(int(track.samples / self._hop - self._frames * speed), 0)
        start = int(rng.integers(latest + 1)) * self._hop - round(self._lead * speed)
        return max((start + self._lead * speed) / self._hop, 0.0), start, count

    def _labels(self, track: PreparedTrack, first_frame: float, speed: float) -> FrameLabels:
        base = int(first_frame)
        position = first_frame - base + np.arange(self._frames + 1) * speed
        stored = track.labels(base, int(position[-1]) + 2)
        hz = PitchCurve(np.arange(len(stored.hz), dtype=float), stored.hz).at(position) * speed
        # A frame between two stored ones is trusted as little as the less trusted.
        near = np.stack([np.floor(position), np.ceil(position)]).astype(int)
        near = near.clip(max=len(stored.hz) - 1)
        return FrameLabels(
            hz.astype(np.float32),
            stored.separation_confidence[near].min(0),
            stored.pitch_confidence[near].min(0),
        )

    def _response(self, rng: np.random.Generator) -> np.ndarray | None:
        response = None
        if rng.random() < self._settings.eq_share:
            response = random_eq(rng, self._length, self._settings.eq_db)
        if rng.random() < self._settings.reverb_share:
            room = random_room(rng, self._length, self._rate)
            response = room if response is None else response * room
        return response

    def _render(self, audio: Floats, response: np.ndarray | None) -> Floats:
        rendered = transform(audio, self._length, response)
        return rendered[self._lead : self._lead + self._frames * self._hop]
