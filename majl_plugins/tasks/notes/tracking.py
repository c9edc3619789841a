"""A transcriber's activations to notes, piece by piece, in bounded memory."""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.transcriber_info import KEYS, LOWEST_KEY, TranscriberInfo

# Frames to either side within which an onset has to be the highest.
_REACH = 2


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
