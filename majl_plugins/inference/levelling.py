"""Raising a chunk's soft passages, which a network would take for the background of loud ones."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from majl_plugins.core.arrays import Floats

# The level is measured in steps, averaged, and held at its peak so that a breath is no passage.
_STEP_SECONDS, _MEAN_STEPS, _HELD_STEPS = 0.02, 11, 41
# A passage within this many dB of the chunk's loudest is even, and is left as it is.
_EVEN_DB = 8.0
_SLOPE = 2.0
_MOST_DB = 30.0


def levelling_gains(audio: Floats, rate: int) -> Floats | None:
    """A slowly changing gain for each sample of (channels, samples). None if the level is even."""
    step = max(round(_STEP_SECONDS * rate), 1)
    if (steps := audio.shape[-1] // step) <= _HELD_STEPS:
        return None
    power = np.square(audio[:, : steps * step]).reshape(len(audio), steps, step).mean((0, 2))
    held = _around(_around(power, _MEAN_STEPS).mean(1), _HELD_STEPS).max(1)
    held = _around(held, _HELD_STEPS).min(1)
    decibels = 10 * np.log10(held.astype(float) + 1e-20)
    under = decibels.max() - decibels
    raised = np.minimum(_SLOPE * (under - _EVEN_DB), under).clip(0, _MOST_DB)
    if not raised.any():
        return None
    gains = 10 ** (_around(raised, _MEAN_STEPS).mean(1) / 20)
    middles = (np.arange(steps) + 0.5) * step
    return np.interp(np.arange(audio.shape[-1]), middles, gains).astype(np.float32)


def _around(values: Floats, count: int) -> Floats:
    """(values, count): each value amid its neighbours."""
    return sliding_window_view(np.pad(values, count // 2, "edge"), count)
