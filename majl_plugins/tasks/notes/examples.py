"""Training examples with piano rolls. Each is a pure function of its key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
import soxr
from torch.utils.data import Dataset

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.model_info import KEYS, LOWEST_KEY
from majl_plugins.data.augmentation import happens, transform
from majl_plugins.data.loading import LoadedScore
from majl_plugins.data.prepared import ScratchFile, as_stored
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
class PreparedScore(ScratchFile):
    """Its `signals` are the mixture alone, or else its stems.

    `notes` has rows of onset and offset in samples, MIDI pitch, velocity and part.
    """

    signals: int
    notes: Floats


def write_prepared_score(path: Path, score: LoadedScore, rate: int) -> PreparedScore:
    """Write a track's scratch file, scaled to level 1."""
    signals = score.mixture[None] if score.stems is None else score.stems
    write_bytes(path, as_stored(signals / rms(signals.sum(0))))
    rows = [(*note, part) for part, notes in enumerate(score.notes) for note in notes]
    table = np.array(rows).reshape(-1, 5) * [rate, rate, 1, 1, 1]
    return PreparedScore(path, signals.shape[1], len(signals), table)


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

    def __init__(self, tracks: Sequence[PreparedScore], parts: int, cutter: Cutter) -> None:
        self._pool, self._parts, self._cutter = Pool(tracks), parts, cutter

    def __getitem__(self, key: tuple[int, ...]) -> NoteExample[Floats]:
        rng, cutter = np.random.default_rng(key), self._cutter
        track, most = self._pool.draw(rng), int(cutter.settings.shift_semitones)
        place = cutter.place(rng, track, int(rng.integers(-most, most + 1)))
        response, gain = cutter.response(rng), cutter.gain(rng)
        signals = track.read(range(track.signals), place.start, place.samples)
        signals = cutter.trim(transform(signals, cutter.length, response))
        notes = track.notes[:, [0, 1, 2, 4]]
        notes[:, :2] = (notes[:, :2] / cutter.hop - place.first_frame) / place.speed
        notes[:, 2] += round(12 * np.log2(place.speed))
        rolls = piano_rolls(notes, cutter.frames + 1, self._parts)
        stems = signals if len(signals) > 1 else signals[:0]
        return NoteExample(gain * signals.sum(0), rolls, gain * stems)

    def activity(self) -> Floats:
        """The share of the training set's frames in which each part plays."""
        hop, playing = self._cutter.hop, np.zeros(self._parts)
        for track in self._pool.tracks:
            active = np.zeros((self._parts, track.samples // hop + 1), bool)
            for onset, offset, *_, part in track.notes:
                active[int(part), round(onset / hop) : round(offset / hop)] = True
            playing += active.sum(1)
        return playing / sum(track.samples // hop + 1 for track in self._pool.tracks)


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
    """An endless set, as heard in many rooms. `weights` are those of the tracks' datasets."""

    def __init__(
        self,
        tracks: Sequence[PreparedScore],
        cutter: Cutter,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        self._pool, self._settings = Pool(tracks, weights), cutter.settings
        self._rate, self._hop, self._frames = cutter.rate, cutter.hop, cutter.frames
        self._lead = round(_LEAD_SECONDS * cutter.rate)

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
        audio = track.read(range(1), start, count)[0]
        audio = soxr.resample(audio, self._rate * speed, self._rate, "MQ")[: self._lead + length]
        notes = track.notes[:, :4].copy()
        notes[:, :2] = ((notes[:, :2] - start) / speed - self._lead) / self._hop
        notes[:, 2] += semitones
        return audio, notes
