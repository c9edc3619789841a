"""Backing tracks without a voice, played by FluidSynth and put through amplifier models."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import mido
import numpy as np
import soxr
from scipy import fft, signal
from tqdm import tqdm

from majl_plugins.core.arrays import Floats
from majl_plugins.core.notes import Note, notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.augmentation import random_eq, transform
from majl_plugins.data.synthesis.arrangement import PROGRAMS, WRITERS, Event, Tune, solo
from majl_plugins.data.synthesis.cache import write_take
from majl_plugins.data.synthesis.sound_fonts import Timed, midi_file, play
from majl_plugins.data.vocal_effects import panned, reverb
from majl_plugins.labels.note_table import format_note_table, read_note_table
from majl_plugins.storage.atomic import write_bytes

DEBIAN_FONTS = ("/usr/share/sounds/sf2/FluidR3_GM.sf2", "/usr/share/sounds/sf2/TimGM6mb.sf2")
_RATE, _RENDER_RATE, _FULL_RATE = 16000, 32000, 44100
_SONG_SECONDS, _SLOT_SECONDS = 6, 6.5
_SONGS_PER_BATCH = 50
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

Writer = Callable[[np.random.Generator, Tune], Iterable[Timed]]
Renderer = Callable[[np.random.Generator, int, Sequence[str]], Iterable[Floats]]


def read_bands(
    folder: Path, songs: int = 600, fonts: Sequence[str] = DEBIAN_FONTS, stereo: bool = False
) -> Splits:
    """Six-second backing tracks for remixing, in 16 kHz mono or in `stereo` at 44.1 kHz."""
    name, rate = ("stereo_band", _FULL_RATE) if stereo else ("band", _RATE)
    return _rendered(folder / name, songs, fonts, partial(_bands, stereo=stereo), rate)


def read_soloists(folder: Path, songs: int = 400, fonts: Sequence[str] = DEBIAN_FONTS) -> Splits:
    """Six-second melodies of one instrument each, in mono at 44.1 kHz."""
    return _rendered(folder / "solo", songs, fonts, _soloists, _FULL_RATE)


def read_band_stems(folder: Path, songs: int = 600, fonts: Sequence[str] = DEBIAN_FONTS) -> Splits:
    """Six-second songs in 16 kHz mono, with a stem for each part and the bass's exact notes."""
    paths = [folder / f"stems_{index:05d}.flac" for index in range(songs)]
    for start, batch in _missing(paths):
        rng, basses = np.random.default_rng([start, 1]), dict[Tune, list[Event]]()
        drawn = [Tune.draw(rng, _SONG_SECONDS) for _ in batch]
        stems = np.zeros((len(batch), len(_MIX), _SONG_SECONDS * _RATE), np.float32)
        for slot, part, take in _takes(rng, drawn, fonts, False, basses):
            stems[slot, list(_MIX).index(part)] = take
        for path, song, audio in zip(batch, drawn, stems, strict=True):
            notes = [
                Note(event.start, min(event.start + event.length, _SONG_SECONDS), event.pitch)
                for event in basses.get(song, ())
                if event.start < _SONG_SECONDS
            ]
            if path.exists():
                continue
            if notes:
                write_bytes(path.with_suffix(".csv"), format_note_table({"": notes}).encode())
            write_take(path, audio, _RATE)

    def track(path: Path) -> Track:
        notes = path.with_suffix(".csv")
        stems = [Stem(part, (AudioSource(path, row),)) for row, part in enumerate(_MIX)]
        bass = stems.pop(list(_MIX).index("bass"))
        if notes.exists():
            stems.append(replace(bass, pitch=partial(_bass_pitch, notes)))
        backing = tuple(source for stem in stems for source in stem.audio)
        return Track(path.stem, accompaniment=backing, stems=tuple(stems))

    return Splits([track(path) for path in paths])


def _bass_pitch(notes: Path) -> PitchCurve:
    return notes_to_curve(read_note_table(notes))


def _rendered(stem: Path, songs: int, fonts: Sequence[str], render: Renderer, rate: int) -> Splits:
    paths = [stem.with_name(f"{stem.name}_{index:05d}.flac") for index in range(songs)]
    for start, batch in _missing(paths):
        mixes = render(np.random.default_rng(start), len(batch), fonts)
        for path, mix in zip(batch, mixes, strict=True):
            if not path.exists():
                write_take(path, mix, rate)
    return Splits([Track(path.stem, accompaniment=(AudioSource(path),)) for path in paths])


def _missing(paths: list[Path]) -> Iterable[tuple[int, list[Path]]]:
    """What has to be rendered, many songs a call, because loading a sound font is slow."""
    starts = range(0, len(paths), _SONGS_PER_BATCH)
    batches = [(start, paths[start : start + _SONGS_PER_BATCH]) for start in starts]
    missing = [(start, batch) for start, batch in batches if not all(map(Path.exists, batch))]
    return tqdm(missing, "Rendering bands", disable=not missing or None)


def _bands(rng: np.random.Generator, count: int, fonts: Sequence[str], stereo: bool) -> Floats:
    songs = [Tune.draw(rng, _SONG_SECONDS) for _ in range(count)]
    rate = _FULL_RATE if stereo else _RATE
    mixes = np.zeros((count, 1 + stereo, _SONG_SECONDS * rate), np.float32)
    for slot, _, take in _takes(rng, songs, fonts, stereo, {}):
        mixes[slot] += take
    return mixes


def _takes(
    rng: np.random.Generator,
    songs: list[Tune],
    fonts: Sequence[str],
    stereo: bool,
    basses: dict[Tune, list[Event]],
) -> Iterator[tuple[int, str, Floats]]:
    """Each song's number, a part, and its sound. The bass's notes are noted in `basses`."""
    rate, render_rate = (_FULL_RATE, _FULL_RATE) if stereo else (_RATE, _RENDER_RATE)
    is_silent = np.ones(len(songs), bool)
    for part, (share, mean_db) in _MIX.items():
        playing = rng.random(len(songs)) < share
        if part == "lead":
            playing |= is_silent
        slots, is_silent = np.flatnonzero(playing), is_silent & ~playing
        # The first font is the richer one, so it plays more often.
        font = fonts[0] if rng.random() < 0.5 else fonts[int(rng.integers(len(fonts)))]
        write = partial(_part, part, basses if part == "bass" else {})
        score = _score(rng, write, [songs[slot] for slot in slots], part == "drums")
        for slot, take in zip(slots, _play(score, font, len(slots), render_rate), strict=True):
            if rng.random() < _DRIVEN_SHARE.get(part, 0):
                take = _overdrive(rng, take, render_rate)
            take = take if stereo else soxr.resample(take, render_rate, rate)
            take = transform(take, len(take), random_eq(rng, len(take), 7))
            take = _in_a_room(rng, take, part) if stereo else take
            yield int(slot), part, _levelled(take) * 10 ** ((mean_db + rng.uniform(-6, 4)) / 20)


def _soloists(rng: np.random.Generator, count: int, fonts: Sequence[str]) -> Iterator[Floats]:
    score = _score(rng, solo, [Tune.draw(rng, _SONG_SECONDS) for _ in range(count)], drums=False)
    for take in _play(score, fonts[int(rng.integers(len(fonts)))], count, _FULL_RATE):
        yield _overdrive(rng, take, _FULL_RATE) if rng.random() < 0.15 else take


def _in_a_room(rng: np.random.Generator, take: Floats, part: str) -> Floats:
    placed = panned(take, rng.uniform(-1, 1) * _WIDEST_PAN[part], 2)
    if part == "bass":
        return placed
    tail: Floats = fft.irfft(fft.rfft(take) * reverb(rng, len(take), _FULL_RATE, 2), len(take))
    return placed + tail


def _part(
    part: str, played: dict[Tune, list[Event]], rng: np.random.Generator, song: Tune
) -> Iterator[Timed]:
    yield 0.0, mido.Message("program_change", program=int(rng.choice(PROGRAMS[part])))
    for event in WRITERS[part](rng, song):
        played.setdefault(song, []).append(event)
        yield from _messages(rng, event)


def _score(
    rng: np.random.Generator, write: Writer, songs: list[Tune], drums: bool
) -> mido.MidiFile:
    channel = 9 if drums else 0
    timed = [(len(songs) * _SLOT_SECONDS, mido.Message("control_change", control=120))]
    for slot, song in enumerate(songs):
        start = slot * _SLOT_SECONDS
        timed.append((start, mido.Message("control_change", control=120)))
        timed += [(start + min(time, 6.4), item) for time, item in write(rng, song)]
    return midi_file((time, message.copy(channel=channel)) for time, message in timed)


def _messages(rng: np.random.Generator, event: Event) -> Iterator[Timed]:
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


def _play(score: mido.MidiFile, font: str, slots: int, rate: int) -> Iterator[Floats]:
    starts = [slot * _SLOT_SECONDS for slot in range(slots)]
    return play(score, font, rate, starts, _SONG_SECONDS)


def _overdrive(rng: np.random.Generator, audio: Floats, rate: int) -> Floats:
    """A tone control, an uneven clipper and a loudspeaker's band."""
    bright = signal.lfilter([1, -rng.uniform(0, 0.95)], 1, audio)
    clipped = np.tanh(_levelled(bright) * 10 ** rng.uniform(-0.2, 1.3) + rng.uniform(0, 0.4))
    band = [rng.uniform(40, 130), rng.uniform(2500, 6500)]
    cabinet = signal.butter(2, band, "bandpass", fs=rate, output="sos")
    return np.asarray(signal.sosfilt(cabinet, clipped - clipped.mean()), np.float32)


def _levelled(audio: Floats) -> Floats:
    return audio / max(float(audio.std()), 1e-6)
