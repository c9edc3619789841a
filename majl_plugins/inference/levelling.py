"""Raising a chunk's soft passages, which a network would take for the background of loud ones."""

import numpy as np

from majl_plugins.core.arrays import Floats, around

# These were chosen on the validation clips of MIR-1K and Studio, whose scores they leave alone.
# The level is that of 0.1 s. A dip shorter than 1.2 s is a breath or a rest, and no passage.
_STEP_SECONDS, _MEAN_REACH, _DIP_REACH = 0.02, 2, 30
# The gain grows from nothing to its most between these depths under the chunk's loudest. It goes
# no further, so that the noise of a pause stays soft.
_EVEN_DB, _MOST_DB = 15, 20


def levelling_gains(audio: Floats, rate: int) -> Floats | None:
    """A slowly changing gain for each sample of (channels, samples). None if the level is even."""
    step = max(round(_STEP_SECONDS * rate), 1)
    if (steps := audio.shape[-1] // step) <= 2 * _DIP_REACH + 1:
        return None
    power = np.square(audio[:, : steps * step]).reshape(len(audio), steps, step).mean((0, 2))
    held = around(around(power, _MEAN_REACH, "edge").mean(1), _DIP_REACH, "edge").max(1)
    # The least of the held peaks gives a long dip its edges back.
    decibels = 10 * np.log10(around(held, _DIP_REACH, "edge").min(1).astype(float) + 1e-20)
    raised = np.interp(decibels.max() - decibels, (_EVEN_DB, _MOST_DB), (0, _MOST_DB))
    if not raised.any():
        return None
    gains = 10 ** (around(raised, _MEAN_REACH, "edge").mean(1) / 20)
    middles = (np.arange(steps) + 0.5) * step
    return np.interp(np.arange(audio.shape[-1]), middles, gains).astype(np.float32)
