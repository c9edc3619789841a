"""Generated songs with stems and exact pitch labels. They test the plumbing, not the quality."""

from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from scipy.ndimage import uniform_filter1d

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.splits import split_at_random
from majl_plugins.labels.pitch_table import format_pitch_table, read_pitch_table
from majl_plugins.storage.atomic import atomic_path, write_bytes

RATE = 16000
_STEP = 80
STEPS_PER_SECOND = RATE // _STEP
_LOWEST_NOTE, _HIGHEST_NOTE = 38, 90

_SINGERS = 10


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


def accompany(rng: np.random.Generator, seconds: int) -> Floats:
    """Struck chords, a bass note and noise drums, at level 1."""
    audio = np.zeros(seconds * RATE)
    beat = int(rng.uniform(0.35, 0.7) * RATE)
    times = np.arange(2 * beat) / RATE
    for start in range(0, len(audio), 2 * beat):
        chord = rng.uniform(45, 60) + np.array([-12, 0, rng.integers(3, 5), 7])
        partials = np.outer(midi_to_hz(chord), np.arange(1, 5))[..., None]
        tones = np.sin(2 * np.pi * partials * times) / np.arange(1, 5)[:, None] ** 1.5
        bar = tones.sum((0, 1)) * np.exp(-times * rng.uniform(0.5, 4))
        bar += rng.normal(0, 1.2, len(times)) * np.exp(-(np.arange(2 * beat) % beat) / 500)
        audio[start : start + 2 * beat] = bar[: len(audio) - start]
    return audio / audio.std()


def read_generated(
    folder: Path,
    songs: int = 100,
    seconds: int = 4,
    glide_share: float = 0.15,
    even_share: float = 0.0,
) -> Splits:
    """Songs by ten pretend singers; those not yet in `folder` are made."""
    tracks = []
    for index in range(songs):
        home = folder / f"song_{index:03d}"
        if not (home / "pitch.csv").exists():
            rng = np.random.default_rng(index)
            vocals, pitch = sing(rng, seconds, glide_share, even_share)
            _write_song(home, vocals, accompany(rng, seconds), pitch)
        tracks.append(
            Track(
                home.name,
                target=(AudioSource(home / "vocals.wav"),),
                accompaniment=(AudioSource(home / "accompaniment.wav"),),
                pitch=partial(read_pitch_table, home / "pitch.csv"),
                singer=f"singer_{index % _SINGERS}",
            )
        )
    return split_at_random(tracks, 0.1, 0.1, by_singer=True)


def _write_song(home: Path, vocals: Floats, backing: Floats, pitch: PitchCurve) -> None:
    stems = {"vocals": vocals, "accompaniment": backing, "mixture": vocals + backing}
    gain = 0.9 / max(np.abs(stem).max() for stem in stems.values())
    for name, stem in stems.items():
        with atomic_path(path := home / f"{name}.wav") as temporary:
            soundfile.write(temporary, stem * gain, RATE)
            if path.exists() and path.read_bytes() != temporary.read_bytes():
                raise MajlError(f"{path}: is not a generated song. Choose another folder for them.")
    # Written last, so that it marks the song as complete.
    write_bytes(home / "pitch.csv", format_pitch_table(pitch).encode())
