"""Activations to notes whose onsets lie between frames, with velocities, in bounded memory."""

import numpy as np

from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.transcriber_info import KEYS, LOWEST_KEY, TranscriberInfo

# Frames to either side within which an onset has to be the highest.
_REACH = 2
# How surely a key must sound to make a note without an onset. A hum stays below it.
_SURE = 0.5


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
