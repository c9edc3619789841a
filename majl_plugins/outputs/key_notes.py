"""A transcriber's activations to the notes of its keys, piece by piece, in bounded memory."""

import numpy as np

from majl_plugins.core.arrays import Floats, around
from majl_plugins.core.model_info import KEYS, LOWEST_KEY, TranscriberInfo
from majl_plugins.core.notes import Note

# Frames to either side within which an onset has to be the highest.
_REACH = 2

# How surely a key must sound to make a note without an onset. A hum stays below it.
_SURE = 0.5


class Tracker:
    """Turns one recording's activations (frames, parts, `rows`, 88) into notes."""

    rows = 2
    # In frames: how long before its first silent frame a note ends.
    release = 0.0
    keeps_short_notes = False

    def __init__(self, model: TranscriberInfo) -> None:
        self._rules, self._seconds = model.rules, model.hop / model.sample_rate
        self._notes: list[list[Note]] = [[] for _ in model.instruments or [""]]
        self._waiting: Floats = np.zeros((_REACH, len(self._notes), self.rows, KEYS), np.float32)
        # For each part and key that sounds: its onset in frames, and its velocity.
        self._held: dict[tuple[int, int], tuple[float, int]] = {}
        self._frame = 0

    def add(self, activations: Floats) -> None:
        """Take the next frames."""
        frames = np.concatenate([self._waiting, activations])
        self._waiting = frames[-2 * _REACH :]
        for first in range(len(frames) - 2 * _REACH):
            self._step(frames[first : first + 2 * _REACH + 1])
            self._frame += 1

    def finish(self) -> list[list[Note]]:
        """Each part's notes."""
        self.add(np.zeros_like(self._waiting[:_REACH]))
        for part, key in list(self._held):
            self._end(part, key, self._frame - self.release)
        return [sorted(notes) for notes in self._notes]

    def _step(self, window: Floats) -> None:
        """Start and end the notes of the middle one of five frames."""
        raise NotImplementedError

    def _strike(self, part: int, key: int, frame: float, force: float = 80 / 127) -> None:
        if (part, key) in self._held:
            self._end(part, key, frame)
        self._held[part, key] = frame, max(round(127 * float(force)), 1)

    def _end(self, part: int, key: int, frame: float) -> None:
        onset, velocity = self._held.pop((part, key))
        if self.keeps_short_notes or frame - onset >= self._rules.shortest_frames:
            times = onset * self._seconds, frame * self._seconds
            self._notes[part].append(Note(*times, LOWEST_KEY + key, velocity))


class NoteTracker(Tracker):
    """Follows the model's `OnsetRules`, on each key of each part."""

    _was_above = np.zeros(KEYS, bool)

    def _step(self, window: Floats) -> None:
        rules, onsets = self._rules, window[:, :, 1]
        above = onsets[_REACH] > rules.onset_threshold
        sounds = above | (window[_REACH, :, 0] > rules.frame_threshold)
        if rules.peaks:
            above &= onsets[_REACH] == around(onsets.max(0), 1).max(-1)
        starts, self._was_above = above & ~self._was_above, above
        if self._frame == 0:
            # Training segments begin in mid-note, so models learn to hear no onset here.
            starts |= sounds & (onsets.max(0) <= rules.onset_threshold)
        for part, key in [place for place in self._held if not sounds[place]]:
            self._end(part, key, self._frame)
        for part, key in np.argwhere(starts).tolist():
            self._strike(part, key, self._frame)


class PerformanceTracker(Tracker):
    """Reads the one part that `performance_rolls` writes.

    An onset is shared between two frames. So a peak and its two neighbours together have to pass
    the model's `onset_threshold`, and their centre of mass is the note's time.
    """

    rows, release, keeps_short_notes = 3, 0.5, True

    def _step(self, window: Floats) -> None:
        rules, frame, near = self._rules, self._frame, slice(_REACH - 1, _REACH + 2)
        sounding, onsets, velocities = window[:, 0].swapaxes(0, 1)
        before, here, after = onsets[near]
        mass = before + here + after
        is_peak = (here > onsets[:_REACH].max(0)) & (here >= onsets[_REACH + 1 :].max(0))
        sounds = sounding[_REACH] > rules.frame_threshold
        # Silent frames arrive as zeros, which takes up to half of the onset that ends a silence.
        follows_silence = frame > 0 and not velocities[_REACH - 1].any()
        least = rules.onset_threshold / (2 if follows_silence else 1)
        for key in np.flatnonzero(is_peak & (mass > least)).tolist():
            onset = frame + float((after[key] - before[key]) / mass[key])
            self._strike(0, key, onset, onsets[near, key] @ velocities[near, key] / mass[key])
        if frame == 0:
            # Training segments begin in mid-note, so models learn to hear no onset here.
            unheard = (sounding[_REACH] > _SURE) & (onsets.sum(0) <= rules.onset_threshold)
            for key in np.flatnonzero(unheard).tolist():
                self._strike(0, key, 0.0, velocities[_REACH, key])
        for (_, key), (onset, _) in list(self._held.items()):
            if not sounds[key] and frame > onset + 1.5:
                self._end(0, key, frame - self.release)
