"""Activations to a pitch curve, or to the pitches of several voices, in bounded memory."""

from dataclasses import replace

import numpy as np

from majl_plugins.core.arrays import Floats, around
from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.inference.options import Options

_LOOKAHEAD_FRAMES = 100
_COST_PER_SEMITONE = 0.5
_COST_OF_ANY_JUMP = 5.0
# Added before the logarithm, so that unvoiced frames favour no bin.
_ACTIVATION_FLOOR = 0.02

MOST_VOICES = 4
_NEAREST_CENTS = 60


def allowed_bins(grid: PitchGrid, options: Options) -> np.ndarray:
    """Which bins lie in the chosen pitch range."""
    lowest, highest = options.pitch_range
    hz = grid.on_arrays(grid.to_hz, np.arange(grid.bins, dtype=np.float32))
    allowed = (hz >= lowest) & (hz <= highest)
    if not allowed.any():
        raise MajlError(
            f"The pitch range {lowest:g} to {highest:g} Hz holds none of the model's pitches, "
            f"{grid.lowest_hz:.0f} to {grid.highest_hz:.0f} Hz."
        )
    return allowed


class PitchTracker:
    """Takes each frame's strongest bin, or with Viterbi smoothing the best path through them."""

    def __init__(self, grid: PitchGrid, frame_seconds: float, options: Options) -> None:
        self._grid, self._frame_seconds, self._options = grid, frame_seconds, options
        self._allowed = allowed_bins(grid, options)
        semitones = np.arange(grid.bins, dtype=np.float32) * (grid.cents_per_bin / 100)
        distance = np.abs(semitones[:, None] - semitones)
        self._move_cost = np.minimum(distance * _COST_PER_SEMITONE, _COST_OF_ANY_JUMP)
        self._path_cost = np.zeros(grid.bins, np.float32)
        self._came_from: list[np.ndarray] = []
        self._pending: Floats = np.zeros((0, grid.bins), np.float32)
        self._decided: list[Floats] = []

    def add(self, activations: Floats) -> None:
        """Take the next frames (frames, bins)."""
        activations = activations * self._allowed
        if not self._options.viterbi:
            self._decide(activations, activations.argmax(-1))
            return
        for cost in -np.log(activations + _ACTIVATION_FLOOR):
            arrivals = self._path_cost + self._move_cost
            self._came_from.append(arrivals.argmin(1))
            best = arrivals[np.arange(len(cost)), self._came_from[-1]] + cost
            self._path_cost = best - best.min()
        self._pending = np.concatenate([self._pending, activations])
        self._trace_back(len(self._pending) - _LOOKAHEAD_FRAMES)

    def finish(self) -> PitchCurve:
        """The whole curve."""
        guess = self.best_guess()
        assert guess.confidence is not None
        # In float32, as the confidence was computed.
        threshold = max(np.float32(self._options.voicing_threshold), np.finfo(np.float32).tiny)
        return replace(guess, frequencies=guess.frequencies * (guess.confidence >= threshold))

    def best_guess(self) -> PitchCurve:
        """The whole curve, with a pitch in the unvoiced frames too."""
        self._trace_back(len(self._pending))
        hz, confidence = np.concatenate([np.zeros((2, 0)), *self._decided], 1)
        return PitchCurve(np.arange(len(hz)) * self._frame_seconds, hz, confidence)

    def _trace_back(self, count: int) -> None:
        if count <= 0:
            return
        path = [int(self._path_cost.argmin())]
        for came_from in reversed(self._came_from[1:]):
            path.append(int(came_from[path[-1]]))
        self._decide(self._pending[:count], np.array(path[::-1][:count]))
        self._pending, self._came_from = self._pending[count:], self._came_from[count:]

    def _decide(self, activations: Floats, chosen: np.ndarray) -> None:
        grid = self._grid
        hz = grid.on_arrays(grid.refine, activations, chosen).clip(*self._options.pitch_range)
        self._decided.append(np.stack([hz, activations.max(-1)], dtype=np.float32))


def strongest_pitches(grid: PitchGrid, activations: Floats, threshold: float = 0.5) -> Floats:
    """Activations (frames, bins) to Hz (frames, 4): the peaks from `threshold` up, then zeros."""
    reach = max(round(_NEAREST_CENTS / grid.cents_per_bin), 1)
    near = around(activations, reach)
    # Of two equal neighbours, the lower one counts.
    peaks = activations * ((activations >= near.max(-1)) & (activations > near[..., reach - 1]))
    chosen = np.argsort(-peaks, kind="stable")[:, :MOST_VOICES]
    heights = np.take_along_axis(peaks, chosen, 1)
    hz = np.stack([grid.on_arrays(grid.refine, activations, column) for column in chosen.T], -1)
    return np.asarray(hz * ((heights >= threshold) & (heights > 0)))
