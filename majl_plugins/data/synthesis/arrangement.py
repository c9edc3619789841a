"""Random General MIDI arrangements: bands, and soloists who play as a singer would."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import mido
import numpy as np

_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 4, 5, 7, 9, 10))
_KICKS, _SNARES, _CYMBALS = (35, 36), (38, 38, 40, 37, 39), (42, 42, 46, 51, 44, 54, 59, 70)
_TOMS, _CRASHES = (38, 38, 41, 43, 45, 47, 48, 50), (49, 57, 52, 55)
# Programs count from 0. Choirs and voice-like synthesisers are left out.
PROGRAMS = {
    "drums": (0, 0, 0, 8, 16, 16, 24, 25, 32, 40),
    "bass": (32, 33, 33, 33, 34, 34, 35, 36, 37, 38, 39),
    "guitar": (24, 25, 25, 26, 27, 27, 27, 28, 29, 29, 30, 30),
    "keys": (0, 0, 1, 2, 4, 5, 7, 16, 17, 18, 19, 21, 46, 48, 49, 50, 61, 62, 88, 89, 90),
    "lead": (26, 27, 27, 29, 29, 29, 30, 30, 0, 11, 18, 22, 40, 42, 56, 65, 66, 71, 73, 80, 81),
}

# General MIDI programs from 0, each with the lowest note of its melodies: brass, reeds, pipes,
# strings, guitars, keys and synthesisers.
SOLOISTS = {
    **{56: 55, 57: 43, 59: 55, 60: 48, 64: 58, 65: 53, 66: 46, 67: 40, 68: 58, 69: 53, 70: 40},
    **{71: 53, 73: 60, 74: 62, 75: 58, 77: 58, 78: 65, 79: 60, 22: 55, 21: 53, 111: 55, 109: 55},
    **{40: 55, 41: 50, 42: 40, 110: 55, 26: 48, 27: 50, 29: 52, 30: 50, 104: 50, 0: 50, 16: 52},
    **{80: 52, 81: 50, 82: 55, 84: 50, 87: 45},
}
_FAVOURITES = (56, 56, 56, 57, 59, 65, 65, 66, 66, 40, 40, 42, 73, 22, 29, 29, 30)
_CONTROL_STEP = 0.012
# The pitch wheel's range in semitones, set below, so that a slide can span a melodic leap.
_WHEEL = 12


class Event(NamedTuple):
    """A note in seconds. It starts `scoop` semitones flat, and has `vibrato` semitones of depth."""

    start: float
    length: float
    pitch: int
    velocity: int
    scoop: float = 0.0
    vibrato: float = 0.0


@dataclass(frozen=True)
class Tune:
    """What the parts share: tempo, swing, key, and one chord (a scale degree) a bar."""

    seconds: float
    sixteenth: float
    swing: float
    key: int
    scale: tuple[int, ...]
    chords: tuple[int, ...]

    @classmethod
    def draw(cls, rng: np.random.Generator, seconds: float) -> "Tune":
        """A random song at 65 to 175 beats a minute."""
        chords = np.repeat(rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 6], 16), rng.integers(1, 3))
        swing = rng.choice([0, 0, 0, 0.33, 0.66])
        key, scale = int(rng.integers(12)), _SCALES[rng.integers(len(_SCALES))]
        return cls(seconds, 15 / rng.uniform(65, 175), swing, key, scale, tuple(chords))

    def steps(self) -> Iterator[tuple[int, float, int]]:
        """Every sixteenth note: its number, time and chord."""
        for step in range(int(self.seconds / self.sixteenth)):
            late = self.swing * (0, 0.5, 1, 0.5)[step % 4]
            yield step, (step + late) * self.sixteenth, self.chords[step // 16 % len(self.chords)]

    def pitch(self, degree: int, base: int) -> int:
        """The MIDI number of a scale degree above the tonic in the octave from `base`."""
        return int(base + self.key + 12 * (degree // 7) + self.scale[degree % 7])


def _rhythm(rng: np.random.Generator) -> list[int]:
    """For each sixteenth of a bar, the steps until the next hit; 0 where there is no hit."""
    bar = np.arange(16)
    odds = np.where(bar % 4 == 0, 0.8, np.where(bar % 2 == 0, 0.55, 0.2)) * rng.uniform(0.4, 1.5)
    patterns = (bar == 0, bar % 2 == 0, bar % 4 == 0, bar % 4 == 2)
    hits = patterns[rng.integers(4)] if rng.random() < 0.4 else rng.random(16) < odds
    at = np.flatnonzero(hits) if hits.any() else np.array([0])
    lengths = np.zeros(16, int)
    lengths[at] = np.diff(at, append=at[0] + 16)
    return list(lengths)


def _drums(rng: np.random.Generator, song: Tune) -> Iterator[Event]:
    kick, snare, cymbal = (int(rng.choice(kit)) for kit in (_KICKS, _SNARES, _CYMBALS))
    kicks = {0, *rng.choice([3, 6, 7, 8, 8, 10, 11, 14], rng.integers(1, 4))}
    snares, pulse = ({4, 12} if rng.random() < 0.8 else {8}), rng.choice([1, 2, 2, 2, 4])
    fill_bar = rng.integers(6)
    for step, time, _ in song.steps():
        choices = (
            (kick, 110, step % 16 in kicks),
            (cymbal, 85, step % pulse == 0),
            (snare, 110, step % 16 in snares),
            (snare, 45, rng.random() < 0.06),
        )
        hits = [(drum, velocity) for drum, velocity, is_hit in choices if is_hit]
        if step // 16 == fill_bar and step % 16 >= 8:
            hits = [(int(rng.choice(_TOMS)), 105)]
        if step % 16 == 0 and rng.random() < 0.3:
            hits.append((int(rng.choice(_CRASHES)), 105))
        yield from (Event(time, 0.1, pitch, velocity) for pitch, velocity in hits)


def _bass(rng: np.random.Generator, song: Tune) -> Iterator[Event]:
    rhythm, legato = _rhythm(rng), rng.uniform(0.6, 1)
    riff = rng.choice([0, 0, 0, 2, 4, 4, 6, 7], 16) * (rng.random() < 0.7)
    for step, time, chord in song.steps():
        if steps := rhythm[step % 16]:
            root = song.pitch(chord, 24)
            pitch = song.pitch(chord + riff[step % 16], 24) - root + 28 + (root - 28) % 12
            yield Event(time, steps * song.sixteenth * legato, pitch, 100)


def _chords(rng: np.random.Generator, song: Tune) -> Iterator[Event]:
    voicings = ((0, 4, 7), (0, 4, 7), (0, 4, 7, 9, 11, 14), (7, 9, 11), (0, 7, 9, 11, 13))
    voicing, rhythm = voicings[rng.integers(len(voicings))], _rhythm(rng)
    legato, strum = rng.choice([0.3, 0.6, 1, 1, 1]), rng.uniform(0, 0.015)
    arpeggio, lowest = rng.random() < 0.25, rng.choice([40, 40, 45, 52])
    for step, time, chord in song.steps():
        root = song.pitch(chord, 36)
        octave = lowest + (root - lowest) % 12 - root
        pitches = [song.pitch(chord + degree, 36) + octave for degree in voicing]
        if arpeggio and step % 2 == 0:
            yield Event(time, 4 * song.sixteenth, pitches[step // 2 % len(pitches)], 90)
        elif not arpeggio and (steps := rhythm[step % 16]):
            for index, pitch in enumerate(pitches[:: -1 if step % 4 else 1]):
                yield Event(time + index * strum, steps * song.sixteenth * legato * 0.9, pitch, 90)


def _lead(rng: np.random.Generator, song: Tune) -> Iterator[Event]:
    degree, base, free_from = int(rng.integers(7)), int(rng.choice([48, 48, 60])), 0
    expressive = rng.random() < 0.5
    for step, time, _ in song.steps():
        if step < free_from:
            continue
        steps = int(rng.choice([1, 1, 2, 2, 2, 3, 4, 6, 8]))
        free_from = step + steps
        degree = int(np.clip(degree + rng.choice([-3, -2, -1, -1, 0, 1, 1, 2, 3]), -2, 12))
        if rng.random() < 0.85:
            bent = expressive and steps > 2
            scoop, vibrato = bent * rng.choice([0, 0, 1, 2]), bent * rng.uniform(0, 0.35)
            length = steps * song.sixteenth * 0.95
            yield Event(time, length, song.pitch(degree, base), 100, scoop, vibrato)


WRITERS: dict[str, Callable[[np.random.Generator, Tune], Iterator[Event]]] = {
    "drums": _drums,
    "bass": _bass,
    "guitar": _chords,
    "keys": _chords,
    "lead": _lead,
}


def solo(rng: np.random.Generator, song: Tune) -> Iterator[tuple[float, mido.Message]]:
    """Timed messages for one melody with slides, vibrato, drift and swells."""
    program = int(rng.choice([*SOLOISTS, *_FAVOURITES]))
    yield 0.0, mido.Message("program_change", program=program)
    for control, value in ((101, 0), (100, 0), (6, _WHEEL)):
        yield 0.0, mido.Message("control_change", control=control, value=value)
    pace, depth, speed = rng.choice([1, 2, 2, 3]), rng.uniform(0, 0.45), rng.uniform(4.5, 7)
    slides, degree, start, before = rng.uniform(-0.2, 0.6), int(rng.integers(7)), 0.01, None
    while start < song.seconds:
        length = float(rng.choice([1, 1, 1, 2, 2, 3, 4, 6]) * pace * song.sixteenth)
        degree = int(np.clip(degree + rng.choice([-3, -2, -1, -1, 0, 1, 1, 2, 4]), -2, 11))
        pitch = song.pitch(degree, SOLOISTS[program])
        if rng.random() < 0.9:
            times = np.arange(0, length * rng.choice([0.7, 0.95, 0.99]), _CONTROL_STEP)
            approach = np.clip((before or pitch - 1) - pitch, -7, 7) * (rng.random() < slides)
            approach += rng.normal(-0.15, 0.25)
            bend = approach * np.exp(-times / rng.uniform(0.02, 0.08))
            bend += depth * np.sin(2 * np.pi * speed * times) * (times / 0.3).clip(max=1)
            bend += np.cumsum(rng.normal(0, 0.012, len(times)))
            swell = np.interp(times, np.linspace(0, length, 4), rng.uniform(80, 127, 4))
            for time, semitones, level in zip(start + times, bend, swell, strict=True):
                yield time, mido.Message("pitchwheel", pitch=int(semitones / _WHEEL * 8191))
                yield time, mido.Message("control_change", control=11, value=int(level))
            yield start, mido.Message("note_on", note=pitch, velocity=int(rng.integers(70, 125)))
            yield start + float(times[-1]), mido.Message("note_off", note=pitch)
        start, before = start + length, pitch
