"""Writing notes as a standard MIDI file."""

import io
from collections.abc import Iterator, Mapping, Sequence

import mido
import numpy as np

from majl_plugins.core.instruments import programs_of
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi

_TICKS_PER_BEAT = 480
_TICKS_PER_SECOND = 2 * _TICKS_PER_BEAT
_BEND_SEMITONES = 2
# Channel 9 is for drums.
_CHANNELS = (*range(9), *range(10, 16))


def midi_bytes(notes: Sequence[Note], bends: PitchCurve | None = None) -> bytes:
    """One track at 120 beats a minute. With `bends`, the pitch wheel follows that curve."""
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(120))])
    if bends is not None:
        # Registered parameter 0 states the wheel's range.
        for control, value in ((101, 0), (100, 0), (6, _BEND_SEMITONES), (38, 0)):
            track.append(mido.Message("control_change", control=control, value=value))
    _append(track, notes, bends, 0)
    return _file([track])


def score_bytes(parts: Mapping[str, Sequence[Note]]) -> bytes:
    """A track for each instrument, with its name and its General MIDI program."""
    tracks = []
    for index, (name, notes) in enumerate(parts.items()):
        channel, track = _CHANNELS[index % len(_CHANNELS)], mido.MidiTrack()
        if name:
            program = next(iter(programs_of(name.lower())), 0)
            track.append(mido.MetaMessage("track_name", name=name))
            track.append(mido.Message("program_change", channel=channel, program=program))
        _append(track, sorted(notes), None, channel)
        tracks.append(track)
    return _file(tracks)


def _append(
    track: mido.MidiTrack, notes: Sequence[Note], bends: PitchCurve | None, channel: int
) -> None:
    timed = [
        (round(seconds * _TICKS_PER_SECOND), message)
        for note in notes
        for seconds, message in _messages(note, bends)
    ]
    now = 0
    # The sort is stable, so a note's end stays before the next one's start.
    for tick, message in sorted(timed, key=lambda item: item[0]):
        message.time, message.channel, now = tick - now, channel, tick
        track.append(message)


def _file(tracks: list[mido.MidiTrack]) -> bytes:
    content, kind = io.BytesIO(), int(len(tracks) > 1)
    file = mido.MidiFile(type=kind, ticks_per_beat=_TICKS_PER_BEAT, tracks=tracks, charset="utf-8")
    file.save(file=content)
    return content.getvalue()


def _messages(note: Note, bends: PitchCurve | None) -> Iterator[tuple[float, mido.Message]]:
    key = min(max(round(note.pitch), 0), 127)
    wheel = []
    if bends is not None:
        inside = slice(*np.searchsorted(bends.times, [note.onset, note.offset]))
        for time, pitch in zip(
            bends.times[inside], hz_to_midi(bends.frequencies[inside]), strict=True
        ):
            if pitch > 0:
                value = int(np.clip((pitch - key) / _BEND_SEMITONES * 8192, -8192, 8191))
                wheel.append((float(time), mido.Message("pitchwheel", pitch=value)))
    yield from ((note.onset, message) for _, message in wheel[:1])
    yield note.onset, mido.Message("note_on", note=key, velocity=note.velocity)
    yield from wheel[1:]
    yield note.offset, mido.Message("note_off", note=key)
