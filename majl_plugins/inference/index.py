"""`index.csv`: a row for each song of a corpus, which a kill or a second command cannot spoil."""

import csv
import io
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError, explained, require, unknown_name
from majl_plugins.core.text import cell_text, quoted, table_cell
from majl_plugins.storage import reading_log
from majl_plugins.storage.atomic import folder_lock
from majl_plugins.storage.record import Record, record_written, replacing
from majl_plugins.storage.tables import Row, read_rows

INDEX_NAME = "index.csv"
STATUSES = DONE, EDITED, FAILED = "done", "edited", "failed"
# The pause between two savings, over the time that one takes. A long index is saved less often.
_PAUSE = 100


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

    @classmethod
    def finished(cls, source: str, folder: str, status: str, summary: dict[str, float]) -> "Entry":
        """With those of a song's figures that have a column."""
        figures = {name: f"{value:.7g}" for name, value in summary.items() if name in cls._fields}
        return cls(source, folder, status, **figures)


# The header is the format's version.
_HEADER = (",".join(Entry._fields) + "\n").encode()


class Index:
    """One command's rows, which join those in the file. A file that was edited is set aside."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / INDEX_NAME
        self._entries: list[Entry] = []
        self._next_saving = 0.0
        if self._path.exists() and INDEX_NAME not in Record.read(folder).files:
            self._adopt()

    def _adopt(self) -> None:
        """An earlier release's index is MAJL's own if the songs' records bear its rows out."""

        def is_true(entry: Entry) -> bool:
            summary = Record.read(self._folder / entry.folder).about.get("summary", {})
            return bool(entry.error) or entry == Entry.finished(*entry[:2], DONE, summary)

        if _start(self._path) not in (b"", _HEADER):
            raise MajlError(
                f"{self._path} is not as MAJL writes it. Move it away, and the next command "
                "rebuilds it from the songs' folders."
            )
        with suppress(MajlError), folder_lock(self._path):
            if all(is_true(entry) for _, entry in read_index(self._path)):
                record_written(self._folder, [INDEX_NAME])

    def add(self, entry: Entry) -> None:
        """It takes the place of any earlier row for its song."""
        self._entries.append(entry)
        if (began := time.monotonic()) >= self._next_saving:
            self.save()
            self._next_saving = began + _PAUSE * (time.monotonic() - began)

    def save(self) -> None:
        """Leave one row for each song, in the order of their folders."""
        if not self._entries:
            return
        with folder_lock(self._path):
            before = []
            # One that cannot be read is rebuilt.
            with suppress(MajlError):
                before = read_index(self._path)
            rows = _latest([*before, *enumerate(self._entries)])
            if {entry for _, entry in rows} == {entry for _, entry in before}:
                return
            entries = sorted((entry for _, entry in rows), key=lambda entry: entry.folder)
            text = "".join(",".join(map(quoted, map(table_cell, row))) + "\n" for row in entries)
            with replacing(self._folder, INDEX_NAME) as staged:
                staged.write_bytes(_HEADER + text.encode(errors="surrogateescape"))


def _start(path: Path) -> bytes:
    with explained(f"{path}: cannot be read"), path.open("rb") as file:
        return file.read(len(_HEADER))


def read_index(path: Path) -> list[tuple[int, Entry]]:
    """Each song's last row, with its line. The file may have been through a spreadsheet."""
    rows, names = iter(_rows(path)), list[str]()
    # A spreadsheet may have moved the columns, or put a title above them.
    while not {"folder", "status"} <= set(names):
        if (header := next(rows, None)) is None:
            raise MajlError(f"{path}: needs a header with the columns folder and status.")
        names = [re.sub("[ -]+", "_", name.lower()) for name in header.fields]
    if twice := [name for name in Entry._fields if names.count(name) > 1]:
        raise MajlError(f"{path}: has two columns named {twice[0]}.")
    return _latest([(line, _entry(names, cells, f"{path}, line {line}")) for line, cells in rows])


def _entry(names: list[str], cells: list[str], place: str) -> Entry:
    require(not any(cells[len(names) :]), f"{place}: more fields than the header has.")
    named = dict(zip(names, map(cell_text, cells), strict=False))
    entry = Entry(*(named.get(name, "") for name in Entry._fields))
    if (status := entry.status.strip().lower()) not in STATUSES:
        raise MajlError(f"{place}: {unknown_name('status', status[:40], STATUSES)}")
    require(entry.folder, f"{place}: names no folder.")
    return entry._replace(status=status)


def _latest(rows: list[tuple[int, Entry]]) -> list[tuple[int, Entry]]:
    """A song's row gives way to its later one, and to that of a song that has taken its folder."""
    latest = {entry.source or entry.folder: (line, entry) for line, entry in rows}
    owners = {entry.folder: entry for _, entry in rows if entry.status != FAILED}
    return [(n, e) for n, e in latest.values() if e.status == FAILED or owners[e.folder] == e]


def _rows(path: Path) -> list[Row]:
    """MAJL's own file may have any length, and any byte of a file's name."""
    if _start(path) != _HEADER:
        return read_rows(path, numeric=False)
    reading_log.opened(path)
    text = path.read_bytes().decode(errors="surrogateescape")
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        rows = [Row(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise MajlError(f"{path}, line {reader.line_num}: {error}.") from error
    # Earlier releases appended rows, and a kill may have cut the last one short.
    is_cut = not text.endswith("\n") and len(rows[-1].fields) < len(Entry._fields)
    return [row for row in rows[: len(rows) - is_cut] if row.fields[1:] or row.fields[0][0] != "#"]
