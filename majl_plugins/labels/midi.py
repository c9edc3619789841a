"""Reading and writing the notes of standard MIDI files."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import accumulate
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, explained
from majl_plugins.core.key import Key
from majl_plugins.core.notes import Note, key_of, program_for
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, semitones_from_440
from majl_plugins.core.tempo import TempoMap

MAX_BYTES = 16 << 20
MAX_BEATS = 50_000
MAX_TRACKS = 256
_DRUM_CHANNEL, _PEDAL, _PEDAL_DOWN = 9, 64, 64
_tick = itemgetter(0)

_TICKS_PER_QUARTER = 480
_SIXTEENTH = _TICKS_PER_QUARTER // 4
_DEFAULT_TEMPO = TempoMap(np.array([0, 0.5]))
_BEND_SEMITONES = 2
# Channel 9 is for drums.
_CHANNELS = (*range(9), *range(10, 16))
# MIDI's registered parameters.
_BEND_RANGE, _FINE_TUNING, _COARSE_TUNING = 0, 1, 2
_AUDIBLE_SEMITONES = 0.05

# Messages with their ticks from the start.
Events = list[tuple[int, mido.Message]]
# A message after its second and its track.
_Timed = tuple[float, int, mido.Message]


class MidiPart(NamedTuple):
    """What one track plays on one channel with one General MIDI `program`, counted from 0."""

    name: str
    program: int
    notes: list[Note]


def read_midi(path: Path) -> list[MidiPart]:
    """Every part but the drums. The sustain pedal lengthens the notes that it holds."""
    file, channels = _open(path), defaultdict(list)
    # A large score has more instruments than channels, and so uses several ports.
    ports = [next((m.port for m in track if m.type == "midi_port"), 0) for track in file.tracks]
    for now, track, message in _in_seconds(path, file):
        is_heard = message.type in ("note_on", "note_off", "program_change")
        if (is_heard or message.is_cc(_PEDAL)) and message.channel != _DRUM_CHANNEL:
            channels[ports[track], message.channel].append((now, track, message))
    parts = defaultdict(list)
    for (_, channel), events in channels.items():
        for track, program, note in _played(events, end=now):
            if note.offset > note.onset:
                parts[track, channel, program].append(note)
    return [
        MidiPart(_name(file.tracks[track]), program, sorted(notes))
        for (track, _, program), notes in sorted(parts.items())
    ]


def read_midi_notes(path: Path) -> list[Note]:
    """All parts together."""
    return sorted(note for part in read_midi(path) for note in part.notes)


def _open(path: Path) -> mido.MidiFile:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise MajlError(f"{path}: larger than the {MAX_BYTES >> 20} MB limit for a MIDI file.")
    # mido lets any error of its parser through.
    with explained(f"{path}: cannot be read as MIDI", Exception):
        try:
            file = mido.MidiFile(path, clip=True)
        except EOFError as error:
            raise MajlError(f"{path}: not a whole MIDI file: it is empty or cut off.") from error
    if file.type == 2 or file.ticks_per_beat <= 0:
        raise MajlError(f"{path}: MIDI of type 2, or timed in SMPTE frames. Export it as type 1.")
    if len(file.tracks) > MAX_TRACKS:
        raise MajlError(f"{path}: has more than the limit of {MAX_TRACKS} tracks.")
    return file


def _name(track: mido.MidiTrack) -> str:
    """MIDI states no encoding. Today's programs write UTF-8, and older ones Latin-1."""
    name: str = track.name.strip("\0 ")
    with suppress(UnicodeError):
        return name.encode("latin-1").decode()
    return name


def _in_seconds(path: Path, file: mido.MidiFile) -> Iterator[_Timed]:
    """The messages of all tracks in the order of time. A change of tempo may stand in any."""
    events = (
        (tick, index, message)
        for index, track in enumerate(file.tracks)
        for tick, message in zip(accumulate(m.time for m in track), track, strict=True)
    )
    since, start, length = 0, 0.0, 0.5 / (beat := file.ticks_per_beat)
    for tick, track, message in sorted(events, key=_tick):
        if tick > MAX_BEATS * beat:
            raise MajlError(f"{path}: longer than the limit of {MAX_BEATS:,} beats.")
        yield (now := start + length * (tick - since)), track, message
        if message.type == "set_tempo":
            if not message.tempo:
                raise MajlError(f"{path}: damaged: it sets a tempo at which beats take no time.")
            if (new := 60 / (mido.tempo2bpm(message.tempo) * beat)) != length:
                since, start, length = tick, now, new


def _played(events: list[_Timed], end: float) -> Iterator[tuple[int, int, Note]]:
    """A channel's notes, after their tracks and programs. A track without one has the channel's.

    A note ends when its key and the pedal are both up, or when its track strikes the key again.
    """
    sounding: dict[tuple[int, int], tuple[int, float, int]] = {}
    released, cut_at = set[tuple[int, int]](), dict[tuple[int, int], float]()
    programs, latest, pedal = dict[int, int](), 0, False

    def stop(keys: Iterable[tuple[int, int]], now: float) -> Iterator[tuple[int, int, Note]]:
        for track, key in sounding.keys() & keys:
            program, onset, velocity = sounding.pop((track, key))
            yield track, program, Note(onset, now, key, velocity)
        released.difference_update(keys)

    for now, track, message in events:
        if message.type == "program_change":
            programs[track] = latest = message.program
        elif message.type == "control_change":
            pedal = message.value >= _PEDAL_DOWN
        elif message.type == "note_on" and message.velocity:
            if (key := (track, message.note)) in sounding and key not in released:
                cut_at[key] = now
            yield from stop([key], now)
            sounding[key] = programs.get(track, latest), now, message.velocity
        # A repeated note's start may be written just before its predecessor's end.
        elif cut_at.pop((track, message.note), -1) != now:
            released.add((track, message.note))
        if not pedal:
            yield from stop(released, now)
    yield from stop(sounding, end)


def midi_bytes(
    parts: Mapping[str, Sequence[Note]],
    tempo: TempoMap | None = None,
    tuning: float = 440.0,
    key: Key | None = None,
    bends: Mapping[str, PitchCurve] | None = None,
    *,
    key_changes: Sequence[tuple[float, Key]] = (),
    lyrics: Mapping[str, Sequence[tuple[float, str]]] | None = None,
) -> bytes:
    """A track for each part, with its name and program; by default at 120 beats a minute.

    The pitch wheel of a part in `bends` follows that curve, and so carries the tuning too.
    `key_changes`, and each part's `lyrics`, are timed in seconds.
    """
    clock, tracks = _Clock(tempo or _DEFAULT_TEMPO), []
    for index, (name, notes) in enumerate(parts.items()):
        curve, words = (bends or {}).get(name), (lyrics or {}).get(name, ())
        setup = _tuning(tuning) if curve is None else _parameter(_BEND_RANGE, _BEND_SEMITONES << 7)
        texts = [(seconds, mido.MetaMessage("lyrics", text=text)) for seconds, text in words]
        if name:
            setup.append(mido.Message("program_change", program=program_for(name)))
            texts.insert(0, (0, mido.MetaMessage("track_name", name=name)))
        played = [(0.0, message) for message in setup]
        played += [event for note in sorted(notes) for event in _messages(note, curve)]
        for _, message in played:
            message.channel = _CHANNELS[index % len(_CHANNELS)]
        tracks.append(clock.events(texts + played))
    keys = [(0.0, key), *key_changes] if key else key_changes
    names = ((seconds, new.tonic_name + "m" * new.minor) for seconds, new in keys)
    signatures = [(seconds, mido.MetaMessage("key_signature", key=name)) for seconds, name in names]
    conductor = clock.signatures() + clock.tempos() + clock.events(signatures)
    return _file([conductor + tracks[0]] if len(tracks) == 1 else [conductor, *tracks])


class _Clock:
    """A tempo map in ticks.

    The lead-in beat becomes the nearest whole number of sixteenth notes, the finest bar that all
    programs read. It opens at the song's tempo, for those that read only the first, and its
    remainder is a little quicker or slower, so that the next beat comes on time.
    """

    def __init__(self, tempo: TempoMap) -> None:
        self._map, self._beat = tempo, round(tempo.beat_quarters * _TICKS_PER_QUARTER)
        lead_in, following = np.diff(tempo.to_seconds([0, 1, 2]))
        exact = self._beat * lead_in / following
        self._lead_in = max(round(exact / _SIXTEENTH), 1) * _SIXTEENTH
        opening = int(min(exact, _SIXTEENTH) / 4)
        self._opening = opening, opening * following / self._beat

    def ticks(self, seconds: Floats) -> np.ndarray:
        """The nearest tick to each time."""
        beats, (tick, second) = self._map.to_beats(seconds), self._opening
        early = np.interp(seconds, [0, second, self._map.beats[1]], [0, tick, self._lead_in])
        later = self._lead_in + (beats - 1) * self._beat
        return np.rint(np.where(beats < 1, early, later)).astype(int)

    def events(self, timed: Sequence[tuple[float, mido.Message]]) -> Events:
        """Messages that were timed in seconds."""
        ticks = self.ticks(np.array([seconds for seconds, _ in timed])).tolist()
        return [(tick, message) for tick, (_, message) in zip(ticks, timed, strict=True)]

    def tempos(self) -> Events:
        """Each change of tempo."""
        beats = self._map.to_seconds(np.arange(1, max(len(self._map.beats), 3)))
        seconds = np.unique([0, self._opening[1], *beats])
        ticks = self.ticks(seconds)
        quarters = 1e6 * _TICKS_PER_QUARTER * np.diff(seconds) / np.diff(ticks)
        changes = np.flatnonzero(np.abs(np.diff(quarters, prepend=0)) > 0.01)
        messages = (mido.MetaMessage("set_tempo", tempo=round(each)) for each in quarters[changes])
        return list(zip(ticks[changes].tolist(), messages, strict=True))

    def signatures(self) -> Events:
        """Each change of the bars' length."""
        unit = self._map.metre.signature[1]
        bars = [*self._map.bars, self._map.bars[-1] + self._map.metre.beats]
        starts = self.ticks(self._map.to_seconds(bars))
        lengths, events = np.diff(starts), []
        for bar in np.flatnonzero(np.diff(lengths, prepend=0)):
            whole_notes = Fraction(int(lengths[bar]), 4 * _TICKS_PER_QUARTER)
            value = max(whole_notes.denominator, unit)
            count = int(whole_notes * value)
            message = mido.MetaMessage("time_signature", numerator=count, denominator=value)
            # The metronome's beat, in 24ths of a quarter note.
            message.clocks_per_click = round(24 * self._map.beat_quarters)
            events.append((int(starts[bar]), message))
        return events


def _tuning(tuning: float) -> list[mido.Message]:
    """What makes a General MIDI instrument play in tune with the song."""
    semitones = semitones_from_440(tuning)
    if abs(semitones) < _AUDIBLE_SEMITONES:
        return []
    whole = round(semitones)
    fine = _parameter(_FINE_TUNING, round(8192 * (1 + semitones - whole)))
    return fine + (_parameter(_COARSE_TUNING, (64 + whole) << 7) if whole else [])


def _parameter(number: int, value: int) -> list[mido.Message]:
    controls = (101, 0), (100, number), (6, value >> 7), (38, value & 127)
    return [mido.Message("control_change", control=control, value=v) for control, v in controls]


def _file(tracks: list[Events]) -> bytes:
    content, kind = io.BytesIO(), int(len(tracks) > 1)
    file = mido.MidiFile(type=kind, ticks_per_beat=_TICKS_PER_QUARTER, charset="utf-8")
    for events in tracks:
        track, now = file.add_track(), 0
        # The sort is stable, so a note's end stays before the next one's start.
        for tick, message in sorted(events, key=_tick):
            message.time, now = tick - now, tick
            track.append(message)
    file.save(file=content)
    return content.getvalue()


def _messages(note: Note, bends: PitchCurve | None) -> Iterator[tuple[float, mido.Message]]:
    key, wheel = key_of(note), []
    if bends is not None:
        inside = slice(*np.searchsorted(bends.times, [note.onset, note.offset]))
        pitches = hz_to_midi(bends.frequencies[inside])
        values = np.clip((pitches - key) / _BEND_SEMITONES * 8192, -8192, 8191)
        sung = zip(bends.times[inside][pitches > 0], values[pitches > 0], strict=True)
        wheel = [(time, mido.Message("pitchwheel", pitch=int(value))) for time, value in sung]
    yield from ((note.onset, message) for _, message in wheel[:1])
    yield note.onset, mido.Message("note_on", note=key, velocity=note.velocity)
    yield from wheel[1:]
    yield note.offset, mido.Message("note_off", note=key)
