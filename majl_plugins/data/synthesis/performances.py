"""Notes to render: scores played anew, random figures over the whole keyboard, and chorales."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from majl_plugins.core.notes import Note
from majl_plugins.core.transcriber_info import KEYS, LOWEST_KEY

KEYBOARD = (LOWEST_KEY, LOWEST_KEY + KEYS - 1)
_START, _QUICKEST_REPEAT, _SHORTEST = 0.1, 0.07, 0.04
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 4, 7, 10), (0, 3, 6, 9), (0, 3, 7, 10), (0, 2, 4, 7, 11))
_SCALE = (0, 2, 4, 5, 7, 9, 11)


def replayed(rng: np.random.Generator, score: Sequence[Note], seconds: float) -> list[Note]:
    """A stretch of the score in another key, tempo and touch, and at times with more pedal."""
    pace, shift = 2 ** rng.uniform(-0.4, 0.5), int(rng.integers(-7, 8))
    start = rng.uniform(0, max(score[-1].onset - seconds / pace, 0))
    start = min(note.onset for note in score if note.onset >= start)
    mean = float(np.mean([note.velocity for note in score]))
    middle, contrast = mean + rng.uniform(0, 25), rng.uniform(1, 1.5)
    spread, pedal = rng.uniform(0, 0.015), rng.uniform(0.4, 2) * (rng.random() < 0.3)
    notes = []
    for note in (note for note in score if note.onset >= start):
        onset = _START + (note.onset - start) * pace + rng.normal(0, spread)
        offset = _pedalled(onset + (note.offset - note.onset) * pace, pedal)
        velocity = middle + contrast * (note.velocity - mean) + rng.normal(0, 5)
        notes.append(Note(onset, offset, note.pitch + shift, round(velocity)))
    return playable(notes, seconds)


def improvised(rng: np.random.Generator, seconds: float) -> list[Note]:
    """Two hands that each play chords, octaves, runs and repeated notes, to one pulse."""
    pulse, pedal = rng.uniform(0.08, 0.2), rng.uniform(0.5, 2.5) * (rng.random() < 0.5)
    notes, start = list[Note](), _START
    while start < seconds:
        steps, root = int(rng.choice([8, 12, 16])), int(rng.integers(12))
        chord, loudness = _CHORDS[rng.integers(len(_CHORDS))], rng.uniform(45, 95)
        for centre in (rng.integers(26, 62), rng.integers(56, 102)):
            every, legato = int(rng.choice([1, 2, 2, 3, 4, 4, 8])), rng.uniform(0.4, 1.1)
            touch, figure = loudness + rng.normal(0, 9), _figure(rng, root, chord, int(centre))
            for step, keys in zip(range(0, steps, every), figure, strict=False):
                for key in keys:
                    onset = start + step * pulse + rng.normal(0, 0.008)
                    offset = _pedalled(onset + every * pulse * legato, pedal)
                    notes.append(Note(onset, offset, key, round(touch + rng.normal(0, 8))))
        start += steps * pulse
    return playable(notes, seconds)


def chorale(rng: np.random.Generator, lowest: Sequence[int], seconds: float) -> list[list[Note]]:
    """A line for each voice, within 18 semitones of its `lowest` key."""
    beat, voices = rng.uniform(0.3, 1), [list[Note]() for _ in lowest]
    for start in np.arange(_START, seconds, beat).tolist():
        root, chord = int(rng.integers(12)), _CHORDS[rng.integers(3)]
        for low, voice in zip(lowest, voices, strict=True):
            if voice and rng.random() < 0.2:
                voice[-1] = voice[-1]._replace(offset=voice[-1].offset + beat)
                continue
            count = 1 + (rng.random() < 0.25)
            for part in range(count):
                aim = (voice[-1].pitch if voice else low + 9) + rng.normal(0, 2.5)
                keys = _keys(root, _SCALE if part else chord, low, low + 18)
                key = int(keys[np.abs(keys - aim).argmin()])
                onset = start + part * beat / count + rng.normal(0, 0.015)
                offset = onset + beat / count - rng.uniform(0, 0.07)
                voice.append(Note(onset, offset, key, int(rng.integers(70, 110))))
    return [playable(voice, seconds) for voice in voices]


def playable(notes: Iterable[Note], seconds: float, keys: tuple[int, int] = KEYBOARD) -> list[Note]:
    """Those within the time and the `keys`. A key is let go before it is struck again."""
    kept, next_onsets = [], dict[float, float]()
    for onset, offset, key, velocity in sorted(notes, reverse=True):
        limit = next_onsets.get(key, seconds)
        if keys[0] <= key <= keys[1] and 0 <= onset <= limit - _QUICKEST_REPEAT:
            offset = min(max(offset, onset + _SHORTEST), limit)
            kept.append(Note(onset, offset, key, min(max(velocity, 20), 127)))
            next_onsets[key] = onset
    return kept[::-1]


def _figure(
    rng: np.random.Generator, root: int, chord: Sequence[int], centre: int
) -> Iterator[set[int]]:
    """The keys of one hand, step after step."""
    kind = rng.choice(["chords", "repeated", "broken", "run", "octaves"])
    steps = _SCALE if kind in ("run", "octaves") or rng.random() < 0.15 else chord
    keys = _keys(root, steps, centre - 7, centre + 9)
    place, most = int(rng.integers(len(keys))), 2 if centre < 40 else 4
    held = set(rng.choice(keys, rng.integers(1, most + 1)).tolist())
    while True:
        place = (place + int(rng.choice([-2, -1, -1, 1, 1, 2]))) % len(keys)
        if kind == "chords":
            held = set(rng.choice(keys, most).tolist())
        elif kind != "repeated":
            held = {int(keys[place]), int(keys[place]) + 12 * (kind == "octaves")}
        yield held


def _keys(root: int, steps: Sequence[int], low: int, high: int) -> np.ndarray:
    return np.array([key for key in range(low, high + 1) if (key - root) % 12 in steps])


def _pedalled(offset: float, period: float) -> float:
    """The next time that the pedal lifts. With a period of 0 it is never down."""
    return float(np.ceil(offset / period) * period) if period else offset
