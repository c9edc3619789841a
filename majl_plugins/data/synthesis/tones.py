"""Generated songs with stems and exact pitch labels. They test the plumbing, not the quality."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from scipy.ndimage import uniform_filter1d

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.core.targets import Target
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.splits import split_at_random
from majl_plugins.labels.pitch_table import format_pitch_table, read_pitch_table
from majl_plugins.storage.atomic import atomic_path, write_bytes

RATE = 16000
_STEP = 80
STEPS_PER_SECOND = RATE // _STEP
_LOWEST_NOTE, _HIGHEST_NOTE = 38, 90

_SINGERS = 10
_PARTS = ("bass", "drums", "other")


def sing(
    rng: np.random.Generator, seconds: int, glide_share: float = 0.15, even_share: float = 0.0
) -> tuple[Floats, PitchCurve]:
    """A voice-like line at level 1: notes with vibrato, slides and rests, or one long glide.

    In `even_share` of the lines, the notes are test tones: all alike, with short gaps.
    """
    if even_share and rng.random() < even_share:
        return _even_tones(rng, np.arange(seconds * STEPS_PER_SECOND) / STEPS_PER_SECOND)
    notes, sounding = _melody(rng, seconds * STEPS_PER_SECOND, glide_share)
    times = np.arange(len(notes)) / STEPS_PER_SECOND
    notes = uniform_filter1d(notes, int(rng.integers(2, 16)))
    if rng.random() < 0.75:
        notes += rng.uniform(0.1, 0.6) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * times)
        notes += uniform_filter1d(rng.normal(0, 0.4, len(notes)), 20)
    hz = midi_to_hz(notes)
    loudness = sounding * 10 ** (uniform_filter1d(rng.normal(0, 15, len(notes)), 60) / 20)
    return voice_of(rng, hz, loudness), PitchCurve(times, hz * sounding)


def voice_of(rng: np.random.Generator, hz: Floats, loudness: Floats) -> Floats:
    """A random timbre at level 1. Its pitch and loudness come `STEPS_PER_SECOND` times a second."""
    phase = 2 * np.pi * np.cumsum(_per_sample(hz)) / RATE
    audio = np.zeros(len(phase))
    for number, gain in enumerate(_timbre(rng, hz), 1):
        audio += _per_sample(gain * loudness) * np.sin(number * phase + rng.uniform(0, 6.28))
    return audio / max(audio.std(), 1e-9)


def _even_tones(rng: np.random.Generator, times: Floats) -> tuple[Floats, PitchCurve]:
    length, gap = rng.uniform(0.15, 0.7), rng.choice([0, 0.02, 0.04, 0.07, 0.12])
    number, since = np.divmod(times, length + gap)
    intervals = rng.choice([-2, -1, 0, 1, 2, 2, 4], int(number[-1]) + 1) * rng.choice([-1, 0, 1, 1])
    notes = rng.uniform(48, 76) + np.cumsum(intervals).clip(-10, 14)[number.astype(int)]
    hz = midi_to_hz(notes + rng.choice([0, 0.1, 0.3]) * np.sin(2 * np.pi * 5.5 * since))
    sounding = (since < length).astype(float)
    loudness = uniform_filter1d(sounding, int(rng.integers(1, 6)))
    return voice_of(rng, hz, loudness), PitchCurve(times, hz * sounding)


def _melody(rng: np.random.Generator, steps: int, glide_share: float) -> tuple[Floats, Floats]:
    if rng.random() < glide_share:
        ends = rng.uniform(_LOWEST_NOTE, _HIGHEST_NOTE, 2)
        return np.linspace(ends[0], ends[1], steps), np.ones(steps)
    notes, sounding = np.zeros(steps), np.zeros(steps)
    note, start = rng.triangular(_LOWEST_NOTE, 60, _HIGHEST_NOTE), 0
    rest_share = rng.choice([0.2, 0.2, 0.3, 0.7])
    while start < steps:
        length = int(rng.uniform(0.12, 0.9) * STEPS_PER_SECOND)
        note = float(np.clip(note + rng.integers(-4, 5), _LOWEST_NOTE, _HIGHEST_NOTE))
        notes[start : start + length] = note
        sounding[start : start + length] = rng.random() > rest_share or start == 0
        start += length
    return notes, sounding


def _timbre(rng: np.random.Generator, hz: Floats) -> list[Floats]:
    """Each harmonic's gain over time: a slope, often vowel resonances, at times a weak root."""
    count = int(rng.choice([1, 3, 5, 8, 12, 20, 30, 30]))
    slope, vowel = rng.uniform(0.3, 1.8), rng.random() < 0.6
    formants = [(rng.uniform(300, 900), 120), (rng.uniform(900, 2300), 180), (2800, 300)]
    gains = []
    for number in range(1, count + 1):
        partial = number * hz
        boost = sum(4 / (1 + ((partial - centre) / width) ** 2) for centre, width in formants)
        gains.append((1 + vowel * boost) / number**slope * np.clip((7800 - partial) / 400, 0, 1))
    if count > 3 and rng.random() < 0.3:
        gains[0] *= rng.uniform(0.02, 0.3)
    return gains


def _per_sample(values: Floats) -> Floats:
    return np.interp(np.arange(len(values) * _STEP) / _STEP, np.arange(len(values)), values)


class Band(NamedTuple):
    """An accompaniment at level 1, the `parts` that add up to it, and its bass's pitch."""

    audio: Floats
    parts: dict[str, Floats]
    bass: PitchCurve


def play_band(rng: np.random.Generator, seconds: int) -> Band:
    """Struck chords, a bass note and noise drums."""
    beat = int(rng.uniform(0.35, 0.7) * RATE)
    times, bars = np.arange(2 * beat) / RATE, []
    for _ in range(0, seconds * RATE, 2 * beat):
        chord = midi_to_hz(rng.uniform(45, 60) + np.array([-12, 0, rng.integers(3, 5), 7]))
        partials = np.outer(chord, np.arange(1, 5))[..., None]
        tones = np.sin(2 * np.pi * partials * times) / np.arange(1, 5)[:, None] ** 1.5
        decay = np.exp(-times * rng.uniform(0.5, 4))
        drums = rng.normal(0, 1.2, len(times)) * np.exp(-(np.arange(2 * beat) % beat) / 500)
        whole, bass = tones.sum((0, 1)) * decay + drums, tones[0].sum(0) * decay
        bars.append([whole, bass, drums, np.full(len(times), chord[0])])
    whole, bass, drums, hz = np.concatenate(bars, 1)[:, : seconds * RATE]
    parts = dict(
        zip(_PARTS, np.array([bass, drums, whole - bass - drums]) / whole.std(), strict=True)
    )
    curve = PitchCurve(np.arange(seconds * STEPS_PER_SECOND) / STEPS_PER_SECOND, hz[::_STEP])
    return Band(whole / whole.std(), parts, curve)


def accompany(rng: np.random.Generator, seconds: int) -> Floats:
    """A band's audio."""
    return play_band(rng, seconds).audio


def read_generated(
    folder: Path,
    songs: int = 100,
    seconds: int = 4,
    glide_share: float = 0.15,
    even_share: float = 0.0,
    targets: Sequence[Target] = (),
    earlier: bool = False,
) -> Splits:
    """Songs by ten pretend singers; those not yet in `folder` are made.

    If `targets` ask for them, the accompaniment comes as the stems `bass`, `drums` and `other`.
    """
    has_parts = not earlier and any(target.matches(name) for target in targets for name in _PARTS)
    tracks = []
    for index in range(songs):
        home = folder / f"song_{index:03d}"
        if not (home / ("bass.f0.csv" if has_parts else "pitch.csv")).exists():
            rng = np.random.default_rng(index)
            vocals, pitch = sing(rng, seconds, glide_share, even_share)
            _write_song(home, vocals, pitch, play_band(rng, seconds), has_parts)
        voice = _stem(home, "vocals", "pitch.csv")
        parts = (_stem(home, "bass", "bass.f0.csv"), _stem(home, "drums"), _stem(home, "other"))
        tracks.append(
            Track(
                home.name,
                target=voice.audio,
                accompaniment=_stem(home, "accompaniment").audio,
                pitch=voice.pitch,
                singer=f"singer_{index % _SINGERS}",
                stems=(voice, *parts) if has_parts else (),
            )
        )
    return split_at_random(tracks, 0.1, 0.1, by_singer=True)


def _stem(home: Path, name: str, labels: str = "") -> Stem:
    pitch = partial(read_pitch_table, home / labels) if labels else None
    return Stem(name, (AudioSource(home / f"{name}.wav"),), pitch)


def _write_song(home: Path, vocals: Floats, pitch: PitchCurve, band: Band, has_parts: bool) -> None:
    stems = {"vocals": vocals, "accompaniment": band.audio, "mixture": vocals + band.audio}
    gain = 0.9 / max(np.abs(stem).max() for stem in stems.values())
    for name, stem in (stems | band.parts if has_parts else stems).items():
        with atomic_path(path := home / f"{name}.wav") as temporary:
            soundfile.write(temporary, stem * gain, RATE)
            if path.exists() and path.read_bytes() != temporary.read_bytes():
                raise MajlError(f"{path}: is not a generated song. Choose another folder for them.")
    # The labels are written last, so that they mark the song as complete.
    write_bytes(home / "pitch.csv", format_pitch_table(pitch).encode())
    if has_parts:
        write_bytes(home / "bass.f0.csv", format_pitch_table(band.bass).encode())
