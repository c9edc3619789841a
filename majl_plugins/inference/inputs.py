"""From what a user names to songs: files, the audio under folders, and pipes."""

import logging
import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.folder_record import outputs_in
from majl_plugins.io.atomic import scratch_folder
from majl_plugins.io.audio_reader import AUDIO_SUFFIXES

logger = logging.getLogger(__name__)

_STDIN = (Path("-"), Path("/dev/stdin"), Path("/dev/fd/0"))
_MOST_KINDS_LISTED = 8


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
