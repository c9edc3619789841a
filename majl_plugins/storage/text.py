"""Reading a text file that a user gives."""

import json
import re
from pathlib import Path

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.storage import reading_log

MAX_BYTES = 32 << 20
_SPREADSHEET_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Byte order marks, spaces of no width, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


def read_text(path: Path, *, strict: bool = True, limit: int = MAX_BYTES) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with newlines as \\n.

    An older code page is an error, because a few accented letters do not tell which one it is.
    Turn `strict` off where only ASCII matters.
    """
    with explained(f"{path}: cannot be read"), path.open("rb") as file:
        # A pipe or a device states no size.
        raw = file.read(min(path.stat().st_size or limit, limit) + 1)
    if len(raw) > limit:
        raise MajlError(f"{path}: larger than the {limit >> 20} MB limit for such a file.")
    if raw.startswith(_SPREADSHEET_FILES):
        raise MajlError(
            f"{path}: a spreadsheet, a document or an archive. Save it as CSV or plain text."
        )
    reading_log.opened(path)
    try:
        text = raw.decode(json.detect_encoding(raw), "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise MajlError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from error
    return re.sub(r"\r\r\n|\r\n?", "\n", _INVISIBLE.sub("", text))
