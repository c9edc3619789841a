"""A track's files, checked against each other by their sound."""

import numpy as np

from majl_plugins.core.arrays import Floats, rms

# As amplitudes: 40 dB under the song, and just over the dither of a 16-bit file.
_SILENT_SHARE, _SILENT_LEVEL = 0.01, 3e-5
_MOMENT_SAMPLES = 2048


def is_silent(stem: Floats, mixture: Floats) -> bool:
    """Whether even the stem's loudest moment is inaudible in the mixture, as dither or hiss is."""
    starts = range(0, len(stem), _MOMENT_SAMPLES)
    least = max(_SILENT_SHARE * rms(mixture, np.float32), _SILENT_LEVEL)
    return all(rms(stem[start : start + _MOMENT_SAMPLES]) < least for start in starts)
