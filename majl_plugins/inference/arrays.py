"""Separating audio that is already in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats, PitchCurve
from majl_plugins.core.tempo_map import TempoMap
from majl_plugins.inference.options import Options
from majl_plugins.inference.streaming import SongStream, stems_wanted
from majl_plugins.inference.task import task_of
from majl_plugins.io.audio_reader import LARGEST_SAMPLE
from majl_plugins.io.decoding.timeline import MOST_CHANNELS
from majl_plugins.plugins.exported import load_exported

_BLOCK_FRAMES = 1 << 16


@dataclass(frozen=True, eq=False)
class Separation:
    """Float32 stems in the input's shape, which add up to it, with the melody.

    What a model does not give is None or empty. `stems` and `parts` hold the audio and the notes
    by instrument, and `pitches` all voices' Hz (frames, 4) when the options ask for them.
    `extras` holds whatever else the model's task found. The notes' pitches count from an A of
    `tuning` Hz, and `tempo` is None for a song without a clear beat.
    """

    vocals: Floats | None
    accompaniment: Floats | None
    pitch: PitchCurve | None
    notes: list[Note]
    stems: dict[str, Floats] = field(default_factory=dict)
    parts: dict[str, list[Note]] = field(default_factory=dict)
    pitches: Floats | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    tuning: float = 440.0
    tempo: TempoMap | None = None


def separate(
    audio: ArrayLike, rate: int, model: ModelInfo | None = None, options: Options | None = None
) -> Separation:
    """Separate (samples,) or (samples, channels) at `rate` Hz, with `model` or the shipped one."""
    samples = np.array(audio, np.float32)
    if samples.ndim not in (1, 2) or not samples.size or samples[0].size > MOST_CHANNELS:
        raise MajlError(f"Audio must be (samples,) or (samples, channels), not {samples.shape}.")
    if not (np.abs(samples) < LARGEST_SAMPLE).all():
        raise MajlError("The audio has NaN or infinite samples.")
    table = samples.reshape(len(samples), -1)
    model, options = model or load_exported(), options or Options()
    task_of(model).check_options(options)
    options = options.with_usual_threshold(model.usual_voicing_threshold)
    stream = SongStream(model, rate, table.shape[1], options)
    blocks = np.split(table, range(_BLOCK_FRAMES, len(table), _BLOCK_FRAMES))
    pieces = zip(*(stems for _, stems in stream.stems(blocks)), strict=True)
    arrays = [np.concatenate(piece).reshape(samples.shape) for piece in pieces]
    stems = dict(zip(stems_wanted(model, options), [*arrays, samples - sum(arrays)], strict=False))
    found = stream.transcription().at_step(options.step_ms)
    voice = stems.get("vocals"), stems.get("accompaniment")
    return Separation(
        *voice,
        found.curve,
        found.notes,
        stems,
        found.parts,
        found.pitches,
        found.extras,
        found.tuning,
        found.tempo,
    )
