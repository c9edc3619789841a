"""`index.csv`: a row for each song of a corpus, which a kill or a second command cannot spoil."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.text import cell_text, table_cell
from majl_plugins.labels import reading_log
from majl_plugins.labels.text_table import Row, iterate_rows
from majl_plugins.storage.atomic import atomic_path, folder_lock

INDEX_NAME = "index.csv"
STATUSES = DONE, EDITED, FAILED = "done", "edited", "failed"
_MOST_TITLE_ROWS = 4
_BATCH_ROWS = 1000


class Entry(NamedTuple):
    """A row's cells. `folder` is relative to the index, and a figure that is unknown is empty."""

    source: str
    folder: str
    status: str
    error: str = ""
    seconds: str = ""
    voiced_share: str = ""
    confidence: str = ""
    tuning: str = ""
    tempo: str = ""


# The header is the format's version, and the proof that MAJL wrote the file.
_HEADER = (",".join(Entry._fields) + "\n").encode()


class Index:
    """Rows are appended as songs end, and a later one replaces any earlier one for its song."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / INDEX_NAME
        with folder_lock(self._path):
            self._known = {entry.source: entry for entry in self._read()}
        self._waiting: list[Entry] = []

    def add(self, entry: Entry, can_wait: bool = False) -> None:
        """Append a row, unless it is there already. Those that `can_wait` go in batches."""
        if self._known.pop(entry.source, None) != entry:
            self._waiting.append(entry)
            if not can_wait or len(self._waiting) >= _BATCH_ROWS:
                self._append()

    def _append(self) -> None:
        entries, self._waiting = self._waiting, []
        try:
            with folder_lock(self._path), self._path.open("a+b") as file:
                if not file.tell():
                    file.write(_HEADER)
                elif file.seek(-1, os.SEEK_END) and file.read(1) != b"\n":
                    # A killed command left half a row.
                    self._write([*self._read(), *entries])
                    return
                file.write(_lines(entries))
        except OSError as error:
            raise MajlError(f"{self._path}: cannot be written: {error.strerror}") from error

    def tidy(self) -> None:
        """Leave one row for each song, in the order of their folders."""
        if self._waiting:
            self._append()
        if self._path.exists():
            with folder_lock(self._path):
                entries = sorted(self._read(), key=lambda entry: entry.folder)
                if _HEADER + _lines(entries) != self._path.read_bytes():
                    self._write(entries)

    def _read(self) -> list[Entry]:
        if not os.path.lexists(self._path) or _start(self._path) == b"":
            return []
        if _start(self._path) != _HEADER:
            raise MajlError(
                f"{self._path} is not as MAJL writes it. Move it away, and the next command "
                "rebuilds it from the songs' folders."
            )
        return [entry for _, entry in read_index(self._path)]

    def _write(self, entries: Iterable[Entry]) -> None:
        with atomic_path(self._path) as temporary:
            temporary.write_bytes(_HEADER + _lines(entries))


def _lines(entries: Iterable[Entry]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(table_cell, entry) for entry in entries)
    return text.getvalue().encode(errors="surrogateescape")


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(len(_HEADER))
    except OSError as error:
        raise MajlError(f"{path}: cannot be read: {error.strerror}") from error


def read_index(path: Path) -> list[tuple[int, Entry]]:
    """Each song's last row, with its line. The file may have been through a spreadsheet."""
    rows = _own_rows(path) if _start(path) == _HEADER else _saved_rows(path)
    latest: dict[str, tuple[int, Entry]] = {}
    owners: dict[str, str] = {}
    for line, cells in rows:
        if any(cells[len(Entry._fields) :]):
            raise MajlError(f"{path}, line {line}: more fields than the header has.")
        entry = Entry(*map(cell_text, [*cells, "", ""][: len(Entry._fields)]))
        entry = entry._replace(status=entry.status.strip().lower())
        if entry.status not in STATUSES:
            error = unknown_name("status", entry.status[:40], STATUSES)
            raise MajlError(f"{path}, line {line}: {error}")
        if not entry.folder:
            raise MajlError(f"{path}, line {line}: names no folder.")
        key = entry.source or entry.folder
        if entry.status != FAILED:
            # The song has moved, or another one has taken its folder.
            earlier = latest.get(owners.get(entry.folder, key))
            if earlier and earlier[1].folder == entry.folder:
                del latest[owners.get(entry.folder, key)]
            owners[entry.folder] = key
        latest[key] = line, entry
    return list(latest.values())


def _own_rows(path: Path) -> Iterator[Row]:
    """Of any number, and with every character of a file's name as it was."""
    reading_log.opened(path)
    text = path.read_bytes().decode(errors="surrogateescape")
    reader, last = csv.reader(io.StringIO(text, newline="")), None
    try:
        next(reader)
        for cells in reader:
            if last:
                yield last
            is_remark = len(cells) == 1 and cells[0].startswith("# ")
            last = Row(reader.line_num, cells) if "".join(cells).strip() and not is_remark else None
    except csv.Error as error:
        raise MajlError(f"{path}, line {reader.line_num}: {error}.") from error
    # A row that a kill has cut short is made again by the next command.
    if last and (text.endswith("\n") or len(last.fields) >= len(Entry._fields)):
        yield last


def _saved_rows(path: Path) -> Iterator[Row]:
    """With the columns back in their order."""
    rows = iterate_rows(path, numeric=False)
    for _, header in zip(range(_MOST_TITLE_ROWS + 1), rows, strict=False):
        names = ["_".join(name.lower().replace("-", " ").split()) for name in header.fields]
        if {"folder", "status"} <= set(names):
            break
    else:
        raise MajlError(f"{path}: needs a header with the columns folder and status.")
    if twice := [name for name in Entry._fields if names.count(name) > 1]:
        raise MajlError(f"{path}, line {header.line}: has two columns named {twice[0]}.")
    for line, cells in rows:
        named = dict(zip(names, cells, strict=False))
        yield Row(line, [*(named.get(name, "") for name in Entry._fields), *cells[len(names) :]])
