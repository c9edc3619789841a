"""From what a user names to songs: files, folders, patterns, lists, pipes and open files."""

import glob
import logging
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from io import TextIOBase
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import path_spellings, user_path
from majl_plugins.storage.record import RECORD_NAME, Record
from majl_plugins.storage.text import read_text

logger = logging.getLogger(__name__)

_STDIN = ("-", "/dev/stdin", "/dev/fd/0")
_MOST_LIST_BYTES = 256 << 20
_MOST_KINDS_LISTED = 8
_REFUSED_BY_WINDOWS = re.compile(r'[<>:"\\|?*\x00-\x1f]|[. ]\Z')
_DEVICE = re.compile(r"\A(CON|PRN|AUX|NUL|(?:COM|LPT)[0-9¹²³])(?= *(?:\.|\Z))", re.IGNORECASE)
# File systems take 255 bytes, and a number may follow.
_MOST_BYTES = 240


class SongInput(NamedTuple):
    """A song that messages call by its `name`, and that is read from `path`.

    Its `source` is one for all ways to spell the name, and its `place` is its path in a mirror of
    the inputs.
    """

    name: Path
    path: Path
    source: Path
    place: Path


def source_of(path: Path) -> Path:
    """The absolute path, in which a link to a song keeps its own name."""
    return Path(os.path.realpath(path.parent), path.name)


def portable_name(name: str) -> str:
    """The name with `_` for whatever Windows, or a memory stick, would refuse."""
    while len(name.encode(errors="replace")) > _MOST_BYTES:
        name = name[:-1]
    return _DEVICE.sub(r"\1_", _REFUSED_BY_WINDOWS.sub("_", name))


def is_file_input(text: str) -> bool:
    """Whether the argument names one song in a file."""
    return text not in _STDIN and os.path.isfile(user_path(text))


def find_songs(inputs: Any, scratch: Path | None = None) -> list[SongInput]:
    """Each song once, from one input or several. What can be read only once is copied to `scratch`.

    A folder without audio stays in the list, to be named as a failure.
    """
    is_one = isinstance(inputs, str | os.PathLike) or hasattr(inputs, "read")
    songs = dict[Path, SongInput]()

    def copy(file: Any, name: object) -> None:
        is_binary = hasattr(file, "read") and not isinstance(file, TextIOBase)
        require(is_binary, f"An input must be a path or a binary file, not {type(file).__name__}.")
        own = Path(Path(name).name if isinstance(name, str) and name.strip("./") else "stream")
        own = own.with_stem(f"{own.stem} {len(songs) + 1}") if own in songs else own
        if scratch is None:
            raise MajlError(f"{own}: a pipe cannot be used here. Name a file.")
        songs[own] = SongInput(own, Path(mkdtemp(dir=scratch), own), own, own)
        with songs[own].path.open("wb") as copied:
            shutil.copyfileobj(file, copied)

    for given in [inputs] if is_one else inputs:
        if not isinstance(given, str | os.PathLike):
            copy(given, getattr(given, "name", None))
        elif os.fspath(given) in _STDIN:
            require(sys.stdin and not sys.stdin.isatty(), "stdin: nothing is piped in.")
            copy(sys.stdin.buffer, "stdin")
        elif os.path.exists(given) and Path(given).is_fifo():
            with open(given, "rb") as pipe:
                copy(pipe, os.fspath(given))
        else:
            for path, place in _named(os.fspath(given)):
                for file in _search(path) or [path]:
                    song = SongInput(file, file, source_of(file), place / file.relative_to(path))
                    songs.setdefault(song.source, song)
    return list(songs.values())


def _named(text: str) -> list[tuple[Path, Path]]:
    """The files and folders that an argument names, each with its place in a mirror."""
    path = user_path(text)
    if os.path.lexists(path):
        return [(path, Path() if os.path.isdir(path) else _place(path))]
    if text.startswith("@"):
        listed = list(_listed(user_path(text[1:])))
        require(listed, f"{text[1:]}: lists no songs.")
        return listed
    # The shells of Windows leave this to the program. Brackets are common in songs' names.
    matches = glob.glob(str(path).replace("[", "[[]"), recursive=True)
    return [(match, _place(match)) for match in sorted(map(Path, matches)) or [path]]


def _listed(listing: Path) -> Iterator[tuple[Path, Path]]:
    """A path a line, from the working folder, or else from the list's own."""
    home, text = listing.absolute().parent, read_text(listing, limit=_MOST_LIST_BYTES)
    require("\0" not in text, f"{listing}: not a list with one path on each line.")
    for line in text.split("\n"):
        # Windows copies a path with quotes around it, and a spreadsheet may add empty cells.
        if plain := line.strip().strip(",;\t").strip().strip('"'):
            names = list(map(user_path, path_spellings(plain)))
            options = ((base / name, name) for base in (Path(), listing.parent) for name in names)
            found = next((pair for pair in options if os.path.lexists(pair[0])), None)
            if found or not plain.startswith("#"):
                path, name = found or (names[0], names[0])
                yield path, _place(name.relative_to(home) if name.is_relative_to(home) else name)


def _place(path: Path) -> Path:
    """The path as it is written, but never leading out of the mirror."""
    parts = Path(os.path.normpath(path)).parts[bool(path.anchor) :]
    return Path(*(part for part in parts if part != ".."))


def _search(top: Path) -> list[Path]:
    """The audio under a folder, but for MAJL's own. Whatever else it holds is counted."""
    if not os.path.isdir(top):
        return []
    songs, seen, passed_over = [], set(), Counter[str]()
    walk = os.walk(top, onerror=lambda _: passed_over.update(["unreadable"]), followlinks=True)
    for parent, folders, files in walk:
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        # Links come last, so that a folder which is also linked keeps its own path.
        shown = sorted(name for name in folders if not name.startswith("."))
        folders[:] = sorted(shown, key=lambda name: os.path.islink(Path(parent, name)))
        outputs = _outputs_in(Path(parent)) if RECORD_NAME in files else set()
        for file in (Path(parent, name) for name in files if name not in outputs):
            if file.name.startswith("."):
                passed_over["hidden"] += 1
            elif file.suffix.lower() in AUDIO_SUFFIXES:
                songs.append(file)
            else:
                passed_over[file.suffix.lower() or "without an extension"] += 1
    if passed_over:
        kinds = ", ".join(f"{n} {kind}" for kind, n in passed_over.most_common(_MOST_KINDS_LISTED))
        logger.warning("%s: passed over %d file(s): %s.", top, passed_over.total(), kinds)
    return sorted(songs)


def _outputs_in(folder: Path) -> set[str]:
    """A user's recording that has taken an output's name would hardly have its size too."""
    names = {RECORD_NAME}
    with suppress(MajlError, OSError):
        for name, written in Record.read(folder).files.items():
            if (path := folder / name).is_file() and written.size in (0, path.stat().st_size):
                names.add(name)
    return names
