"""Comparing an export with its original, on excerpts of lengths that it was not traced at."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soxr

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import BANDS, ModelInfo, NoteListener
from majl_plugins.data.synthesis.tones import RATE, accompany, sing
from majl_plugins.inference.channels import ChannelMap
from majl_plugins.inference.chunks import LENGTH_STEP_FRAMES
from majl_plugins.inference.inputs import SongInput, find_songs
from majl_plugins.nn.model import Model

_MOST_SONGS, _SECONDS, _LATEST_START_SECONDS = 32, 3, 25

_STEPS = (2, 5)
# In dB under the signal. At -25 dB, an error lowers an SDR of 9 dB by about 0.1 dB.
_WORST_DB = {False: -60.0, True: -25.0}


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
    songs = find_songs(inputs)
    excerpts = [_excerpt(model, song) for song in songs[:: -(-len(songs) // _MOST_SONGS)]]
    excerpts += [generated_song(model, _SECONDS, seed, band=0) for seed in (1, 2)]
    return [audio[None] if model.audio_format.channels else audio for audio in excerpts]


def _excerpt(model: ModelInfo, song: SongInput) -> Floats:
    """From the middle of a short song, and past the introduction of a long one."""
    with AudioReader(song.path) as reader:
        rate, channels = reader.rate, ChannelMap(model, reader.rate, reader.layout, 0)
        blocks: list[Floats] = []
        for block in reader.blocks():
            blocks.append(channels.reduce(block))
            if sum(map(len, blocks)) >= 2 * _LATEST_START_SECONDS * rate:
                break
    audio = np.concatenate(blocks)
    start = max(len(audio) - _SECONDS * rate, 0) // 2
    heard = soxr.resample(audio[start : start + _SECONDS * rate], rate, model.audio_format.rate)
    return np.array(np.atleast_2d(channels.expand(heard).T), np.float32, order="C")


class Difference(NamedTuple):
    """How far an export is from its original, in dB: under the mixture, and under the logits."""

    target_db: float
    logits_db: float


def check_export(original: Model, exported: ModelInfo, is_8_bit: bool) -> Difference:
    """Raise unless the two agree."""
    rate, hop, _ = original.audio_format
    pairs: list[tuple[Any, Any]] = []
    for member, own in zip(original.each_target, exported.each_target, strict=True):
        pairs.append((member.array_network(), own.array_network()))
        if getattr(own, "dividing_network", None):
            pairs.append((member.dividing_network, own.dividing_network))
        if getattr(own, "note_network", None):
            _check_notes(member.note_network, own.note_network)
    found = []
    for (network, graph), steps in product(pairs, _STEPS):
        samples = steps * LENGTH_STEP_FRAMES * hop
        song = generated_song(original, samples // rate + 1)[:, :samples]
        song = song[None] / rms(song)
        target, logits = network(song)
        try:
            own_target, own_logits = graph(song)
        except MajlError as error:
            raise MajlError(f"its graph only holds for one length of audio. {error}") from error
        logits = logits[:, : samples // hop + 1]
        in_logits = _error_db(own_logits, logits, logits + 1e-3)
        found.append((_error_db(own_target, target, song), in_logits))
    worst = Difference(*np.max(found, 0).tolist())
    if not np.max(worst) <= _WORST_DB[is_8_bit]:
        cause = (
            "Its values do not fit in 8 bits: give --int8 more songs, or omit it."
            if is_8_bit
            else "It may branch on its input's values or length, which a graph cannot follow."
        )
        raise MajlError(
            f"the export differs from the original by {np.max(worst):.0f} dB, and "
            f"{_WORST_DB[is_8_bit]:.0f} dB is allowed. {cause}"
        )
    return worst


def _check_notes(original: NoteListener, exported: NoteListener) -> None:
    rng = np.random.default_rng(0)
    voice = rng.normal(0, 10, (333, BANDS)), rng.normal(60, 5, 333), rng.random(333)
    for expected, own in zip(original.hear(*voice), exported.hear(*voice), strict=True):
        if not _error_db(own, expected, np.ones(1)) <= _WORST_DB[False]:
            raise MajlError("the exported note network differs from the original.")


def _error_db(own: Floats, expected: Floats, reference: Floats) -> float:
    if own.shape != expected.shape:
        raise MajlError(
            f"its graph only holds for one length of audio: it gave {own.shape} values in place "
            f"of {expected.shape}."
        )
    return float(20 * np.log10(rms(own - expected) / rms(reference))) if own.size else -np.inf
