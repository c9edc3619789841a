"""MAPS's training scores and random ones, played by other instruments, with exact notes."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import mido
import numpy as np
import soxr
from scipy import signal
from tqdm import tqdm

from majl_plugins.audio.reader import read_mono
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.model_info import KEYS, LOWEST_KEY
from majl_plugins.core.notes import Note
from majl_plugins.core.track import AudioSource, Part, Splits, Track
from majl_plugins.data.inventory import files_of, leave_out
from majl_plugins.data.readers.piano import VALID_PIANO, read_maps_pianos
from majl_plugins.data.synthesis import sound_fonts
from majl_plugins.data.synthesis.cache import cache_folder, write_take
from majl_plugins.data.synthesis.piano_sound import StringPiano, background, box_room
from majl_plugins.labels.midi import midi_bytes, read_midi_notes
from majl_plugins.storage.atomic import write_bytes

KEYBOARD = (LOWEST_KEY, LOWEST_KEY + KEYS - 1)
_START, _QUICKEST_REPEAT, _SHORTEST = 0.1, 0.07, 0.04
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 4, 7, 10), (0, 3, 6, 9), (0, 3, 7, 10), (0, 2, 4, 7, 11))
_SCALE = (0, 2, 4, 5, 7, 9, 11)

FONTS = ("/usr/share/sounds/sf3/MuseScore_General_Lite.sf3", "/usr/share/sounds/sf2/FluidR3_GM.sf2")
VALID_FONT = "/usr/share/sounds/sf2/TimGM6mb.sf2"
_RATE, _RENDER_RATE, _SECONDS = 16000, 22050, 20
_VALID_TAKES, _VALID_NOISE_DB = 6, -35
# General MIDI programs from 0, with their ranges: electric pianos, harpsichord, vibraphone,
# marimba, guitars and harp.
_STRUCK = {2: (28, 100), 4: (28, 96), 5: (28, 96), 6: (29, 89), 11: (53, 89), 12: (45, 96)}
_STRUCK |= {24: (40, 84), 25: (40, 84), 26: (40, 84), 27: (40, 84), 46: (28, 100)}
# For each voice of a chorale: its lowest key, and the strings, reeds, pipes and brass that play it.
_VOICES = {62: (40, 73, 68, 56, 64), 55: (41, 71, 65, 69), 48: (42, 66, 60, 71), 38: (42, 70, 57)}

# Programs with their notes.
Take = list[tuple[int, list[Note]]]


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


def read_maps_replayed(
    folder: Path,
    into: str = "results/piano/rendered",
    takes: int = 60,
    fonts: Sequence[str] = FONTS,
    valid_font: str | None = VALID_FONT,
    valid_piano: str = VALID_PIANO,
    earlier: bool = False,
) -> Splits:
    """`takes` of 20 s for each of `fonts`, and as many on string pianos, rendered `into` a folder.

    Validation has the held-out piano's pieces, in rooms of a kind that training does not use: as
    that piano plays them, and as `valid_font` does.
    """
    maps, place = read_maps_pianos(folder, valid_piano), Path(into).expanduser()
    leave_out([*maps.train, *maps.valid], "`maps_replayed` has these pieces rendered anew")
    if not earlier:
        sources = [[files_of(track) for track in tracks] for tracks in (maps.train, maps.valid)]
        place = cache_folder(place, fonts, valid_font, sources)
    train, valid = list[Path](), list[Path]()
    for number, font in enumerate([None, *fonts]):
        train += (paths := _paths(place, Path(font or "strings").stem, takes))
        if not all(map(Path.exists, paths)):
            _render_training(paths, number, font, maps.train)
    valid += (paths := [place / f"room_{track.name}.flac" for track in maps.valid])
    for index, (path, track) in enumerate(zip(paths, maps.valid, strict=True)):
        if not path.exists():
            audio = _in_a_box(np.random.default_rng(index), read_mono(track.mixture, _RATE))
            _write(path, audio, track.parts[0].notes())
    if valid_font:
        valid += (paths := _paths(place, f"room_{Path(valid_font).stem}", _VALID_TAKES))
        if not all(map(Path.exists, paths)):
            _render_validation(paths, valid_font, maps.valid)
    return Splits(list(map(_track, train)), list(map(_track, valid)))


def _render_training(
    paths: Sequence[Path], seed: int, font: str | None, tracks: Sequence[Track]
) -> None:
    scores = [track.parts[0].notes() for track in tracks]
    rngs = [np.random.default_rng([seed, index]) for index in range(len(paths))]
    takes = [_take(rng, scores, only_piano=not font) for rng in rngs]
    pairs = zip(rngs, takes, strict=True)
    on_strings = (StringPiano(rng, _RATE).play(take[0][1], _SECONDS) for rng, take in pairs)
    played = _play(takes, font) if font else on_strings
    sounds = tqdm(played, "Rendering takes", len(paths), disable=None)
    for path, take, audio in zip(paths, takes, sounds, strict=True):
        _write(path, audio, playable([note for _, notes in take for note in notes], _SECONDS))


def _render_validation(paths: Sequence[Path], font: str, tracks: Sequence[Track]) -> None:
    rng = np.random.default_rng(len(paths))
    scores = [tracks[index % len(tracks)].parts[0].notes() for index in range(len(paths))]
    takes = [[(0, replayed(rng, score, _SECONDS))] for score in scores]
    for path, take, audio in zip(paths, takes, _play(takes, font), strict=True):
        _write(path, _in_a_box(rng, audio), take[0][1])


def _take(rng: np.random.Generator, scores: Sequence[Sequence[Note]], only_piano: bool) -> Take:
    kind = "piano" if only_piano else rng.choice(["piano", "struck", "held"], p=[0.6, 0.2, 0.2])
    if kind == "held":
        programs = [int(rng.choice(choices)) for choices in _VOICES.values()]
        return list(zip(programs, chorale(rng, list(_VOICES), _SECONDS), strict=True))
    score = scores[int(rng.integers(len(scores)))]
    notes = replayed(rng, score, _SECONDS) if rng.random() < 0.6 else improvised(rng, _SECONDS)
    if kind == "struck":
        program = int(rng.choice(list(_STRUCK)))
        if in_range := playable(notes, _SECONDS, _STRUCK[program]):
            return [(program, in_range)]
    return [(int(rng.choice([0, 0, 1])), notes)]


def _play(takes: Sequence[Take], font: str) -> Iterator[Floats]:
    timed = [list(_messages(take)) for take in takes]
    for audio in sound_fonts.play(timed, font, _RENDER_RATE, _SECONDS, _SECONDS + 1):
        yield soxr.resample(audio, _RENDER_RATE, _RATE)


def _messages(take: Take) -> Iterator[sound_fonts.Timed]:
    for channel, (program, notes) in enumerate(take):
        message = partial(mido.Message, channel=channel)
        yield 0.0, message("program_change", program=program)
        for onset, offset, pitch, velocity in notes:
            yield onset, message("note_on", note=round(pitch), velocity=velocity)
            yield offset, message("note_off", note=round(pitch))


def _in_a_box(rng: np.random.Generator, audio: Floats) -> Floats:
    heard: Floats = signal.fftconvolve(audio, box_room(rng, _RATE))[: len(audio)]
    return heard + background(rng, len(heard), _RATE) * rms(heard) * 10 ** (_VALID_NOISE_DB / 20)


def _write(path: Path, audio: Floats, notes: Sequence[Note]) -> None:
    """The audio comes last, because it marks the take as done."""
    write_bytes(path.with_suffix(".mid"), midi_bytes({"": notes}))
    write_take(path, audio, _RATE)


def _paths(folder: Path, name: str, count: int) -> list[Path]:
    return [folder / f"{name}_{index:04d}.flac" for index in range(count)]


def _track(path: Path) -> Track:
    part = Part("piano", partial(read_midi_notes, path.with_suffix(".mid")))
    return Track(path.stem, (AudioSource(path),), parts=(part,))
