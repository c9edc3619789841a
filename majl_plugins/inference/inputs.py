"""From what a user names to songs, each with a folder that clashes with no other."""

import glob
import logging
import os
import re
import shutil
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from io import TextIOBase
from pathlib import Path
from typing import Any, BinaryIO

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import path_spellings, user_path
from majl_plugins.inference.index import INDEX_NAME
from majl_plugins.storage.atomic import folded_name, scratch_folder
from majl_plugins.storage.fingerprint import fingerprint, fingerprint_bytes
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


@dataclass(frozen=True, slots=True)
class SongInput:
    """An input's `path` as it was given, and its `source`, which is one for all ways to spell it.

    `place` is its path in a mirror of the inputs, and `label` what messages call it. One that
    `is_piped` can be read only once. It may be an open `file`.
    """

    path: Path
    source: Path
    place: Path
    label: str
    is_piped: bool = False
    file: BinaryIO | None = None


def find_songs(inputs: Any) -> list[SongInput]:
    """Each song once, from one input or several. A search passes over the files that MAJL wrote.

    A folder without audio stays in the list, to be named as a failure.
    """
    is_one = isinstance(inputs, str | os.PathLike) or hasattr(inputs, "read")
    songs, real, opened = dict[Path, SongInput](), cache(os.path.realpath), Counter[str]()

    def add(path: Path, place: Path, is_piped: bool = False) -> None:
        # A link keeps its own name.
        source = Path(real(path.parent), path.name)
        songs.setdefault(source, SongInput(path, source, place, str(path), is_piped))

    for given in [inputs] if is_one else inputs:
        if not isinstance(given, str | os.PathLike):
            song = _open_song(given, opened)
            songs[song.source] = song
        elif os.fspath(given) in _STDIN:
            name = Path("stdin")
            songs[name] = SongInput(Path(given), name, name, "stdin", True)
        else:
            for path, place in _named(os.fspath(given)):
                found = _search(path)
                for file in found:
                    add(file, Path(*place.parts, *file.parts[len(path.parts) :]))
                if not found:
                    is_pipe = os.path.exists(path) and path.is_fifo()
                    add(path, place if place.name else Path(path.name or "_"), is_pipe)
    return list(songs.values())


def _open_song(file: Any, counts: Counter[str]) -> SongInput:
    if not hasattr(file, "read") or isinstance(file, TextIOBase):
        raise MajlError(f"An input must be a path or a binary file, not {type(file).__name__}.")
    name = getattr(file, "name", None)
    path = Path(Path(name).name if isinstance(name, str) and name.strip("./") else "stream")
    counts[path.name] += 1
    if counts[path.name] > 1:
        path = path.with_stem(f"{path.stem} {counts[path.name]}")
    return SongInput(path, path, path, str(path), True, file)


def _named(text: str) -> Iterator[tuple[Path, Path]]:
    """The files and folders that an argument names, each with its place in a mirror."""
    path = user_path(text)
    if os.path.isdir(path):
        yield path, Path()
    elif os.path.lexists(path):
        yield path, _place(path)
    elif text.startswith("@"):
        yield from _listed(user_path(text[1:]))
    else:
        # The shells of Windows leave this to the program. Brackets are common in songs' names.
        matches = glob.glob(str(path).replace("[", "[[]"), recursive=True)
        paths = sorted(map(Path, matches)) or [path]
        yield from ((match, _place(match)) for match in paths)


def _listed(listing: Path) -> Iterator[tuple[Path, Path]]:
    """A path a line, from the working folder, or else from the list's own."""
    home, count = listing.absolute().parent, 0
    for line in read_text(listing, limit=_MOST_LIST_BYTES).split("\n"):
        if "\0" in line:
            raise MajlError(f"{listing}: not a list with one path on each line.")
        # Windows copies a path with quotes around it, and a spreadsheet may add empty cells.
        plain = line.strip().strip(",;\t").strip().strip('"')
        if not plain:
            continue
        written = [user_path(text) for text in (path_spellings(line)[0], *path_spellings(plain))]
        options = ((base / path, path) for base in (Path(), listing.parent) for path in written)
        found = next((pair for pair in options if os.path.lexists(pair[0])), None)
        if found or not plain.startswith("#"):
            path, name = found or (written[1], written[1])
            count += 1
            yield path, _place(name.relative_to(home) if name.is_relative_to(home) else name)
    if not count:
        raise MajlError(f"{listing}: lists no songs.")


def _place(path: Path) -> Path:
    """The path as it is written, but never leading out of the mirror."""
    parts = Path(os.path.normpath(path)).parts[bool(path.anchor) :]
    return Path(*(part for part in parts if part != ".."))


def in_shard(song: SongInput, number: int, count: int) -> bool:
    """By its place alone, so that adding songs moves none. Shard `count` is shard 0."""
    return (
        int(fingerprint_bytes([os.fsencode(song.place.as_posix())]), 16) % count == number % count
    )


@contextmanager
def as_file(song: SongInput, folder: Path, parent: Path | None = None) -> Iterator[Path]:
    """A file that can be read many times: the song, or a pipe's content in a `scratch_folder`."""
    path = song.path
    if not song.is_piped:
        if not os.path.isfile(path):
            cause = (
                "this folder holds no audio files" if os.path.isdir(path) else "not an audio file"
            )
            cause = cause if os.path.exists(path) else "no such file or folder"
            raise MajlError(f"{song.label}: {cause}.")
        yield path
        return
    is_stdin = song.file is None and str(path) in _STDIN
    if is_stdin and (sys.stdin is None or sys.stdin.isatty()):
        raise MajlError("stdin: nothing is piped in.")
    with scratch_folder(folder, parent) as scratch:
        copy = scratch / song.source.name
        with ExitStack() as files:
            pipe = (
                sys.stdin.buffer if is_stdin else song.file or files.enter_context(path.open("rb"))
            )
            try:
                shutil.copyfileobj(pipe, files.enter_context(copy.open("wb")))
            except (ValueError, TypeError) as error:
                raise MajlError(f"{song.label}: cannot be read: {error}") from error
        yield copy


def _search(top: Path) -> list[Path]:
    """The audio under a folder. Whatever else it holds is counted in a warning."""
    if not os.path.isdir(top):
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
        outputs = _recorded(Path(parent), files)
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


def _recorded(folder: Path, names: list[str]) -> set[str]:
    """A user's recording that has taken an output's name would hardly have its size too."""
    if RECORD_NAME not in names:
        return set()
    files = _record(folder).files
    listed = {name for name in files.keys() & names if os.path.isfile(folder / name)}
    return {RECORD_NAME, *(n for n in listed if files[n].size in (0, (folder / n).stat().st_size))}


def _is_special(file: Path) -> bool:
    """A pipe would block the search. A broken link is no such thing, and is named as a failure."""
    return os.path.exists(file) and not os.path.isfile(file)


def song_folders(songs: Sequence[SongInput], output: Path, tree: bool = False) -> list[Path]:
    """A folder for each song: in `output`, or with `tree` under the folders of its `place`."""
    groups = defaultdict[tuple[str, ...], list[int]](list)
    for number, song in enumerate(songs):
        groups[tuple(map(portable_name, song.place.parts[:-1])) if tree else ()].append(number)
    folders = {}
    for parts, numbers in groups.items():
        home = output.joinpath(*parts)
        reserved = [INDEX_NAME] if tree and not parts else []
        names = _folder_names([songs[number] for number in numbers], home, reserved)
        folders.update({number: home / name for number, name in zip(numbers, names, strict=True)})
    if not tree:
        counts = Counter(folded_name(_stem(song)) for song in songs)
        if namesakes := sum(count for count in counts.values() if count > 1):
            logger.warning(
                "%d songs share a name with another, so their folders' names are longer. "
                "--tree mirrors the inputs' folders instead.",
                namesakes,
            )
    return [folders[number] for number in range(len(songs))]


def _folder_names(songs: list[SongInput], home: Path, reserved: list[str]) -> list[str]:
    """A song that has a folder keeps it, whichever songs have come or gone since."""
    present = set[str]()
    with suppress(OSError):
        present.update(os.listdir(home))
    names = _labelled(songs)
    plain = [folded_name(portable_name(_stem(song))) for song in songs]
    counts, relatives = Counter(map(folded_name, names)), _by_plain_name(present)
    namesakes = {
        number
        for number, name in enumerate(map(folded_name, names))
        if name != plain[number] or counts[name] > 1
    }
    unsure = defaultdict[str, list[int]](list)
    for number, name in enumerate(plain):
        if number in namesakes or relatives.get(name, [names[number]]) != [names[number]]:
            unsure[name].append(number)
    owned, occupied = dict[int, str](), set[str]()
    for name, numbers in unsure.items():
        records = {n: about for n in relatives.get(name, []) if (about := _record(home / n).about)}
        owned |= _owners({number: songs[number] for number in numbers}, records)
        occupied |= {folded_name(n) for n, made in records.items() if _is_there(made)}
    taken = {*map(folded_name, owned.values()), *reserved}
    numbers_used = Counter[str]()
    for number, name in enumerate(names):
        candidate = name
        while number not in owned:
            folded = folded_name(candidate)
            if folded not in taken and not (number in namesakes and folded in occupied):
                owned[number] = candidate
                taken.add(folded)
            else:
                numbers_used[folded_name(name)] += 1
                candidate = f"{name} {numbers_used[folded_name(name)] + 1}"
    return [owned[number] for number in range(len(songs))]


def _by_plain_name(folders: Iterable[str]) -> dict[str, list[str]]:
    """The folders that a song of each name might have got: `x`, `x (album)`, `x (flac) 2`."""
    relatives = defaultdict(list)
    for folder in sorted(folders):
        ends = {len(folder), *(found.start() for found in re.finditer(r" \(| \d+\Z", folder))}
        for end in ends:
            relatives[folded_name(portable_name(folder[:end]))].append(folder)
    return relatives


def _record(folder: Path) -> Record:
    """One of a newer release is refused later, for its song alone."""
    with suppress(MajlError):
        return Record.read(folder)
    return Record(folder)


def _is_there(about: dict[str, Any]) -> bool:
    return os.path.exists(about.get("source", ""))


def _owners(songs: dict[int, SongInput], records: dict[str, dict[str, Any]]) -> dict[int, str]:
    """The folder of each song that has one: by its path, or if it has moved, by its content."""
    by_source = {about.get("source"): folder for folder, about in reversed(records.items())}
    files = {number: song for number, song in songs.items() if not song.is_piped}
    owned = {n: by_source[str(s.source)] for n, s in files.items() if str(s.source) in by_source}
    claimed, free = set(owned.values()), defaultdict[str, dict[str, list[str]]](dict)
    for folder, about in records.items():
        if folder not in claimed and not _is_there(about):
            free[about.get("song", "")].setdefault(about.get("fingerprint", ""), []).append(folder)
    for number, song in files.items():
        if number not in owned and song.source.name in free:
            with suppress(MajlError, LookupError):
                owned[number] = free[song.source.name][fingerprint(song.path)].pop(0)
    return owned


def portable_name(name: str) -> str:
    """The name with `_` for whatever Windows, or a memory stick, would refuse."""
    while len(name.encode(errors="replace")) > _MOST_BYTES:
        name = name[:-1]
    return _DEVICE.sub(r"\1_", _REFUSED_BY_WINDOWS.sub("_", name))


def _stem(song: SongInput) -> str:
    return song.source.stem if song.source.stem.strip(". ") else song.source.name + "_"


def _labelled(songs: list[SongInput]) -> list[str]:
    """Each song's name; namesakes add their folder, or else their extension."""
    stems = list(map(_stem, songs))
    names = list(map(portable_name, stems))
    for label in (lambda path: path.parent.name, lambda path: path.suffix[1:]):
        counts = Counter(map(folded_name, names))
        names = [
            portable_name(f"{stem} ({label(song.source)})")
            if counts[folded_name(name)] > 1
            else name
            for name, stem, song in zip(names, stems, songs, strict=True)
        ]
    return names
