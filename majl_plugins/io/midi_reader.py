"""Reading the notes of a standard MIDI file, as long as the sustain pedal holds them."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note

MAX_BYTES = 16 << 20
_DRUM_CHANNEL, _PEDAL, _PEDAL_DOWN = 9, 64, 64
_DEFAULT_TEMPO = 500_000


class MidiPart(NamedTuple):
    """What one track plays on one channel with one General MIDI `program`, counted from 0."""

    name: str
    program: int
    notes: list[Note]


class _Event(NamedTuple):
    seconds: float
    track: int
    message: mido.Message


def read_midi(path: Path) -> list[MidiPart]:
    """Every part but the drums."""
    file, channels = _open(path), defaultdict(list)
    events = _events(file)
    for event in events:
        if getattr(event.message, "channel", _DRUM_CHANNEL) != _DRUM_CHANNEL:
            channels[event.message.channel].append(event)
    parts: dict[tuple[int, int, int], list[Note]] = defaultdict(list)
    for channel, own in channels.items():
        for track in sorted({event.track for event in own if event.message.type == "note_on"}):
            for program, note in _play(_heard_by(track, own), events[-1].seconds):
                parts[track, channel, program].append(note)
    return [
        MidiPart(file.tracks[track].name.strip("\0 "), program, sorted(notes))
        for (track, _, program), notes in sorted(parts.items())
    ]


def read_midi_notes(path: Path) -> list[Note]:
    """All parts together."""
    return sorted(note for part in read_midi(path) for note in part.notes)


def _open(path: Path) -> mido.MidiFile:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise MajlError(f"{path}: larger than the {MAX_BYTES >> 20} MB limit for a MIDI file.")
        file = mido.MidiFile(path, clip=True)
    except MajlError:
        raise
    except EOFError as error:
        raise MajlError(f"{path}: not a whole MIDI file: it is empty or cut off.") from error
    except Exception as error:
        # mido lets any error of its parser through.
        reason = getattr(error, "strerror", None) or error
        raise MajlError(f"{path}: cannot be read as MIDI: {reason}") from error
    if file.type == 2 or file.ticks_per_beat <= 0:
        raise MajlError(f"{path}: MIDI of type 2, or timed in SMPTE frames. Export it as type 1.")
    return file


def _events(file: mido.MidiFile) -> list[_Event]:
    timed = [
        (int(tick), index, message)
        for index, track in enumerate(file.tracks)
        for tick, message in zip(np.cumsum([item.time for item in track]), track, strict=True)
    ]
    events, seconds, last, tempo = [], 0.0, 0, _DEFAULT_TEMPO
    for tick, track, message in sorted(timed, key=lambda item: item[0]):
        seconds, last = seconds + mido.tick2second(tick - last, file.ticks_per_beat, tempo), tick
        tempo = message.tempo if message.type == "set_tempo" else tempo
        events.append(_Event(seconds, track, message))
    return events


def _heard_by(track: int, channel: list[_Event]) -> list[_Event]:
    """A track's own events, and those of tracks that only set the channel's controls."""
    playing = {event.track for event in channel if event.message.type == "note_on"}
    return [event for event in channel if event.track == track or event.track not in playing]


def _play(events: Iterable[_Event], end: float) -> list[tuple[int, Note]]:
    """A note lasts until its key and the pedal are both up, or its key is struck again."""
    finished: list[tuple[int, Note]] = []
    sounding: dict[int, tuple[int, Note]] = {}
    pressed: set[int] = set()
    cut_at: dict[int, float] = {}
    program, pedal = 0, False

    def stop(keys: Iterable[int], seconds: float) -> None:
        for own, note in (sounding.pop(key) for key in list(keys) if key in sounding):
            if seconds > note.onset:
                finished.append((own, note._replace(offset=seconds)))

    for seconds, _, message in events:
        if message.type == "program_change":
            program = message.program
        elif message.is_cc(_PEDAL):
            pedal = message.value >= _PEDAL_DOWN
        elif message.type == "note_on" and message.velocity:
            if message.note in pressed:
                cut_at[message.note] = seconds
            stop([message.note], seconds)
            sounding[message.note] = program, Note(seconds, end, message.note, message.velocity)
            pressed.add(message.note)
        # A repeated note's start may be written just before its predecessor's end.
        elif message.type in ("note_on", "note_off") and cut_at.pop(message.note, -1) != seconds:
            pressed.discard(message.note)
        if not pedal:
            stop(sounding.keys() - pressed, seconds)
    stop(sounding, end)
    return finished
