"""Training examples, cut and augmented on demand. Each is a pure function of its key."""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.prepared import FrameLabels, PreparedTrack
from majl_plugins.data.segments import Array, Cutter, Pool

_HARMONY_DB = (-6, 0)


class Example(NamedTuple, Generic[Array]):
    """Signals of `frames * hop` samples with a level near 1, and labels for `frames + 1` frames.

    `harmony_hz` is the pitch of a second voice in the target, and 0 where there is none.
    """

    mixture: Array
    target: Array
    hz: Array
    separation_confidence: Array
    pitch_confidence: Array
    harmony_hz: Array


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
        self._voices = Pool([track for track in tracks if track.has_target])
        self._backings = Pool([track for track in tracks if track.true_stems])
        self._settings = augmentation
        self._cutter = Cutter(augmentation, rate, hop, frames)

    def __getitem__(self, key: tuple[int, ...]) -> Example[Floats]:
        rng, settings, cutter = np.random.default_rng(key), self._settings, self._cutter
        track, start, count, labels = self._voice(rng)
        target = track.target(start, count)
        # A separated voice carries traces of its own accompaniment, so it has a share of its own.
        share = settings.remix_share if track.true_stems else settings.remix_separated_share
        if (track.true_stems or share) and self._backings.tracks and rng.random() < share:
            target, backing, labels = self._remix(rng, target / track.target_level, labels)
        else:
            target = cutter.render(target, None)
            backing = cutter.render(track.accompaniment(start, count), None)
        gain, harmony_hz = cutter.gain(rng), np.zeros_like(labels.hz)
        if settings.harmony_share and rng.random() < settings.harmony_share:
            target, labels, harmony_hz = self._with_harmony(rng, target, labels)
        return Example(
            (target + backing) * gain,
            target * gain,
            labels.hz,
            labels.separation_confidence,
            labels.pitch_confidence,
            harmony_hz,
        )

    def _voice(self, rng: np.random.Generator) -> tuple[PreparedTrack, int, int, FrameLabels]:
        """A track, the samples to read from it, and their labels after the pitch shift."""
        settings, track = self._settings, self._voices.draw(rng)
        semitones = rng.uniform(-1, 1) * settings.shift_semitones
        if rng.random() < settings.high_voice_share:
            semitones = rng.uniform(*settings.high_voice_semitones)
        first_frame, start, count = self._cutter.place(rng, track.samples, semitones)
        return track, start, count, self._labels(track, first_frame, count / self._cutter.length)

    def _remix(
        self, rng: np.random.Generator, voice: Floats, labels: FrameLabels
    ) -> tuple[Floats, Floats, FrameLabels]:
        settings, kind = self._settings, rng.random()
        if kind < settings.voiceless_share:
            backing, sure = self._backing(rng), np.ones_like(labels.hz)
            return np.zeros_like(backing), backing, FrameLabels(0 * sure, sure, sure)
        voice = self._cutter.render(voice, self._cutter.response(rng))
        if kind < settings.voiceless_share + settings.solo_share:
            return voice, np.zeros_like(voice), labels
        backing = self._backing(rng)
        if rng.random() < settings.layered_share:
            share = rng.uniform(0.2, 0.8)
            backing = backing * share**0.5 + self._backing(rng) * (1 - share) ** 0.5
        ratio = 10 ** (rng.uniform(*settings.balance_db) / 20)
        level = (1 + ratio**2) ** 0.5
        return voice * (ratio / level), backing / level, labels

    def _with_harmony(
        self, rng: np.random.Generator, target: Floats, labels: FrameLabels
    ) -> tuple[Floats, FrameLabels, Floats]:
        track, start, count, second = self._voice(rng)
        if not track.true_stems:
            return target, labels, np.zeros_like(labels.hz)
        level = 0.5**0.5 * 10 ** (rng.uniform(*_HARMONY_DB) / 20) / track.target_level
        voice = self._cutter.render(track.target(start, count) * level, None)
        confidence = np.minimum(labels.pitch_confidence, second.pitch_confidence)
        both = FrameLabels(labels.hz, labels.separation_confidence, confidence)
        return target + voice, both, second.hz

    def _backing(self, rng: np.random.Generator) -> Floats:
        track, cutter = self._backings.draw(rng), self._cutter
        semitones = rng.uniform(-1, 1) * self._settings.shift_semitones
        _, start, count = cutter.place(rng, track.samples, semitones)
        audio = track.accompaniment(start, count) / track.accompaniment_level
        return cutter.render(audio, cutter.response(rng))

    def _labels(self, track: PreparedTrack, first_frame: float, speed: float) -> FrameLabels:
        base = int(first_frame)
        position = first_frame - base + np.arange(self._cutter.frames + 1) * speed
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
