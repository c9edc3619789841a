"""A transcriber's activations to the notes of its keys, piece by piece, in bounded memory."""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import KEYS, LOWEST_KEY, TranscriberInfo
from majl_plugins.core.notes import Note

# Frames to either side within which an onset has to be the highest.
_REACH = 2

# How surely a key must sound to make a note without an onset. A hum stays below it.
_SURE = 0.5


class Tracker(Protocol):
    """Turns one recording's activations into notes."""

    def add(self, activations: Floats) -> None:
        """Take the next frames."""

    def finish(self) -> list[list[Note]]:
        """Each part's notes."""


class NoteTracker:
    """Follows the model's `OnsetRules`, on each key of each part."""

    def __init__(self, model: TranscriberInfo) -> None:
        self._rules, self._seconds = model.rules, model.hop / model.sample_rate
        parts = max(len(model.instruments), 1)
        self._margin = np.zeros((_REACH, parts, 2, KEYS), np.float32)
        self._waiting: Floats = self._margin
        self._started = np.full((parts, KEYS), -1)
        self._frame = 0
        self._notes: list[list[Note]] = [[] for _ in range(parts)]

    def add(self, activations: Floats) -> None:
        """Take the next frames (frames, parts, 2, 88)."""
        self._take(activations)

    def finish(self) -> list[list[Note]]:
        """Each part's notes."""
        self._take(self._margin)
        self._end(self._started >= 0)
        return [sorted(notes) for notes in self._notes]

    def _take(self, activations: Floats) -> None:
        rules, window = self._rules, np.concatenate([self._waiting, activations])
        self._waiting = window[-2 * _REACH :]
        pitch, onset = window[:, :, 0], window[:, :, 1]
        above = onset > rules.onset_threshold
        sounds = above | (pitch > rules.frame_threshold)
        if rules.peaks:
            padded = np.pad(onset, ((_REACH, _REACH), (0, 0), (1, 1)))
            around = sliding_window_view(padded, (2 * _REACH + 1, 1, 3))
            above &= onset == around.max((-3, -2, -1))
        for index in range(_REACH, len(window) - _REACH):
            starts = above[index] & ~above[index - 1]
            if self._frame == 0:
                # Training segments begin in mid-note, so models learn to hear no onset here.
                coming = onset[index : index + _REACH + 1].max(0) > rules.onset_threshold
                starts |= sounds[index] & ~coming
            self._end((self._started >= 0) & (starts | ~sounds[index]))
            self._started[starts] = self._frame
            self._frame += 1

    def _end(self, ending: np.ndarray) -> None:
        for part, key in np.argwhere(ending).tolist():
            first = int(self._started[part, key])
            if self._frame - first >= self._rules.shortest_frames:
                times = first * self._seconds, self._frame * self._seconds
                self._notes[part].append(Note(*times, LOWEST_KEY + key))
        self._started[ending] = -1


class PerformanceTracker:
    """Reads what `performance_rolls` writes.

    An onset is shared between two frames. So a peak and its two neighbours together have to pass
    the model's `onset_threshold`, and their centre of mass is the note's time.
    """

    def __init__(self, model: TranscriberInfo) -> None:
        self._rules, self._seconds = model.rules, model.hop / model.sample_rate
        self._margin = np.zeros((_REACH, 3, KEYS), np.float32)
        self._waiting: Floats = self._margin
        # For each sounding key: its onset in frames, and its velocity.
        self._held: dict[int, tuple[float, int]] = {}
        self._frame = 0
        self._notes: list[Note] = []

    def add(self, activations: Floats) -> None:
        """Take the next frames (frames, 1, 3, 88)."""
        self._take(activations[:, 0])

    def finish(self) -> list[list[Note]]:
        """The notes, as the only part."""
        self._take(self._margin)
        for key in list(self._held):
            self._release(key, self._frame - 0.5)
        return [sorted(self._notes)]

    def _take(self, activations: Floats) -> None:
        window = np.concatenate([self._waiting, activations])
        self._waiting = window[-2 * _REACH :]
        for first in range(len(window) - 2 * _REACH):
            self._step(*window[first : first + 2 * _REACH + 1].swapaxes(0, 1))
            self._frame += 1

    def _step(self, sounding: Floats, onsets: Floats, velocities: Floats) -> None:
        """Each argument is (5, 88), with the present frame in the middle."""
        rules, frame, near = self._rules, self._frame, slice(_REACH - 1, _REACH + 2)
        before, here, after = onsets[near]
        mass = before + here + after
        is_peak = (here > onsets[:_REACH].max(0)) & (here >= onsets[_REACH + 1 :].max(0))
        sounds = sounding[_REACH] > rules.frame_threshold
        # Silent frames arrive as zeros, which takes up to half of the onset that ends a silence.
        follows_silence = frame > 0 and not velocities[_REACH - 1].any()
        least = rules.onset_threshold / (2 if follows_silence else 1)
        for key in np.flatnonzero(is_peak & (mass > least)).tolist():
            onset = frame + float((after[key] - before[key]) / mass[key])
            self._strike(key, onset, onsets[near, key] @ velocities[near, key] / mass[key])
        if frame == 0:
            # Training segments begin in mid-note, so models learn to hear no onset here.
            unheard = (sounding[_REACH] > _SURE) & (onsets.sum(0) <= rules.onset_threshold)
            for key in np.flatnonzero(unheard).tolist():
                self._strike(key, 0.0, velocities[_REACH, key])
        for key, (onset, _) in list(self._held.items()):
            if not sounds[key] and frame > onset + 1.5:
                self._release(key, frame - 0.5)

    def _strike(self, key: int, frame: float, force: float) -> None:
        if key in self._held:
            self._release(key, frame)
        self._held[key] = frame, max(round(127 * float(force)), 1)

    def _release(self, key: int, frame: float) -> None:
        onset, velocity = self._held.pop(key)
        times = onset * self._seconds, frame * self._seconds
        self._notes.append(Note(*times, LOWEST_KEY + key, velocity))
