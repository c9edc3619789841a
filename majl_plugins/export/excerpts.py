"""The audio on which an export is calibrated and checked."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import gettempdir

import numpy as np
import soxr

from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.data.synthesis.tones import RATE, accompany, sing
from majl_plugins.inference.channels import channel_map
from majl_plugins.inference.inputs import as_file, find_songs
from majl_plugins.io.audio_reader import AudioReader

_MOST_SONGS, _SECONDS, _LATEST_START_SECONDS = 32, 3, 25


def generated_song(model: ModelInfo, seconds: int, seed: int = 0, band: float = 1.0) -> Floats:
    """(channels, samples) in the model's format: a voice, and a `band` at that level."""
    rate, _, channels = model.audio_format
    rng = np.random.default_rng(seed)
    voice = sing(rng, seconds)[0]
    song = np.stack([voice + band * accompany(rng, seconds) for _ in range(channels or 1)], 1)
    # Some noise, so that the band above the generated one is not empty.
    song = soxr.resample(song, RATE, rate)
    return np.array(song.T + 0.01 * rng.standard_normal(song.T.shape), np.float32, order="C")


def calibration_batches(model: ModelInfo, inputs: Iterable[Path]) -> list[Floats]:
    """Excerpts of songs from all over `inputs`, and some bare tones, which reach other extremes."""
    songs = find_songs(inputs, model)
    excerpts = [_excerpt(model, song) for song in songs[:: -(-len(songs) // _MOST_SONGS)]]
    excerpts += [generated_song(model, _SECONDS, seed, band=0) for seed in (1, 2)]
    return [audio[None] if model.audio_format.channels else audio for audio in excerpts]


def _excerpt(model: ModelInfo, song: Path) -> Floats:
    """From the middle of a short song, and past the introduction of a long one."""
    with as_file(song, Path(gettempdir(), "majl")) as source, AudioReader(source) as reader:
        rate, channels = reader.rate, channel_map(model, reader.rate, reader.layout, 0)
        blocks = _first(reader.blocks(), 2 * _LATEST_START_SECONDS * rate)
        audio = np.concatenate([channels.reduce(block) for block in blocks])
    start = max(len(audio) - _SECONDS * rate, 0) // 2
    heard = soxr.resample(audio[start : start + _SECONDS * rate], rate, model.audio_format.rate)
    return np.array(np.atleast_2d(channels.expand(heard).T), np.float32, order="C")


def _first(blocks: Iterable[Floats], samples: int) -> Iterator[Floats]:
    for block in blocks:
        yield block
        if (samples := samples - len(block)) <= 0:
            return
