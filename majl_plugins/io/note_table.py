"""Reading notes from a table of onset, offset and MIDI pitch."""

import re
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.io.text_table import parse_number, read_rows

_COLUMNS = ("onset|start|begin", "offset|end|stop", "pitch|note|midi|key")
_MAX_HEADER_ROWS = 3


def read_note_table(path: Path) -> list[Note]:
    """Rows of seconds, seconds and a MIDI number. A header may put them in another order."""
    rows, columns = read_rows(path, numeric=True), [0, 1, 2]
    for _ in range(_MAX_HEADER_ROWS):
        if rows and not any(re.match(r"[-+.]?\d", field) for field in rows[0].fields):
            columns, rows = _named_columns(rows[0].fields) or columns, rows[1:]
    if not rows:
        raise MajlError(f"{path}: holds no notes: expected rows of onset, offset and MIDI pitch.")
    notes = []
    for row in rows:
        fields = row.fields + [""] * (max(columns) + 1)
        onset, offset, pitch = (parse_number(fields[column]) for column in columns)
        where, found = f"{path}, line {row.line}", " ".join(row.fields)[:40]
        if onset is None or offset is None or pitch is None:
            raise MajlError(f"{where}: expected onset, offset and MIDI pitch, found {found!r}.")
        if not 0 <= onset <= offset:
            raise MajlError(f"{where}: a note must start from 0 s and end after that: {found!r}.")
        if not 1 <= pitch <= 127:
            raise MajlError(f"{where}: {pitch:g} is not a MIDI number from 1 to 127.")
        if offset > onset:
            notes.append(Note(onset, offset, pitch))
    return sorted(notes)


def _named_columns(names: list[str]) -> list[int] | None:
    columns: list[int] = []
    for pattern in _COLUMNS:
        matches = [
            index
            for index, name in enumerate(names)
            if index not in columns and re.search(pattern, name, re.IGNORECASE)
        ]
        if not matches:
            return None
        columns.append(matches[0])
    return columns
