"""Users' text stays text: it drives no terminal, and is no formula in a spreadsheet."""

import os
import re
import unicodedata
from pathlib import Path

# Control characters, line separators, and the marks that make text run in another direction.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A spreadsheet that expects another separator starts a cell after these, even inside quotes.
_CELL_START = r"(?<![^;\t\r\n])"
_FORMULA = r"""(?='*(?:(?:"|[^\S\t\r\n])*[-=+@]|[\t\r]))"""


def one_line(text: object) -> str:
    r"""A name with control characters and line breaks spelt out, as in `\x1b` and `\n`."""
    return _UNPRINTABLE.sub(lambda found: repr(found[0])[1:-1], str(text))


def printable(text: str) -> str:
    """A message with its control characters spelt out. It keeps its line breaks."""
    return "\n".join(map(one_line, text.split("\n")))


def user_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded, unless a file has that very name."""
    text = os.fspath(path)
    return Path(text if text != "~" and os.path.lexists(text) else os.path.expanduser(text))


def path_spellings(text: str) -> list[str]:
    """How a typed path may be spelt on disk: with other slashes, or accents in another form."""
    plain = text.replace("\\", "/")
    forms = text, plain, *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD"))
    return [os.fsdecode(form.encode(errors="surrogateescape")) for form in dict.fromkeys(forms)]


def table_cell(text: str) -> str:
    """Text for a CSV cell, with `'` before whatever a spreadsheet would run as a formula."""
    return re.sub(_CELL_START + _FORMULA, "'", text)


def quoted(cell: str) -> str:
    """A CSV cell, in quotes if it holds what any spreadsheet takes for a separator."""
    return '"{}"'.format(cell.replace('"', '""')) if re.search(r'[,;|"\t\r\n]', cell) else cell


def cell_text(cell: str) -> str:
    """The text that `table_cell` was given."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell)
