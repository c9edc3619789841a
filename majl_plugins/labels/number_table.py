"""A table of labels as columns of numbers, under its header if it has one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat, zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import Column, name_columns
from majl_plugins.labels.text_table import (
    find_delimiter,
    holds_cells,
    parse_number,
    split_fields,
    split_lines,
)

MAX_COLUMNS = 32
MAX_CELLS = 5_000_000
# A cell that holds text is infinite, and one that holds nothing is NaN.
TEXT = np.inf
_MAX_TITLE_ROWS = 12
_ROWS_AT_ONCE = 20_000
_ABSENT = {
    *("", "-", "--", "?", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "-inf"),
    *("undefined", "--undefined--", "#n/a", "#n/b", "#n/d", "#nv", "#\u043d/\u0434"),
}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "v", "voiced", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "no", "n", "u", "uv", "unvoiced", "falsch", "faux"), 0.0),
}
_NOTE_NAME = re.compile(r"([A-G])([#\u266f]?)([b\u266d]?)(\d)")
_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}


@dataclass(frozen=True)
class NumberTable:
    """`values` is (columns, rows), and `rows` indexes the file's `lines`."""

    path: Path
    columns: list[Column]
    values: Floats
    lines: list[str]
    rows: list[int]
    delimiter: str | None

    def cells(self, column: int) -> Iterator[str]:
        """A column as it was written."""
        for row in self.rows:
            yield "".join(split_fields(self.lines[row], self.delimiter)[column : column + 1])

    def flags(self, column: int) -> Floats:
        """A column whose cells may be words such as `true`."""
        values = self.values[column]
        if not (values == TEXT).any():
            return values
        cells = zip(self.cells(column), values.tolist(), strict=True)
        return np.array([_FLAGS.get(cell.lower(), value) for cell, value in cells])

    def note_names(self, column: int) -> Floats | None:
        """The MIDI numbers of a column of nothing but names, where C4 is 60."""
        if np.isfinite(self.values[column]).any() or not (self.values[column] == TEXT).any():
            return None
        keys = []
        for cell in self.cells(column):
            if match := _NOTE_NAME.fullmatch(cell):
                step = _STEPS[match[1]] + bool(match[2]) - bool(match[3])
                keys.append(12.0 * (int(match[4]) + 1) + step)
            elif cell.lower() in _ABSENT:
                keys.append(np.nan)
            else:
                return None
        return np.array(keys)

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            row = self.rows[int(bad.argmax())]
            found = " ".join(split_fields(self.lines[row], self.delimiter))[:40]
            raise MajlError(f"{self.path}, line {row + 1}: {problem}, found {found!r}.")


def parse_table(path: Path, text: str) -> NumberTable | None:
    """The table in a file's text, or None if it has no row of numbers."""
    lines = split_lines(path, text)
    # Audacity follows a label with a line for its frequency range, which starts with a backslash.
    rows = [
        row
        for row, line in enumerate(lines)
        if line[:1].isdigit() or (holds_cells(line, True) and not line.startswith("\\\t"))
    ]
    delimiter = find_delimiter((lines[row] for row in rows), numeric=True)
    titles = [_is_title(split_fields(lines[row], delimiter)) for row in rows[: _MAX_TITLE_ROWS + 1]]
    if all(titles):
        return None
    first = titles.index(False)
    if first == 1 and delimiter and _is_damaged_pair(split_fields(lines[rows[0]], delimiter)):
        first = 0
    rows = rows[first:]
    width = min(max(len(split_fields(lines[row], delimiter)) for row in rows[:200]), MAX_COLUMNS)
    names = _header(lines[: rows[0]], split_fields(lines[rows[0]], delimiter), delimiter)
    if len(names) == width - 1 and lines[rows[0]].startswith('"1"'):
        names = ["", *names]  # R leaves the row numbers out of the header.
    width = min(max(width, len(names), 2), MAX_COLUMNS)
    if width * len(rows) > MAX_CELLS:
        raise MajlError(f"{path}: holds more than the limit of {MAX_CELLS:,} cells.")
    values = np.full((width, len(rows)), np.nan)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = [lines[row] for row in rows[start : start + _ROWS_AT_ONCE]]
        for column, cells in zip(values, _columns_of(block, delimiter, width), strict=False):
            column[start : start + len(block)] = _numbers(cells)
    columns = name_columns([*names, *[""] * width][:width])
    return NumberTable(path, columns, values, lines, rows, delimiter)


def _columns_of(lines: list[str], delimiter: str | None, width: int) -> Iterable[Sequence[str]]:
    """Plain rows of one length are split all at once, which is several times quicker."""
    if delimiter and len(counts := set(map(str.count, lines, repeat(delimiter)))) == 1:
        text, stride = delimiter.join(lines), counts.pop() + 1
        if stride <= width and '"' not in text:
            cells = text.split(delimiter)
            return [cells[column::stride] for column in range(stride)]
    rows = (split_fields(x, delimiter) if '"' in x else x.split(delimiter, width) for x in lines)
    return zip_longest(*(row[:width] for row in rows), fillvalue="")


def _numbers(cells: Sequence[str]) -> Floats:
    # Python reads 1_0 as 10.
    if "_" not in (text := "".join(cells)):
        pointed = [cell.replace(",", ".") for cell in cells] if "," in text else cells
        try:
            numbers = np.fromiter(map(float, pointed), float)
            return np.where(numbers == -np.inf, np.nan, numbers)
        except ValueError:
            pass
    distinct = {cell: _number(cell.strip("\0").strip()) for cell in set(cells)}
    return np.array([distinct[cell] for cell in cells])


def _number(cell: str) -> float:
    value = parse_number(cell)
    return value if value is not None else np.nan if cell.lower() in _ABSENT else TEXT


def _is_title(fields: list[str]) -> bool:
    """Whether a row above the data is a title or header. A damaged first row of data is neither."""
    numbers = [parse_number(field) is not None for field in fields]
    if len(fields) > 2 and fields == ["", *map(str, range(len(fields) - 1))]:
        return True  # pandas numbers the columns that have no names.
    texts = [field for field in fields[:3] if field.lower() not in _ABSENT and field[0] != "#"]
    words = sum(bool(re.search(r"[^\W\d_]{3}", field)) for field in texts)
    return not any(numbers) or (not numbers[0] and words > 0 and (sum(numbers) < 2 or words > 1))


def _is_damaged_pair(fields: list[str]) -> bool:
    """With no header after it, a word and a number may be a row whose time is spoilt."""
    return len(fields) == 2 and parse_number(fields[1]) is not None


def _header(above: list[str], first_row: list[str], delimiter: str | None) -> list[str]:
    """The names in the lines above the data. NumPy writes them as a comment, in any delimiter."""
    filled = max(index + 1 for index, field in enumerate(first_row) if field)
    best: list[str] = []
    best_score = 0
    for line in [line.strip(" ") for line in above if line.strip()][-_MAX_TITLE_ROWS:]:
        is_remark = line.startswith(("#", "%")) and not re.match(r"#[,;]", line)
        text = re.sub(r"^[#%]+ *((columns?|fields|format) *: *)?", "", line, flags=re.IGNORECASE)
        for mark in dict.fromkeys((delimiter, ",", ";", "\t", None)):
            names = _names(text, mark)[:MAX_COLUMNS]
            if _are_units(names) and len(names) == len(best):
                best = [f"{name} {unit}" for name, unit in zip(best, names, strict=True)]
                break
            known = sum(bool(column.role) for column in name_columns(names))
            if is_remark or mark != delimiter or mark is None:
                # Only names that match the row one for one are more than prose.
                fits = filled <= len(names) <= len(first_row) or known == len(names)
                known = known if fits and known > is_remark else 0
            if (
                len(names) > 1
                and known
                and known >= best_score + (mark != delimiter and known == 1)
            ):
                best, best_score = names, known
                break
    return best


def _names(text: str, delimiter: str | None) -> list[str]:
    if delimiter is not None:
        return split_fields(text, delimiter)
    # Between spaces, `Time (s)` and `pitch in Hz` are each one name.
    return re.findall(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^][]*\]|in +\S+))?', text[:1000])


def _are_units(names: list[str]) -> bool:
    """Whether this is a spreadsheet's second header row, such as `[ms]`, `[Hz]`."""
    units = [name.strip("()[] ").lower() for name in names]
    return any(units) and set(units) <= {"", "-", "%", "s", "sec", "ms", "hz", "khz", "midi", "db"}
