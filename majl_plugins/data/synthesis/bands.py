"""Backing tracks without a voice, played by FluidSynth and put through amplifier models."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import mido
import numpy as np
import soxr
from numpy.random import Generator, default_rng
from scipy import fft, signal

from majl_plugins.core.arrays import Floats
from majl_plugins.core.notes import Note, notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.augmentation import random_eq, transform
from majl_plugins.data.synthesis.arrangement import PROGRAMS, WRITERS, Event, Tune, solo
from majl_plugins.data.synthesis.cache import render_missing
from majl_plugins.data.synthesis.sound_fonts import Timed, play
from majl_plugins.data.vocal_effects import panned, reverb
from majl_plugins.labels.note_table import format_note_table, read_note_table
from majl_plugins.storage.atomic import write_bytes

DEBIAN_FONTS = ("/usr/share/sounds/sf2/FluidR3_GM.sf2", "/usr/share/sounds/sf2/TimGM6mb.sf2")
_RATE, _RENDER_RATE, _FULL_RATE = 16000, 32000, 44100
_SONG_SECONDS, _SLOT_SECONDS = 6, 6.5
# Loading a sound font is slow.
_SONGS_AT_ONCE = 50
# For each part: how often it plays, and its mean level in dB.
_MIX = {
    "drums": (0.88, 0),
    "bass": (0.88, 0),
    "guitar": (0.8, 0),
    "keys": (0.4, -3),
    "lead": (0.4, -3),
}
_DRIVEN_SHARE = {"bass": 0.25, "guitar": 0.55, "lead": 0.35}
_WIDEST_PAN = {"drums": 0.2, "bass": 0.05, "guitar": 1.0, "keys": 0.8, "lead": 0.4}

Renderer = Callable[[Generator, int], Iterable[Floats]]


def read_bands(
    folder: Path, songs: int = 600, fonts: Sequence[str] = DEBIAN_FONTS, stereo: bool = False
) -> Splits:
    """Six-second backing tracks for remixing, in 16 kHz mono or in `stereo` at 44.1 kHz."""
    name, rate = ("stereo_band", _FULL_RATE) if stereo else ("band", _RATE)
    return _backings(folder, name, songs, rate, partial(_bands, fonts, stereo))


def read_soloists(folder: Path, songs: int = 400, fonts: Sequence[str] = DEBIAN_FONTS) -> Splits:
    """Six-second melodies of one instrument each, in mono at 44.1 kHz."""
    return _backings(folder, "solo", songs, _FULL_RATE, partial(_soloists, fonts))


def read_band_stems(folder: Path, songs: int = 600, fonts: Sequence[str] = DEBIAN_FONTS) -> Splits:
    """Six-second songs in 16 kHz mono, with a stem for each part and the bass's exact notes."""
    paths = [folder / f"stems_{index:05d}.flac" for index in range(songs)]

    def render(batch: range) -> Floats:
        rng = default_rng([batch.start, 1])
        stems = np.zeros((len(batch), len(_MIX), _SONG_SECONDS * _RATE), np.float32)
        for slot, part, events, take in _takes(rng, len(batch), fonts, stereo=False):
            stems[slot, list(_MIX).index(part)] = take
            heard = [event for event in events if part == "bass" and event.start < _SONG_SECONDS]
            notes = [Note(e.start, min(e.start + e.length, _SONG_SECONDS), e.pitch) for e in heard]
            if notes and not (path := paths[batch[slot]]).exists():
                write_bytes(path.with_suffix(".csv"), format_note_table({"": notes}).encode())
        return stems

    def track(path: Path) -> Track:
        notes = path.with_suffix(".csv")
        stems = [Stem(part, (AudioSource(path, row),)) for row, part in enumerate(_MIX)]
        bass = stems.pop(list(_MIX).index("bass"))
        if notes.exists():
            stems.append(replace(bass, pitch=partial(_bass_pitch, notes)))
        backing = tuple(source for stem in stems for source in stem.audio)
        return Track(path.stem, accompaniment=backing, stems=tuple(stems))

    render_missing(paths, _RATE, render, _SONGS_AT_ONCE)
    return Splits([track(path) for path in paths])


def _bass_pitch(notes: Path) -> PitchCurve:
    return notes_to_curve(read_note_table(notes))


def _backings(folder: Path, name: str, songs: int, rate: int, render: Renderer) -> Splits:
    paths = [folder / f"{name}_{index:05d}.flac" for index in range(songs)]
    render_missing(paths, rate, lambda n: render(default_rng(n.start), len(n)), _SONGS_AT_ONCE)
    return Splits([Track(path.stem, accompaniment=(AudioSource(path),)) for path in paths])


def _bands(fonts: Sequence[str], stereo: bool, rng: Generator, count: int) -> Floats:
    rate = _FULL_RATE if stereo else _RATE
    mixes = np.zeros((count, 1 + stereo, _SONG_SECONDS * rate), np.float32)
    for slot, *_, take in _takes(rng, count, fonts, stereo):
        mixes[slot] += take
    return mixes


def _takes(
    rng: Generator, count: int, fonts: Sequence[str], stereo: bool
) -> Iterator[tuple[int, str, list[Event], Floats]]:
    """The number of one of `count` songs, a part, its notes, and its sound."""
    songs = [Tune.draw(rng, _SONG_SECONDS) for _ in range(count)]
    rate, render_rate = (_FULL_RATE, _FULL_RATE) if stereo else (_RATE, _RENDER_RATE)
    is_silent = np.ones(len(songs), bool)
    for part, (share, mean_db) in _MIX.items():
        playing = rng.random(len(songs)) < share
        if part == "lead":
            playing |= is_silent
        slots, is_silent = np.flatnonzero(playing), is_silent & ~playing
        # The first font is the richer one, so it plays more often.
        font = fonts[0] if rng.random() < 0.5 else fonts[int(rng.integers(len(fonts)))]
        written = [_part(rng, part, songs[slot]) for slot in slots]
        played = _play([messages for _, messages in written], font, render_rate, part == "drums")
        for slot, (events, _), take in zip(slots, written, played, strict=True):
            if rng.random() < _DRIVEN_SHARE.get(part, 0):
                take = _overdrive(rng, take, render_rate)
            take = take if stereo else soxr.resample(take, render_rate, rate)
            take = transform(take, len(take), random_eq(rng, len(take), 7))
            take = _in_a_room(rng, take, part) if stereo else take
            gain = 10 ** ((mean_db + rng.uniform(-6, 4)) / 20)
            yield int(slot), part, events, _levelled(take) * gain


def _soloists(fonts: Sequence[str], rng: Generator, count: int) -> Iterator[Floats]:
    songs = [Tune.draw(rng, _SONG_SECONDS) for _ in range(count)]
    solos = [list(solo(rng, song)) for song in songs]
    for take in _play(solos, fonts[int(rng.integers(len(fonts)))], _FULL_RATE):
        yield _overdrive(rng, take, _FULL_RATE) if rng.random() < 0.15 else take


def _in_a_room(rng: Generator, take: Floats, part: str) -> Floats:
    placed = panned(take, rng.uniform(-1, 1) * _WIDEST_PAN[part], 2)
    if part == "bass":
        return placed
    return placed + fft.irfft(fft.rfft(take) * reverb(rng, len(take), _FULL_RATE, 2), len(take))


def _part(rng: Generator, part: str, song: Tune) -> tuple[list[Event], list[Timed]]:
    program = int(rng.choice(PROGRAMS[part]))
    events, messages = [], [(0.0, mido.Message("program_change", program=program))]
    for event in WRITERS[part](rng, song):
        events.append(event)
        messages += _messages(rng, event)
    return events, messages


def _messages(rng: Generator, event: Event) -> Iterator[Timed]:
    start = event.start + rng.uniform(0.002, 0.012)
    velocity = int(np.clip(event.velocity + rng.normal(0, 10), 20, 127))
    yield start, mido.Message("note_on", note=event.pitch, velocity=velocity)
    yield max(event.start + event.length, start), mido.Message("note_off", note=event.pitch)
    if event.scoop or event.vibrato:
        for time in np.arange(0, event.length, 0.015):
            bend = event.vibrato * np.sin(35 * time) - event.scoop * np.exp(-time / 0.07)
            wheel = int(np.clip(bend * 4096, -8192, 8191))
            yield event.start + time, mido.Message("pitchwheel", pitch=wheel)
        yield event.start + event.length, mido.Message("pitchwheel", pitch=0)


def _play(takes: list[list[Timed]], font: str, rate: int, drums: bool = False) -> Iterator[Floats]:
    takes = [[(min(time, 6.4), m.copy(channel=9 * drums)) for time, m in take] for take in takes]
    return play(takes, font, rate, _SONG_SECONDS, _SLOT_SECONDS)


def _overdrive(rng: Generator, audio: Floats, rate: int) -> Floats:
    """A tone control, an uneven clipper and a loudspeaker's band."""
    bright = signal.lfilter([1, -rng.uniform(0, 0.95)], 1, audio)
    clipped = np.tanh(_levelled(bright) * 10 ** rng.uniform(-0.2, 1.3) + rng.uniform(0, 0.4))
    band = [rng.uniform(40, 130), rng.uniform(2500, 6500)]
    cabinet = signal.butter(2, band, "bandpass", fs=rate, output="sos")
    return np.asarray(signal.sosfilt(cabinet, clipped - clipped.mean()), np.float32)


def _levelled(audio: Floats) -> Floats:
    return audio / max(float(audio.std()), 1e-6)
