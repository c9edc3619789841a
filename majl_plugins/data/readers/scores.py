"""Recordings with aligned MIDI files, in a user's own folder."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import NAMES, Note, instrument_of
from majl_plugins.core.track import AudioSource, Part, Splits, Track
from majl_plugins.data.readers.files import audio_files, audio_under, label_file
from majl_plugins.data.splits import split_by_folder
from majl_plugins.labels.midi import MidiPart, read_midi

_MIDI_SUFFIXES = (".mid", ".midi", ".MID", ".MIDI")


def read_scores(folder: Path, instruments: Sequence[str] | None = None) -> Splits:
    """`<name>.wav` beside `<name>.mid`; any stems, for testing, are `<name>/<instrument>.wav`.

    A MIDI track is the instrument that its name mentions, or else the one that its program plays.
    """
    found = audio_under(folder)
    stem_folders = {audio.with_suffix("") for audio in found}
    tracks = []
    for audio in (path for path in found if path.parent not in stem_folders):
        midi = label_file(audio, *map(audio.with_suffix, _MIDI_SUFFIXES))
        names = dict.fromkeys(_instrument(midi, part, instruments) for part in read_midi(midi))
        require(names, f"{midi}: holds no notes, apart from any drums.")
        home = audio.with_suffix("")
        files = audio_files(home) if home.is_dir() else {}
        stems = {name: (AudioSource(path),) for name, path in files.items()}
        parts = [Part(n, partial(_notes, midi, n, instruments), stems.get(n, ())) for n in names]
        name = home.relative_to(folder).as_posix()
        tracks.append(Track(name, (AudioSource(audio),), parts=tuple(parts)))
    return split_by_folder(tracks)


def _instrument(path: Path, part: MidiPart, instruments: Sequence[str] | None) -> str:
    played = instrument_of(part.program)
    for name in sorted(instruments or NAMES, key=len, reverse=True):
        if re.search(rf"(?<![^\W\d_]){re.escape(name)}(?![^\W\d_])", part.name, re.IGNORECASE):
            return name
    if instruments and played not in instruments:
        raise MajlError(
            f"{path}: has an unknown instrument: the track {part.name!r} plays {played} (program "
            f"{part.program}). Name the track after one of {', '.join(instruments)}."
        )
    return played


def _notes(path: Path, name: str, instruments: Sequence[str] | None) -> list[Note]:
    parts = [part for part in read_midi(path) if _instrument(path, part, instruments) == name]
    return sorted(note for part in parts for note in part.notes)
