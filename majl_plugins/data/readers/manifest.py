"""A CSV manifest: a header, then one row a song, with paths relative to the file."""

import os
import re
import unicodedata
from difflib import get_close_matches
from pathlib import Path

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.data.readers.custom_songs import SPLITS, Song
from majl_plugins.io.text_table import Row, read_rows

_AUDIO = ("mixture", "target", "accompaniment")
_TEXT = ("name", "singer", "song", "split")
_ALIASES = {"id": "name", "mix": "mixture", "audio": "mixture", "f0": "pitch", "artist": "singer"}
_EMPTY = ("", "-", "na", "n/a", "nan", "none", "null")


def read_manifest(path: Path, target: str) -> list[Song]:
    """Audio columns may repeat, as `accompaniment_1` and `accompaniment_2`; their files add up."""
    rows = read_rows(path, numeric=False)
    aliases = _ALIASES | {target.lower(): "target"}
    for index, row in enumerate(rows[:5]):
        columns = [
            re.sub(r"[\W_]*\d*$", "", name.lower()) if name.lower() != "f0" else "f0"
            for name in row.fields
        ]
        columns = [aliases.get(name, name) for name in columns]
        if set(columns) & set(_AUDIO):
            _refuse_misspelt(path, row, columns, [*_AUDIO, *_TEXT, "pitch", target.lower()])
            return _songs(path, columns, rows[index + 1 :])
    raise MajlError(f"{path}: needs a header row with a mixture, {target} or accompaniment column.")


def _refuse_misspelt(path: Path, header: Row, columns: list[str], known: list[str]) -> None:
    """Other columns are the user's own business, but a near miss would silently drop labels."""
    for column in columns:
        if column not in known and get_close_matches(column, known, cutoff=0.6):
            raise MajlError(f"{path}, line {header.line}: {unknown_name('column', column, known)}")


def _songs(path: Path, columns: list[str], rows: list[Row]) -> list[Song]:
    songs: dict[tuple[str, str], Song] = {}
    for row in rows:
        try:
            song = _song(path.parent, columns, row.fields)
            if songs.setdefault((song.name, song.split), song) is not song:
                raise MajlError(f"a second song named '{song.name}'.")
        except MajlError as error:
            raise MajlError(f"{path}, line {row.line}: {error}") from error
    return list(songs.values())


def _song(home: Path, columns: list[str], fields: list[str]) -> Song:
    if any(fields[len(columns) :]):
        raise MajlError("more fields than the header has. Put quotes around text with commas.")
    cells = [pair for pair in zip(columns, fields, strict=False) if pair[1].lower() not in _EMPTY]
    files = {
        kind: [_file(home, text) for column, text in cells if column == kind]
        for kind in (*_AUDIO, "pitch")
    }
    audio = [file for kind in _AUDIO for file in files[kind]]
    if not audio:
        raise MajlError("the row names no audio file.")
    text = dict(cells)
    split = text.get("split", "").lower()
    if split and split not in SPLITS:
        raise unknown_name("split", split, SPLITS)
    name = text.get("name") or Path(os.path.relpath(audio[0], home)).with_suffix("").as_posix()
    return Song(
        name,
        SPLITS.get(split, ""),
        files["mixture"],
        files["target"],
        files["accompaniment"],
        next(iter(files["pitch"]), None),
        text.get("singer", ""),
        text.get("song", ""),
    )


def _file(home: Path, text: str) -> Path:
    """Windows writes backslashes, and macOS stores accents in another form than people type."""
    plain = os.path.expanduser(text.replace("\\", "/"))
    for spelling in (text, plain, *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD"))):
        if os.path.isfile(home / spelling):
            return home / spelling
    raise MajlError(f"{home / plain}: no such file.")
