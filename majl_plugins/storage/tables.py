"""Text tables as people and spreadsheets save them: with any usual separator and decimal mark."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.text import read_text

MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 50_000
MAX_CELLS = 10_000_000
# Thousands set apart by one mark, and then perhaps decimals after another.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,.' \u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
# Excel's hint, a code fence or a comment, but not a spreadsheet's error such as #N/A.
_REMARK = re.compile(r"\s*(sep=.?\s*$|```|# )")
_REMARK_AMONG_NUMBERS = re.compile(r"\s*(sep=.?\s*$|```|#(?!N/[ABD]|NV\b|NAME\?|[A-Z/0]+!))")
_ROW_INSIDE_A_CELL = re.compile(r"\n[\d.,]+[,;|\t ]+-?[\d.,]+[,;|\s]")


class Row(NamedTuple):
    """A line's number, from 1, and its trimmed fields."""

    line: int
    fields: list[str]


def read_rows(path: Path, *, numeric: bool) -> list[Row]:
    """The rows that hold anything, without comments. Only `numeric` tables may split at spaces."""
    lines = split_lines(path, read_text(path, strict=not numeric))
    return list(split_rows(path, lines, find_separator(lines, numeric), numeric))


def split_lines(path: Path, text: str) -> list[str]:
    """The lines of a table, within the limits on their count and length."""
    if text.count("\n") > MAX_LINES:
        raise MajlError(f"{path}: longer than the limit of {MAX_LINES:,} lines.")
    lines = text.replace("\0", "").split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise MajlError(
            f"{path}, line {lines.index(longest) + 1}: longer than the limit of "
            f"{MAX_LINE_LENGTH:,} characters."
        )
    return lines


def find_separator(lines: list[str], numeric: bool) -> str:
    """The one that most of the first lines use. A space stands for any run of white space."""

    def separator(line: str) -> str:
        line = re.sub(r'"[^"]*"', "0", line[:1000])
        # A tab beside a comma is only padding.
        line = re.sub(r" *,[ \t]+|\t+,", ",", line)
        if numeric and re.match(r" *[\d.,]*\d([eE][+-]?\d+)? +[^\s,;|]", line):
            # Any commas are decimal ones, as in `0,01 220,5`, unless the space parts thousands.
            has_another = re.search(r"[;|\t]|\.\d*,|,\d*,", line)
            line = line if has_another else line.replace(",", "")
        return next((mark for mark in ";|\t," if mark in line), " " if numeric else "")

    remark = _REMARK_AMONG_NUMBERS if numeric else _REMARK
    filled = (line for line in lines if line.strip() and not remark.match(line))
    votes = Counter(map(separator, islice(filled, 200)))
    return max(",;|\t ", key=votes.__getitem__)


def split_rows(path: Path, lines: list[str], separator: str, numeric: bool) -> Iterator[Row]:
    """The rows that hold anything. A quoted cell may run over several lines."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    if "".join(lines).count(separator) > MAX_CELLS:
        raise MajlError(f"{path}: holds more than the limit of {MAX_CELLS:,} cells.")
    remark, end = _REMARK_AMONG_NUMBERS if numeric else _REMARK, 0

    def uncommented() -> Iterator[str]:
        # Only a cell that is never closed takes in the line that is added here.
        for index, line in enumerate([*lines, ""]):
            yield "" if index == end and remark.match(line) else line + "\n"

    reader = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            start, end = end + 1, reader.line_num
            if end > start and (
                end > len(lines) or (numeric and any(map(_ROW_INSIDE_A_CELL.search, cells)))
            ):
                raise MajlError(f"{path}, line {start}: a quotation mark is not closed.")
            if any(fields := list(map(str.strip, cells))):
                yield Row(start, fields)
    except csv.Error as error:
        raise MajlError(f"{path}, line {end + 1}: a quotation mark is not closed.") from error


def parse_number(field: str) -> float | None:
    """A finite number, or None. The lone mark of `1,046` or `1.046` counts as a decimal one."""
    if not field.isascii():
        field = unicodedata.normalize("NFKC", field).replace("\u2212", "-")
    try:
        value = float(field.replace(",", "."))
    except ValueError:
        if not (grouped := _GROUPED.fullmatch(field)):
            return None
        value = float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    return value if math.isfinite(value) and "_" not in field else None
