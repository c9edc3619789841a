"""The marks by which a model file knows the tracks that trained it, without naming them.

A track's mark is a hash of its sound, in which alike sounds get alike bits (Charikar 2002). So it
outlasts a move, another name, level or encoding, and tells two songs of one name apart. A song that
several public datasets hold in different mixes has a second mark, made from its public name.
Model files store the marks, so a change to how they are made needs a new kind beside these.
"""

import hashlib
import re
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import soxr

from majl_plugins.audio.reader import AudioReader, read_mono
from majl_plugins.core.arrays import Floats
from majl_plugins.core.machine import usable_cores
from majl_plugins.core.track import AudioSource, Track

_RATE, _HOP, _SECONDS = 8000, 2048, 45
_SEMITONE_EDGES_HZ = 55 * 2 ** ((np.arange(73) - 0.5) / 12)
_SILENT_PEAK = 1e-3
# MIR-1K's training clips are at least 22 bits apart, and a clip and an MP3 of it about 2.
_BITS, _MOST_BITS_APART = 128, 14
_SOUND_MARK = re.compile(r"[0-9a-f]{32}")


def training_marks(tracks: Iterable[Track]) -> frozenset[str]:
    """What a model that learns from these tracks adds to its `trained_on`.

    It decodes the first 45 s of each mixture, on all cores.
    """
    return frozenset(mark for marks in _marks_of_each(list(tracks)) for mark in marks)


def trained_among(tracks: Sequence[Track], trained_on: Collection[str]) -> list[Track]:
    """The tracks that a model with these marks has learned from."""
    if not trained_on:
        return []
    sounds = [int(mark, 16) for mark in trained_on if _SOUND_MARK.fullmatch(mark)]

    def is_known(mark: str) -> bool:
        if not _SOUND_MARK.fullmatch(mark):
            return mark in trained_on
        bits = int(mark, 16)
        return any((bits ^ sound).bit_count() <= _MOST_BITS_APART for sound in sounds)

    pairs = zip(tracks, _marks_of_each(tracks), strict=True)
    return [track for track, marks in pairs if any(map(is_known, marks))]


def public_song_marks(*names: str) -> list[str]:
    """For each `Artist - Title` in `public_songs.txt`, however it is spelt. Others have none."""
    keys = {song_key(name) for name in names} & _public_songs()
    return [f"song:{hashlib.sha256(key.encode()).hexdigest()[:16]}" for key in sorted(keys)]


def song_name(track: Track) -> str:
    """Where a song has a track for each of several targets, the name that they share."""
    return track.name.removesuffix(f" ({track.target_name})")


def song_key(name: str) -> str:
    """Its letters and digits, which all spellings of a song's name share."""
    return re.sub(r"[\W_]", "", name.casefold().replace("&", "and"))


@cache
def _public_songs() -> set[str]:
    lines = Path(__file__).with_name("public_songs.txt").read_text().splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    return {song_key(artist + title) for artist, *titles in rows for title in titles}


def _marks_of_each(tracks: Sequence[Track]) -> list[list[str]]:
    # A song has a track for each target, and all have one mixture.
    mixtures = {frozenset(track.mixture_sources): track.mixture_sources for track in tracks}
    with ThreadPoolExecutor(usable_cores()) as pool:
        sounds = dict(zip(mixtures, pool.map(_sound_marks, mixtures.values()), strict=True))
    return [
        sounds[frozenset(track.mixture_sources)]
        + public_song_marks(track.song, song_name(track).rpartition("/")[2])
        for track in tracks
    ]


def _sound_marks(sources: Sequence[AudioSource]) -> list[str]:
    """The signs of random sums of how the semitones' levels change. Silence has no mark."""
    audio = _opening(sources)
    if np.abs(audio).max(initial=0) < _SILENT_PEAK:
        whole = read_mono(sources, _RATE)
        if not (peak := np.abs(whole).max(initial=0)):
            return []
        audio = whole[np.argmax(np.abs(whole) > peak / 10) :][: _SECONDS * _RATE]
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, 2 * _HOP), 2 * _HOP)[::_HOP]
    power = np.abs(np.fft.rfft(frames * np.hanning(2 * _HOP).astype(np.float32))) ** 2
    edges = np.ceil(_SEMITONE_EDGES_HZ * 2 * _HOP / _RATE).astype(int)
    levels = np.add.reduceat(power, edges, axis=1)[:, :-1] ** 0.3
    # What all semitones have in common, such as a clip's start and end, tells no songs apart.
    changes = np.diff(levels - levels.mean(0), axis=1).ravel()
    return [np.packbits(changes @ _random_signs()[: len(changes)] > 0).tobytes().hex()]


def _opening(sources: Sequence[AudioSource]) -> Floats:
    """The start of their sum, in mono. A file that holds several of them is read once."""
    total, length = np.zeros(_SECONDS * _RATE, np.float32), 0
    for file in dict.fromkeys((source.path, source.stream) for source in sources):
        with AudioReader(*file, quiet=True) as reader:
            gains = np.zeros(reader.channels, np.float32)
            for source in (source for source in sources if (source.path, source.stream) == file):
                channel = source.channel
                own = gains if channel is None else gains[channel : channel + 1]
                own += source.gain / max(len(own), 1)
            blocks, missing = [], _SECONDS * reader.rate
            for block in reader.blocks():
                blocks.append(block @ gains)
                if (missing := missing - len(block)) <= 0:
                    break
        audio = soxr.resample(np.concatenate(blocks), reader.rate, _RATE, "LQ")[: len(total)]
        total[: len(audio)] += audio
        length = max(length, len(audio))
    return total[:length]


@cache
def _random_signs() -> Floats:
    """They come from a hash, since NumPy's generators may change with its version."""
    levels = (_SECONDS * _RATE // _HOP + 3) * (len(_SEMITONE_EDGES_HZ) - 2)
    stream = np.frombuffer(hashlib.shake_128(b"majl").digest(levels * _BITS // 8), np.uint8)
    return np.unpackbits(stream).reshape(levels, _BITS).astype(np.float32) * 2 - 1
