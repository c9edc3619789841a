"""A table of labels as columns of numbers, under its header if it has one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, repeat, zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.labels.columns import Column, is_unit, name_columns
from majl_plugins.storage import tables
from majl_plugins.storage.tables import Row, parse_number

MAX_COLUMNS = 32
# A cell that holds text is infinite, and one that holds nothing is NaN.
TEXT = np.inf
# The mark in 1,046 or 1.046 may set the thousands apart, or the decimals. That in 0.046 cannot.
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_DECIMALS = re.compile(rf"(?!{_EITHER_WAY.pattern}$)-?\d*([.,])\d+(?:[eE].*)?$")
_ABSENT = {
    *("", "-", "--", "?", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "-inf"),
    *("undefined", "--undefined--", "#n/a", "#n/b", "#n/d", "#nv", "#\u043d/\u0434"),
}
_TIME_REMARK = re.compile(r"(?i)\btimes?\b.{0,12}( in|[:=]) *(ms|milli|micro|centi|min|frame|samp)")
# The preamble of a track by REAPER or the Edinburgh Speech Tools.
_EST_HEADER = re.compile(r"\AEST_File.*?EST_Header_End", re.DOTALL)


@dataclass(frozen=True)
class NumberTable:
    """`values` and `cells` are (columns, rows), as numbers and as they were written.

    The header has `named` columns. `origin` is the file and its line, to start a message with.
    """

    path: Path
    columns: list[Column]
    values: Floats
    cells: list[Sequence[str]]
    rows: list[Row]
    named: int
    origin: str

    def has_numbers(self, column: Column) -> bool:
        """Whether any of its cells is a number."""
        return bool(np.isfinite(self.values[column.index]).any())

    def require(self, condition: object, problem: str) -> None:
        """Raise a problem of the whole table, unless the condition holds."""
        require(condition, f"{self.origin}: {problem}")

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise with the line and the text of the first bad row, if there is one."""
        if bad.any():
            line, found = (row := self.rows[int(bad.argmax())]).line, " ".join(row.fields)[:40]
            raise MajlError(f"{self.path}, line {line}: {problem}, found {found!r}.")


def parse_table(path: Path, text: str) -> NumberTable | None:
    """The table in a file's text, or None if it has no row of numbers."""
    if est := _EST_HEADER.match(text):
        require("binary" not in est[0], f"{path}, line 1: binary. Write it with `reaper -a`.")
        header = "time_s f0" if "BreaksPresent false" in est[0] else "time_s voiced f0"
        text = "\n" * est[0].count("\n") + header + text[est.end() :]
    # Audacity follows a label with a line for its frequency range, which starts with a backslash.
    lines = tables.split_lines(path, re.sub(r"\n\\\t.*", "\n", text))
    separator = tables.find_separator(lines, numeric=True)
    rows = list(tables.split_rows(path, lines, separator, numeric=True))
    if (first := _first_data_row(rows)) is None:
        return None
    titles, rows = dict(rows[:first]) if separator != " " else {}, rows[first:]
    names, line = _header(lines[: rows[0].line - 1], titles, len(rows[0].fields))
    if lines[rows[0].line - 1].startswith('"1"') and len(names) == len(rows[0].fields) - 1:
        names = ["index", *names]  # R leaves the row numbers out of the header.
    fields = [row.fields for row in rows]
    width = max(len(names), 3, max(map(len, fields)))
    columns = name_columns([*names, *[""] * width][: min(width, MAX_COLUMNS)])
    is_lost = any(column.role for column in name_columns(names[MAX_COLUMNS:1000]))
    require(not is_lost, f"{path}, line {line}: past the limit of {MAX_COLUMNS} columns.")
    require(len(columns) * len(rows) <= tables.MAX_CELLS, f"{path}: past the limit of cells.")
    filled = chain(zip_longest(*fields, fillvalue=""), repeat([""] * len(rows)))
    cells: list[Sequence[str]] = list(islice(filled, len(columns)))
    marks = {found[1] for found in map(_DECIMALS.match, chain(*fields[:1000])) if found}
    values = np.array([_numbers(cells[c.index], c.unit, marks) for c in columns])
    origin = f"{path}, line {line or rows[0].line}"
    return NumberTable(path, columns, values, cells, rows, len(names), origin)


def _numbers(cells: Sequence[str], unit: str, decimal_marks: set[str]) -> Floats:
    """`1,046` is over a thousand among other decimal marks, among hundreds, or in milliseconds."""
    # Most columns are plain numbers, which are read several times faster in one go.
    if not any(cells):
        return np.full(len(cells), np.nan)
    if "." in decimal_marks and re.fullmatch(r"[\d.eE+-]*", "".join(cells)):
        with suppress(ValueError):
            return np.array(cells, float)
    has_thousands = decimal_marks or unit == "ms" or any(len(c) == 3 and c.isdigit() for c in cells)

    def number(cell: str) -> float:
        if has_thousands and _EITHER_WAY.fullmatch(cell) and cell[-4] not in decimal_marks:
            return float(cell[:-4] + cell[-3:])
        value = parse_number(cell)
        return value if value is not None else np.nan if cell.lower() in _ABSENT else TEXT

    return np.array(list(map(cache(number), cells)))


def _first_data_row(rows: list[Row]) -> int | None:
    """Titles and headers come before it. A row with one spoilt cell is data, and so is refused."""
    counts = [sum(parse_number(cell) is not None for cell in row.fields) for row in rows[:20]]
    for index, (count, (_, fields)) in enumerate(zip(counts, rows, strict=False)):
        starts_with_words = parse_number(fields[0]) is None and count == 1
        is_title = starts_with_words and (len(fields) > 3 or 0 in counts[index:])
        # pandas numbers the columns that have no names.
        if count and not is_title and fields[:3] != ["", "0", "1"]:
            return index
    return None


def _header(above: list[str], titles: dict[int, list[str]], width: int) -> tuple[list[str], int]:
    """The nearest line that names the columns, with any units from the row below it."""
    units, units_line = list[str](), 0
    for line, text in [pair for pair in enumerate(above, 1) if pair[1].strip()][:-20:-1]:
        is_row = len(titles.get(line, ())) > 1
        names = titles[line] if is_row else _names_in_a_remark(text)
        if names[:3] == ["", "0", "1"]:
            return ["index", *[""] * (len(names) - 1)], line
        roles = [column for column in name_columns(names[:MAX_COLUMNS]) if column.role]
        # Only names that match the row one for one are more than prose.
        fits = is_row or len(names) in (len(roles), width)
        if fits and any(map(is_unit, names)) and all(c.rank or is_unit(c.name) for c in roles):
            units, units_line = names, line
        elif fits and len(roles) > text.startswith(("#", "%")) and sum(map(bool, names)) > 1:
            pairs = zip_longest(names, (unit.strip("()[]- ") for unit in units), fillvalue="")
            return [f"{name} ({unit})" if unit else name for name, unit in pairs], line
        elif _TIME_REMARK.search(text):
            return [text.strip("#% ")], line  # This names no pitch, so a real header is asked for.
    return units, units_line


def _names_in_a_remark(text: str) -> list[str]:
    """NumPy's header is a comment, with any separator. `Time (s)` or `f0 in Hz` is one name."""
    text = re.sub(r"(?i)^[#% ]*((columns?|fields|format) *: *)?", "", text[:1000])
    if len(names := re.split(r"[,;\t](?![^()]*\))", text)) > 1:
        return [name.strip('" ') for name in names]
    return re.findall(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^][]*\]|in +\S+))?', text)
