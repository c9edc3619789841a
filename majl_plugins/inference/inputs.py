"""From what a user names to songs, each with a folder name that clashes with no other."""

import logging
import os
import re
import shutil
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.song_folder import outputs_in
from majl_plugins.storage.atomic import scratch_folder

logger = logging.getLogger(__name__)


_STDIN = (Path("-"), Path("/dev/stdin"), Path("/dev/fd/0"))
_MOST_KINDS_LISTED = 8

_REFUSED_BY_WINDOWS = re.compile(r'[<>:"\\|?*\x00-\x1f]|[. ]\Z')
_DEVICE = re.compile(r"\A(CON|PRN|AUX|NUL|(?:COM|LPT)[0-9¹²³])(?= *(?:\.|\Z))", re.IGNORECASE)
# File systems take 255 bytes, and a number may follow.
_MOST_BYTES = 240


def find_songs(paths: Iterable[Path], model: ModelInfo) -> list[Path]:
    """Each song once. A folder without audio stays in the list, to be named as a failure."""
    songs = [song for path in paths for song in _search(path, model) or [path]]
    return list({identity(song): song for song in songs}.values())


def identity(song: Path) -> Path:
    """One path for all the ways to spell it. A link keeps its own name."""
    return Path("stdin") if song in _STDIN else Path(os.path.realpath(song.parent), song.name)


def label(song: Path) -> str:
    """What messages call it."""
    return "stdin" if song in _STDIN else str(song)


def is_piped(song: Path) -> bool:
    """Whether it can be read only once, and may keep its reader waiting."""
    return song in _STDIN or (os.path.exists(song) and song.is_fifo())


@contextmanager
def as_file(song: Path, folder: Path) -> Iterator[Path]:
    """A file that can be read many times: the song, or a pipe's content kept beside `folder`."""
    if song not in _STDIN and not os.path.exists(song):
        raise MajlError(f"{song}: no such file or folder.")
    if not is_piped(song):
        if not song.is_file():
            cause = "this folder holds no audio files" if song.is_dir() else "not an audio file"
            raise MajlError(f"{song}: {cause}.")
        yield song
        return
    if song in _STDIN and (sys.stdin is None or sys.stdin.isatty()):
        raise MajlError("stdin: nothing is piped in.")
    with scratch_folder(folder) as scratch:
        copy = scratch / identity(song).name
        with ExitStack() as files:
            pipe = sys.stdin.buffer if song in _STDIN else files.enter_context(song.open("rb"))
            shutil.copyfileobj(pipe, files.enter_context(copy.open("wb")))
        yield copy


def _search(top: Path, model: ModelInfo) -> list[Path]:
    """The audio under a folder. Whatever else it holds is counted in a warning."""
    if top in _STDIN or not os.path.isdir(top):
        return []
    songs, seen, passed_over = [], set(), Counter[str]()
    walk = os.walk(top, onerror=lambda _: passed_over.update(["unreadable"]), followlinks=True)
    for parent, folders, files in walk:
        if (place := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(place)
        passed_over.update("hidden" for name in folders if name.startswith("."))
        # Links come last, so that a folder which is also linked keeps its own path.
        shown = sorted(name for name in folders if not name.startswith("."))
        folders[:] = sorted(shown, key=lambda name: os.path.islink(Path(parent, name)))
        outputs = outputs_in(Path(parent), files, model)
        for file in (Path(parent, name) for name in files if name not in outputs):
            if file.name.startswith("."):
                passed_over["hidden"] += 1
            elif file.suffix.lower() in AUDIO_SUFFIXES and not _is_special(file):
                songs.append(file)
            else:
                passed_over[file.suffix.lower() or "without an extension"] += 1
    if passed_over:
        kinds = [f"{count} {kind}" for kind, count in passed_over.most_common(_MOST_KINDS_LISTED)]
        kinds += ["..."] * (len(passed_over) > len(kinds))
        logger.warning(
            "%s: passed over %d file(s): %s.", top, passed_over.total(), ", ".join(kinds)
        )
    return sorted(songs)


def _is_special(file: Path) -> bool:
    """A pipe would block the search. A broken link is no such thing, and is named as a failure."""
    return os.path.exists(file) and not os.path.isfile(file)


def song_folders(songs: list[Path], output: Path) -> list[Path]:
    """A portable name for each, unless its folder is already there under the song's own name."""
    names, literal = _distinct_names(songs, portable_name), _distinct_names(songs, str)
    taken = set(map(_folded, names))
    present = set(os.listdir(output)) if os.access(output, os.R_OK) and output.is_dir() else set()
    return [
        output
        / (old if old in present and new not in present and _folded(old) not in taken else new)
        for new, old in zip(names, literal, strict=True)
    ]


def portable_name(name: str) -> str:
    """The name with `_` for whatever Windows, or a memory stick, would refuse."""
    while len(name.encode(errors="replace")) > _MOST_BYTES:
        name = name[:-1]
    return _DEVICE.sub(r"\1_", _REFUSED_BY_WINDOWS.sub("_", name))


def _distinct_names(songs: list[Path], spell: Callable[[str], str]) -> list[str]:
    """Each song's name; namesakes add their folder, else their extension, else a number."""
    places = list(map(identity, songs))
    stems = [song.stem if song.stem.strip(". ") else song.name + "_" for song in places]
    names = list(map(spell, stems))
    for labels in ([song.parent.name for song in places], [song.suffix[1:] for song in places]):
        counts = Counter(map(_folded, names))
        names = [
            spell(f"{stem} ({label})") if counts[_folded(name)] > 1 else name
            for name, stem, label in zip(names, stems, labels, strict=True)
        ]
    taken: set[str] = set()
    numbers, unique = Counter[str](), []
    for name in names:
        candidate = name
        while _folded(candidate) in taken:
            numbers[_folded(name)] += 1
            candidate = f"{name} {numbers[_folded(name)] + 1}"
        taken.add(_folded(candidate))
        unique.append(candidate)
    return unique


def _folded(name: str) -> str:
    """Names that some file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()
