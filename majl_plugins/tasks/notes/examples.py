"""Training examples with piano rolls. Each is a pure function of its key."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.transcriber_info import KEYS, LOWEST_KEY
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.prepared import read_samples, rms
from majl_plugins.data.score_loading import LoadedScore
from majl_plugins.data.segments import Array, Cutter, Pool
from majl_plugins.io.atomic import write_bytes


class NoteExample(NamedTuple, Generic[Array]):
    """A mixture of `frames * hop` samples with a level near 1, and its stems if training has them.

    `rolls` is (frames + 1, parts, 3, 88): where keys sound, start and end.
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
    scaled = signals / max(rms(signals.sum(0)), 1e-8)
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
