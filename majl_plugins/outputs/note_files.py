"""The files that hold a song's notes, whichever task found them."""

from pathlib import Path

from majl_plugins.inference.options import Options
from majl_plugins.inference.task import Transcription
from majl_plugins.labels.midi import midi_bytes
from majl_plugins.labels.note_table import format_note_table


def note_file_names(options: Options) -> list[str]:
    """What `write_note_files` makes."""
    return ["notes.mid", "notes.csv"]


def write_note_files(
    found: Transcription, folder: Path, song: Path, options: Options, source: str
) -> None:
    """A part without a name is called `source`, such as `vocals`, on its track and its staff."""
    parts = {name or source: notes for name, notes in found.parts.items()}
    curves = found.curves or ({source: found.curve} if found.curve else {})
    bends = curves if options.pitch_bends else {}
    midi = midi_bytes(parts, found.tempo, found.tuning, found.key, bends)
    (folder / "notes.mid").write_bytes(midi)
    (folder / "notes.csv").write_bytes(format_note_table(found.parts, found.tuning).encode())
