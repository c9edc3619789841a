"""Every pitch that sounds in a frame, for targets of several voices."""

import numpy as np

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.pitch_curve import Floats

MOST_VOICES = 4
_NEAREST_CENTS = 60


def strongest_pitches(grid: PitchGrid, activations: Floats, threshold: float = 0.5) -> Floats:
    """Activations (frames, bins) to Hz (frames, 4): the peaks from `threshold` up, then zeros."""
    reach = max(round(_NEAREST_CENTS / grid.cents_per_bin), 1)
    padded = np.pad(activations, ((0, 0), (reach, reach)))
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 1)
    is_peak = activations >= around.max(-1)
    # Of two equal neighbours, the lower one counts.
    is_peak &= activations > padded[:, reach - 1 : -reach - 1]
    peaks = activations * is_peak
    chosen = np.argsort(-peaks, kind="stable")[:, :MOST_VOICES]
    heights = np.take_along_axis(peaks, chosen, 1)
    hz = np.stack([grid.on_arrays(grid.refine, activations, column) for column in chosen.T], -1)
    return np.asarray(hz * ((heights >= threshold) & (heights > 0)))
