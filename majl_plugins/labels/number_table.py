"""A table of labels as columns of numbers, under its header if it has one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat, zip_longest
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import Column, is_unit, name_columns
from majl_plugins.labels.text_table import (
    find_delimiter,
    holds_cells,
    join_quoted,
    parse_number,
    split_fields,
    split_lines,
)

MAX_COLUMNS = 32
MAX_CELLS = 5_000_000
# A cell that holds text is infinite, and one that holds nothing is NaN.
TEXT = np.inf
_MAX_TITLE_ROWS, _MAX_NAMES = 12, 200
_ROWS_AT_ONCE = 20_000
_ABSENT = {
    *("", "-", "--", "?", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "-inf"),
    *("undefined", "--undefined--", "#n/a", "#n/b", "#n/d", "#nv", "#\u043d/\u0434"),
}
_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non"), 0.0),
}
_STATES = {"v": True, "voiced": True, "u": False, "uv": False, "unvoiced": False}
_NOTE_NAME = re.compile(r"([A-Ga-g])([#\u266f]{0,2})([b\u266d]{0,2})\u266e?(\d)")
# The mark in 1,046 or 1.046 may set the thousands apart, or the decimals. That in 0.046 cannot.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMALS = re.compile(r"[+-]?[\d.,' ]*([.,])\d+([eE][+-]?\d+)?")
_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}


@dataclass(frozen=True)
class NumberTable:
    """`values` is (columns, rows), and `rows` indexes the file's `lines`.

    The header has `named` columns, and stands on `header_line`, from 1. Without one, both are 0.
    """

    path: Path
    columns: list[Column]
    values: Floats
    lines: list[str]
    rows: list[int]
    delimiter: str | None
    named: int = 0
    header_line: int = 0

    @property
    def origin(self) -> str:
        """The file and its header's line, to start a message about whole columns."""
        return f"{self.path}, line {self.header_line or self.rows[0] + 1}"

    def fields(self, row: int) -> list[str]:
        """A row of `values` as it was written."""
        return split_fields(self.lines[self.rows[row]], self.delimiter)

    def cells(self, column: int) -> Iterator[str]:
        """A column as it was written."""
        for row in range(len(self.rows)):
            yield "".join(self.fields(row)[column : column + 1])

    def flags(self, column: Column) -> Floats:
        """A column whose cells may be words. `true` answers its name; `voiced` stands by itself."""
        values = self.values[column.index]
        if not (values == TEXT).any():
            return values
        words = _ANSWERS | {word: float(sung != column.negated) for word, sung in _STATES.items()}
        cells = zip(self.cells(column.index), values.tolist(), strict=True)
        return np.array([words.get(cell.lower(), value) for cell, value in cells])

    def note_names(self, column: int) -> Floats | None:
        """The MIDI numbers of a column of names, where C4 is 60. None if it is no such column."""
        values = self.values[column]
        if (values[np.isfinite(values)] > 0).any() or not (values == TEXT).any():
            return None
        keys = values.copy()
        for row, cell in enumerate(self.cells(column)):
            if match := _NOTE_NAME.fullmatch(cell):
                step = _STEPS[match[1].upper()] + len(match[2]) - len(match[3])
                keys[row] = 12 * (int(match[4]) + 1) + step
            elif cell.lower() in ("r", "rest"):
                keys[row] = np.nan
        if not (keys[np.isfinite(keys)] > 0).any():
            return None
        self.refuse(keys == TEXT, "expected a note's name, such as C#4 or Bb3")
        return keys

    @cached_property
    def decimal_marks(self) -> set[str]:
        """Which of the point and the comma some cell proves to be a decimal mark."""
        proven = set()
        for mark in ".,":
            sign = '"' if mark == self.delimiter else mark
            lines = (self.lines[row] for row in self.rows if sign in self.lines[row])
            cells = (cell for line in lines for cell in split_fields(line, self.delimiter))
            if any(decimal_mark(cell) == mark for cell in cells):
                proven.add(mark)
        return proven

    def may_be_thousands(self, column: int) -> NDArray[np.bool_]:
        """The cells such as `1,046` whose mark is nowhere proven to be a decimal one."""
        found = np.zeros(len(self.rows), bool)
        for mark in set(".,") - self.decimal_marks:
            sign = '"' if mark == self.delimiter else mark
            for row in [i for i, line in enumerate(self.rows) if sign in self.lines[line]]:
                found[row] |= open_mark("".join(self.fields(row)[column : column + 1])) == mark
        return found

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            self.refuse_row(int(bad.argmax()), problem)

    def refuse_row(self, row: int, problem: str) -> NoReturn:
        """Raise with the row's line and its text."""
        found = " ".join(self.fields(row))[:40]
        raise MajlError(f"{self.path}, line {self.rows[row] + 1}: {problem}, found {found!r}.")


def open_mark(cell: str) -> str:
    """The mark of a number that can be read both ways, such as `1,046`; otherwise nothing."""
    return match[1] if (match := _EITHER_WAY.fullmatch(cell)) else ""


def decimal_mark(cell: str) -> str:
    """The mark of a number that certainly has decimals; otherwise nothing."""
    match = _DECIMALS.fullmatch(cell)
    return match[1] if match and cell.count(match[1]) == 1 and not open_mark(cell) else ""


def parse_table(path: Path, text: str) -> NumberTable | None:
    """The table in a file's text, or None if it has no row of numbers."""
    lines = split_lines(path, text)
    if text.startswith("EST_File"):
        lines = _with_plain_header(path, lines)
    if '"' in text:
        joined = dict(join_quoted(path, lines, numeric=True))
        lines = [joined.get(number, "") for number in range(1, len(lines) + 1)]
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
    names, line = _header(lines[: rows[0]], split_fields(lines[rows[0]], delimiter), delimiter)
    for late in name_columns(names[MAX_COLUMNS:]):
        if late.role in ("voicing", "confidence"):
            raise MajlError(
                f"{path}, line {line}: {late} is past the limit of {MAX_COLUMNS} columns."
            )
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
    return NumberTable(path, columns, values, lines, rows, delimiter, len(names), line)


def _with_plain_header(path: Path, lines: list[str]) -> list[str]:
    """A track of REAPER or the Edinburgh Speech Tools, with its preamble as a row of names."""
    end = next((row for row, line in enumerate(lines) if line.strip() == "EST_Header_End"), 0)
    if not end:
        raise MajlError(f"{path}, line 1: an EST track whose header has no EST_Header_End.")
    facts = dict(line.split()[:2] for line in lines[:end] if len(line.split()) > 1)
    if facts.get("DataType", "ascii") != "ascii":
        raise MajlError(f"{path}, line 1: a binary EST track. Write it as text, with `reaper -a`.")
    channels = [name for key, name in facts.items() if re.fullmatch(r"Channel_\d+", key)]
    flag = [] if facts.get("BreaksPresent") == "false" else ["voiced"]
    return [*[""] * end, " ".join(["time_s", *flag, *(channels or ["f0"])]), *lines[end + 1 :]]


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


def _header(above: list[str], first_row: list[str], delimiter: str | None) -> tuple[list[str], int]:
    """The names above the data, and their line. NumPy's are a comment, in any delimiter."""
    filled = max(index + 1 for index, field in enumerate(first_row) if field)
    best: list[str] = []
    best_score = best_line = 0
    numbered = [(number, line.strip(" ")) for number, line in enumerate(above, 1) if line.strip()]
    for number, line in numbered[-_MAX_TITLE_ROWS:]:
        is_remark = line.startswith(("#", "%")) and not re.match(r"#[,;]", line)
        text = re.sub(r"^[#%]+ *((columns?|fields|format) *: *)?", "", line, flags=re.IGNORECASE)
        for mark in dict.fromkeys((delimiter, ",", ";", "\t", None)):
            names = _names(text, mark)[:_MAX_NAMES]
            if best and (len(names) == len(best) or mark == delimiter) and _are_units(names, best):
                units = [unit.strip("()[]- ") for unit in names]
                pairs = zip_longest(best, units, fillvalue="")
                best = [f"{name} ({unit})" if unit else name for name, unit in pairs]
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
                best, best_score, best_line = names, known, number
                break
    return best, best_line


def _names(text: str, delimiter: str | None) -> list[str]:
    if delimiter is not None:
        return split_fields(text, delimiter)
    # Between spaces, `Time (s)` and `pitch in Hz` are each one name.
    return re.findall(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^][]*\]|in +\S+))?', text[:1000])


def _are_units(cells: list[str], names: list[str]) -> bool:
    """Whether this is a spreadsheet's second header row, such as `[ms]`, `[Hz]`."""
    filled = [cell for cell in cells if cell.strip("- ")]
    others = [
        cell for cell in filled if not is_unit(cell) and not re.fullmatch(r"[(\[].*[)\]]", cell)
    ]
    is_header = any(column.role and not column.rank for column in name_columns(others))
    return len(cells) <= len(names) and len(others) < len(filled) and not is_header
