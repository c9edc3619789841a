"""Training examples with piano rolls. Each is a pure function of its key."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
import soxr
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.model_info import KEYS, LOWEST_KEY
from majl_plugins.data.augmentation import Augmentation, happens
from majl_plugins.data.loading import LoadedScore
from majl_plugins.data.prepared import read_samples
from majl_plugins.data.sampling import Array, Cutter, Pool
from majl_plugins.data.synthesis.piano_sound import background, knocks, recorded
from majl_plugins.storage.atomic import write_bytes

# What is played this long before a segment still rings in it.
_LEAD_SECONDS = 0.6
_DETUNED_SHARE, _MOST_DETUNING = 0.5, 0.35
_NOISY_SHARE, _NOISE_DB = 0.75, (-60, -18)
_KNOCKING_SHARE = 0.3


class NoteExample(NamedTuple, Generic[Array]):
    """One training example of a note model. In a batch, each tensor has a batch axis first.

    Args:
        mixture: `frames * hop` samples with a level near 1.
        rolls: Where keys sound, start and end, shaped (frames + 1, parts, 3, 88).
        stems: The parts' stems, shaped (parts, samples), if training has them.
    """

    mixture: Array
    rolls: Array
    stems: Array


@dataclass(frozen=True)
class PreparedScore:
    """A scratch file of `signals` in 16-bit floats: the mixture alone, or else its stems.

    `notes` has rows of onset and offset in samples, MIDI pitch and part.
    """

    path: Path
    samples: int
    signals: int
    notes: Floats


def write_prepared_score(path: Path, score: LoadedScore, rate: int) -> PreparedScore:
    """Write a track's scratch file, scaled to level 1."""
    signals = score.mixture[None] if score.stems is None else score.stems
    scaled = signals / rms(signals.sum(0))
    write_bytes(path, scaled.clip(-6e4, 6e4).astype("<f2").tobytes())
    rows = [
        (note.onset * rate, note.offset * rate, note.pitch, part)
        for part, notes in enumerate(score.notes)
        for note in notes
    ]
    return PreparedScore(path, signals.shape[1], len(signals), np.array(rows).reshape(-1, 4))


def piano_rolls(notes: Floats, frames: int, parts: int) -> Floats:
    """Rows of onset and offset in frames, pitch and part, to (frames, parts, 3, 88).

    Times and pitches are rounded. A key sounds from its onset's frame up to its offset's.
    """
    rolls = np.zeros((frames, parts, 3, KEYS), np.float32)
    near = notes[(notes[:, 1] >= -1) & (notes[:, 0] <= frames)]
    for onset, offset, pitch, part in np.floor(near + 0.5).astype(int).tolist():
        offset, key = max(offset, onset + 1), pitch - LOWEST_KEY
        if 0 <= key < KEYS:
            rolls[max(onset, 0) : max(offset, 0), part, 0, key] = 1
            for kind, frame in ((1, onset), (2, offset)):
                if 0 <= frame < frames:
                    rolls[frame, part, kind, key] = 1
    return rolls


class NoteExamples(Dataset[NoteExample[Floats]]):
    """An endless set, shifted by whole semitones so that notes stay on their keys."""

    def __init__(
        self,
        tracks: Sequence[PreparedScore],
        parts: int,
        augmentation: Augmentation,
        rate: int,
        hop: int,
        frames: int,
    ) -> None:
        self._pool, self._parts = Pool(tracks), parts
        self._cutter = Cutter(augmentation, rate, hop, frames)

    def __getitem__(self, key: tuple[int, ...]) -> NoteExample[Floats]:
        rng, cutter = np.random.default_rng(key), self._cutter
        track, most = self._pool.draw(rng), int(cutter.settings.shift_semitones)
        semitones = int(rng.integers(-most, most + 1))
        first_frame, start, count = cutter.place(rng, track.samples, semitones)
        response, gain = cutter.response(rng), cutter.gain(rng)
        signals = np.stack(
            [
                cutter.render(
                    read_samples(track.path, index, track.samples, start, count), response
                )
                for index in range(track.signals)
            ]
        )
        notes, speed = track.notes.copy(), count / cutter.length
        notes[:, :2] = (notes[:, :2] / cutter.hop - first_frame) / speed
        notes[:, 2] += round(12 * np.log2(speed))
        rolls = piano_rolls(notes, cutter.frames + 1, self._parts)
        return NoteExample(
            gain * signals.sum(0), rolls, gain * signals[: len(signals) * (len(signals) > 1)]
        )

    def activity(self) -> Floats:
        """The share of the training set's frames in which each part plays."""
        hop, playing = self._cutter.hop, np.zeros(self._parts)
        for track in self._pool.tracks:
            active = np.zeros((self._parts, track.samples // hop + 1), bool)
            for onset, offset, _, part in track.notes:
                active[int(part), round(onset / hop) : round(offset / hop)] = True
            playing += active.sum(1)
        return playing / sum(track.samples // hop + 1 for track in self._pool.tracks)


def write_prepared_performance(path: Path, score: LoadedScore, rate: int) -> PreparedScore:
    """Write a scratch file whose notes have their velocity in place of their part."""
    prepared = write_prepared_score(path, score, rate)
    velocities = [note.velocity for notes in score.notes for note in notes]
    return replace(prepared, notes=np.column_stack([prepared.notes[:, :3], velocities]))


def performance_rolls(notes: Floats, frames: int) -> Floats:
    """Rows of onset and offset in frames, pitch and velocity, to (frames, 1, 3, 88).

    The rolls say where keys sound, where they start, and how hard, from 0 to 1. An onset is shared
    between the frames on either side of it, of which the nearer gets more.
    """
    rolls = np.zeros((frames, 3, KEYS), np.float32)
    near = notes[(notes[:, 1] >= -1) & (notes[:, 0] < frames)]
    for onset, offset, pitch, velocity in near.tolist():
        key, before = round(pitch) - LOWEST_KEY, int(np.floor(onset))
        if 0 <= key < KEYS:
            first, last = np.ceil([onset, offset]).clip(0).astype(int)
            rolls[first:last, 0, key] = 1
            for frame in (before, before + 1):
                if 0 <= frame < frames:
                    share = max(1 - abs(onset - frame), rolls[frame, 1, key])
                    rolls[frame, 1:, key] = share, velocity / 127
    return rolls[:, None]


class PerformanceExamples(Dataset[NoteExample[Floats]]):
    """An endless set, whose tracks are drawn by their `weights`."""

    def __init__(
        self,
        tracks: Sequence[PreparedScore],
        weights: Sequence[int],
        augmentation: Augmentation,
        rate: int,
        hop: int,
        frames: int,
    ) -> None:
        self._pool, self._settings = Pool(tracks, weights), augmentation
        self._rate, self._hop, self._frames = rate, hop, frames
        self._lead = round(_LEAD_SECONDS * rate)

    def __getitem__(self, key: tuple[int, ...]) -> NoteExample[Floats]:
        rng, settings, length = np.random.default_rng(key), self._settings, self._frames * self._hop
        notes: Floats
        if happens(rng, settings.voiceless_share):
            audio, notes = background(rng, length, self._rate), np.zeros((0, 4))
        else:
            audio, notes = self._performance(rng)
            audio = recorded(rng, audio, self._rate, settings)[self._lead :]
            if happens(rng, _NOISY_SHARE):
                audio += background(rng, length, self._rate) * 10 ** (rng.uniform(*_NOISE_DB) / 20)
        if happens(rng, _KNOCKING_SHARE):
            audio += knocks(rng, length, self._rate) * rms(audio)
        audio *= 10 ** (rng.uniform(-1, 1) * settings.gain_db / 20)
        rolls = performance_rolls(notes, self._frames + 1)
        return NoteExample(audio, rolls, np.zeros((0, length), np.float32))

    def _performance(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        detuning = rng.uniform(-1, 1) * _MOST_DETUNING * happens(rng, _DETUNED_SHARE)
        audio, notes = self._excerpt(rng, detuning)
        if happens(rng, self._settings.layered_share):
            other, more = self._excerpt(rng, detuning)
            audio += other * (rms(audio) / max(rms(other), 0.1) * 10 ** (rng.uniform(-10, 0) / 20))
            notes = np.concatenate([notes, more])
        return audio, notes

    def _excerpt(self, rng: np.random.Generator, detuning: float) -> tuple[Floats, Floats]:
        """Audio with the lead before it, and notes timed in frames from the lead's end."""
        track, most = self._pool.draw(rng), int(self._settings.shift_semitones)
        semitones, length = int(rng.integers(-most, most + 1)), self._frames * self._hop
        speed = 2 ** ((semitones + detuning) / 12)
        start = int(rng.integers(max(track.samples - round(length * speed), 0) + 1))
        start -= round(self._lead * speed)
        count = round((self._lead + length) * speed) + 2
        audio = read_samples(track.path, 0, track.samples, start, count)
        audio = soxr.resample(audio, self._rate * speed, self._rate, "MQ")[: self._lead + length]
        notes = track.notes.copy()
        notes[:, :2] = ((notes[:, :2] - start) / speed - self._lead) / self._hop
        notes[:, 2] += semitones
        return audio, notes
