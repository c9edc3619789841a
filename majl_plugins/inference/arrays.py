"""Separating audio that is already in memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.core.errors import MajlError
from majl_plugins.core.joint import JointModel
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.inference.options import Options
from majl_plugins.inference.streaming import MOST_CHANNELS, SongStream
from majl_plugins.io.audio_reader import LARGEST_SAMPLE
from majl_plugins.plugins.model_file import load_model

_BLOCK_FRAMES = 1 << 16


@dataclass(frozen=True, eq=False)
class Separation:
    """Float32 stems in the input's shape, which add up to it, with the melody."""

    vocals: Floats
    accompaniment: Floats
    pitch: PitchCurve
    notes: list[Note]


def separate(
    audio: ArrayLike, rate: int, model: JointModel | None = None, options: Options | None = None
) -> Separation:
    """Separate (samples,) or (samples, channels) at `rate` Hz, with `model` or the shipped one."""
    samples = np.array(audio, np.float32)
    if samples.ndim not in (1, 2) or not samples.size or samples[0].size > MOST_CHANNELS:
        raise MajlError(f"Audio must be (samples,) or (samples, channels), not {samples.shape}.")
    if not (np.abs(samples) < LARGEST_SAMPLE).all():
        raise MajlError("The audio has NaN or infinite samples.")
    table = samples.reshape(len(samples), -1)
    stream = SongStream(model or load_model(), rate, table.shape[1], options or Options())
    blocks = np.split(table, range(_BLOCK_FRAMES, len(table), _BLOCK_FRAMES))
    vocals = np.concatenate([block for _, block in stream.stems(blocks)]).reshape(samples.shape)
    pitch, _, notes = stream.melody()
    return Separation(vocals, samples - vocals, pitch, notes)
