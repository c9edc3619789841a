"""Text tables as people and spreadsheets save them: any common encoding, line end and delimiter."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.storage import reading_log

MAX_BYTES = 32 << 20
MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 50_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEET_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV\b|NAME\?|[A-Z/0]+!)")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
# Thousands set apart by one mark, and then perhaps decimals after another.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,.' \u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_BLANK = ' \t\xa0,;|"\0'
# A closed cell, then one that the line ends inside.
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;|\t])) *+"(?:[^"]++|"")*+("?)')


class Row(NamedTuple):
    """A line's number, from 1, and its trimmed fields."""

    line: int
    fields: list[str]


def read_text(path: Path, *, strict: bool = True, limit: int = MAX_BYTES) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with newlines as \\n.

    Another encoding is an error, unless `strict` is off because only ASCII matters to the caller.
    """
    try:
        with path.open("rb") as file:
            # A pipe or a device states no size.
            raw = file.read(min(path.stat().st_size or limit, limit) + 1)
    except OSError as error:
        raise MajlError(f"{path}: cannot be read: {error.strerror or error}") from error
    if len(raw) > limit:
        raise MajlError(f"{path}: larger than the {limit >> 20} MB limit for such a file.")
    if raw.startswith(_SPREADSHEET_FILES):
        raise MajlError(f"{path}: a spreadsheet or an archive, not text. Save it as CSV.")
    reading_log.opened(path)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(raw) > 1 and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise MajlError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from error
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text


def split_lines(path: Path, text: str) -> list[str]:
    """The lines of a table, within the limits on their count and length."""
    if text.count("\n") > MAX_LINES:
        raise MajlError(f"{path}: longer than the limit of {MAX_LINES:,} lines.")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise MajlError(
            f"{path}, line {lines.index(longest) + 1}: longer than the limit of "
            f"{MAX_LINE_LENGTH:,} characters."
        )
    return lines


def read_rows(path: Path, *, numeric: bool, single_column: bool = False) -> list[Row]:
    """The rows that hold anything, without comments. Only `numeric` tables may split at spaces."""
    return list(iterate_rows(path, numeric=numeric, single_column=single_column))


def iterate_rows(path: Path, *, numeric: bool, single_column: bool = False) -> Iterator[Row]:
    """The rows that hold anything, one at a time, so that a caller can stop at a bad one."""
    lines = split_lines(path, read_text(path, strict=not numeric))

    def filled() -> Iterator[tuple[int, str]]:
        return (pair for pair in join_quoted(path, lines, numeric) if holds_cells(pair[1], numeric))

    delimiter = find_delimiter((line for _, line in filled()), numeric, single_column)
    for number, line in filled():
        yield Row(number, split_fields(line, delimiter))


def join_quoted(path: Path, lines: list[str], numeric: bool) -> Iterator[tuple[int, str]]:
    """Numbered lines. A quoted cell of text may run over several."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        pieces, length = [line], len(line)
        is_open = _ends_in_quotes(line) and holds_cells(line, numeric)
        while is_open:
            more = next(numbered, None)
            if more is None or (length := length + len(more[1]) + 1) > MAX_LINE_LENGTH:
                raise MajlError(f"{path}, line {number}: a quotation mark is not closed.")
            if numeric and re.match(r"[\d.,]+[,;|\s]+-?[\d.,]+([,;|\s]|$)", more[1]):
                raise MajlError(
                    f"{path}, line {number}: a quotation mark is not closed before line {more[0]}, "
                    "which looks like a row of its own."
                )
            pieces.append(more[1])
            is_open = _ends_in_quotes(f'"{more[1]}')
        yield number, "\n".join(pieces)


def _ends_in_quotes(line: str) -> bool:
    return '"' in line and "" in _QUOTED_CELL.findall(line)


def holds_cells(line: str, numeric: bool) -> bool:
    """Whether a line is neither blank nor a remark."""
    line = line.lstrip()
    if line.startswith("#" if numeric else "# "):
        return bool(_SPREADSHEET_ERROR.match(line))
    return bool(line.strip(_BLANK)) and not (line.startswith("sep=") and len(line.rstrip()) <= 5)


def split_fields(line: str, delimiter: str | None) -> list[str]:
    """Trimmed fields; None stands for runs of white space."""
    if delimiter is None:
        fields = [field.strip('"') for field in line.split()]
    elif '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            # Its quotation marks belong to another delimiter, and are then part of the text.
            fields = line.split(delimiter)
    else:
        fields = line.split(delimiter)
    return [field.strip("\0").strip() for field in fields]


def find_delimiter(lines: Iterable[str], numeric: bool, single_column: bool = False) -> str | None:
    """The delimiter that most of the first lines use; None stands for runs of white space."""

    def guess(line: str) -> str | None:
        bare = re.sub(r'"[^"]*"', "0", line).strip()
        for delimiter in ";|":
            if delimiter in bare:
                return delimiter
        if re.search(r"[^,\s] *\t[ \t]*[^,\s]", bare) or ("\t" in line and "," not in bare):
            return "\t"
        if numeric and _NUMBER.fullmatch(next(iter(bare.split()), "")):
            # One field with a comma is a decimal comma in a column, and two fields in a table.
            has_comma_fields = (
                re.search(r",\s|\s,|^\S+ [a-zA-Z]{1,3},\d", bare) or len(bare.split()) == 1
            )
            if single_column and not bare.endswith(","):
                return None
            return "," if "," in bare and has_comma_fields else None
        return "," if "," in bare or not numeric else None

    # A line of one field says nothing about the delimiter.
    sample = (line[:1000] for line in islice(lines, 200))
    votes = Counter(guess(line) for line in sample if re.search(r"[,;|\s]", line.strip()))
    return votes.most_common(1)[0][0] if votes else None if numeric else ","


def parse_number(field: str) -> float | None:
    """A finite number, or None. The lone mark of `1,046` or `1.046` counts as a decimal one."""
    if not field.isascii():
        field = unicodedata.normalize("NFKC", field).replace("\u2212", "-")
    if not _NUMBER.fullmatch(field):
        if not (grouped := _GROUPED.fullmatch(field)):
            return None
        field = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    value = float(field.replace(",", "."))
    return value if abs(value) < float("inf") else None
