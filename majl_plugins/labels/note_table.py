"""Notes in a table of their onsets, their offsets or durations, and their pitches."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import hz_to_midi
from majl_plugins.core.text import cell_text, quoted, table_cell
from majl_plugins.labels.layout import find_layout
from majl_plugins.labels.number_table import parse_table
from majl_plugins.labels.units import Labels, read_labels
from majl_plugins.storage.text import read_text

_OWN_HEADER = "onset,offset,midi,velocity,frequency"


def format_note_table(parts: Mapping[str, Sequence[Note]], tuning: float = 440.0) -> str:
    """CSV text with a row for each note. Parts that have names add the column `instrument`."""
    are_named = any(parts)
    lines = [f"{_OWN_HEADER},instrument" if are_named else _OWN_HEADER]
    for note, name in sorted((note, name) for name, notes in parts.items() for note in notes):
        hz = tuning * 2 ** ((note.pitch - 69) / 12)
        row = f"{note.onset:.4f},{note.offset:.4f},{key_of(note)},{note.velocity},{hz:.2f}"
        lines.append(f"{row},{quoted(table_cell(name))}" if are_named else row)
    return "\n".join([*lines, ""])


def read_note_table(path: Path) -> list[Note]:
    """Rows of seconds, seconds and a MIDI number, unless the header or the rows show otherwise."""
    return sorted(note for notes in read_note_parts(path).values() for note in notes)


def read_note_parts(path: Path) -> dict[str, list[Note]]:
    """A table's notes by its column `instrument`. Without one, the only name is empty."""
    text = read_text(path, strict=False)
    if text.strip().removesuffix(",instrument") == _OWN_HEADER:
        return {}
    if (table := parse_table(path, text)) is None:
        raise MajlError(f"{path}: holds no notes: expected onset, offset and MIDI pitch.")
    layout = find_layout(table, "notes")
    table.require(layout.end, "has no offsets or durations, so it is a pitch curve.")
    notes = notes_of(read_labels(table, layout, as_curve=False))
    column = next((c for c in table.columns if c.name.lower() == "instrument"), None)
    names = table.cells[column.index] if column else [""] * len(table.rows)
    parts: dict[str, list[Note]] = {}
    for note, name in sorted((note, names[row]) for row, note in notes.items()):
        parts.setdefault(cell_text(name), []).append(note)
    return parts


def notes_of(labels: Labels) -> dict[int, Note]:
    """The notes by their rows, without rests and notes of no length."""
    keys = hz_to_midi(labels.pitches) if labels.unit == "Hz" else labels.pitches
    notes = map(Note, labels.starts.tolist(), labels.ends.tolist(), keys.tolist())
    return {row: note for row, note in enumerate(notes) if note.pitch and note.offset > note.onset}
