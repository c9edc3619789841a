"""A track's mixture, notes and instrument stems in memory, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.track import Track
from majl_plugins.core.transcriber_info import KEYS, LOWEST_KEY
from majl_plugins.data.loading import label_origin
from majl_plugins.io.audio_reader import read_mono

_SLACK_SECONDS = 0.25
# Sound may go on after the last note for this share of the track, as applause or talk does.
_TAIL_SHARE = 0.3
# The last notes may outlast the audio by this much, as they do in a cut-off recording.
_OVERHANG_SECONDS, _OVERHANG_SHARE = 4.0, 0.25
_AUDIBLE_SHARE = 0.1
_MOST_OFF_KEYBOARD = 0.2


@dataclass(frozen=True)
class LoadedScore:
    """Mono float32 audio, the notes of each part, and stems (parts, samples) if all are known."""

    mixture: Floats
    notes: list[list[Note]]
    stems: Floats | None


def load_score(track: Track, rate: int, instruments: Sequence[str]) -> LoadedScore:
    """Read a track, with one part for each of `instruments`, or without any with one in all."""
    if not track.parts:
        raise MajlError(f"{track.name}: has no notes, which this model needs.")
    for part in track.parts:
        if instruments and part.instrument not in instruments:
            raise MajlError(
                f"{label_origin(part.notes, track.name)}: has the unknown instrument "
                f"'{part.instrument}'. The model's are {', '.join(instruments)}."
            )
    groups = [[part for part in track.parts if part.instrument == name] for name in instruments]
    notes = [
        sorted(note for part in group for note in part.notes())
        for group in groups or [list(track.parts)]
    ]
    mixture = read_mono(track.mixture_sources, rate)
    origin = label_origin(track.parts[0].notes, track.name)
    if problem := _misfit([note for part in notes for note in part], mixture, rate):
        raise MajlError(f"{origin}: {problem}")
    if not groups or not all(part.audio for part in track.parts):
        return LoadedScore(mixture, notes, None)
    stems = np.zeros((len(groups), len(mixture)), np.float32)
    for stem, group in zip(stems, groups, strict=True):
        if sources := [source for part in group for source in part.audio]:
            audio = read_mono(sources, rate)
            if len(audio) > len(mixture) + _SLACK_SECONDS * rate:
                raise MajlError(f"{sources[0].path}: is longer than its mixture.")
            stem[: len(audio)] = audio[: len(mixture)]
    return LoadedScore(mixture, notes, stems)


def _misfit(notes: list[Note], audio: Floats, rate: int) -> str | None:
    if not notes:
        return "holds no notes."
    off = [note.pitch for note in notes if not 0 <= round(note.pitch) - LOWEST_KEY < KEYS]
    if len(off) > _MOST_OFF_KEYBOARD * len(notes):
        return (
            f"{len(off)} of {len(notes)} notes, such as {off[0]:g}, lie outside MIDI "
            f"{LOWEST_KEY} to {LOWEST_KEY + KEYS - 1}. Check their unit."
        )
    seconds, end = len(audio) / rate, max(note.offset for note in notes)
    audible = np.flatnonzero(np.abs(audio) > _AUDIBLE_SHARE * np.abs(audio).max())
    sounding = audible[-1] / rate if len(audible) else 0.0
    latest = seconds + min(_OVERHANG_SECONDS, _OVERHANG_SHARE * seconds)
    starts_late = max(note.onset for note in notes) > seconds + _SLACK_SECONDS
    if starts_late or not sounding - _TAIL_SHARE * seconds <= end <= latest:
        return (
            f"the score ends at {end:.2f} s, but the audio lasts {seconds:.2f} s. Check that the "
            "two belong together and are aligned."
        )
    return None
