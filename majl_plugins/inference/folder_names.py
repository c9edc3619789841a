"""A folder for each song, whose name clashes with no other and suits any file system."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.inference.index import INDEX_NAME
from majl_plugins.inference.inputs import SongInput, portable_name
from majl_plugins.storage.atomic import folded_name
from majl_plugins.storage.fingerprint import fingerprint
from majl_plugins.storage.record import Record

logger = logging.getLogger(__name__)

# Where a song's own name may end in that of its folder: `x`, `x (album)`, `x (flac) 2`.
_END_OF_STEM = re.compile(r" \(| \d+\Z|\Z")


def song_folders(songs: Sequence[SongInput], output: Path, tree: bool = False) -> list[Path]:
    """A folder for each song: in `output`, or with `tree` under the folders of its `place`."""
    groups, folders = defaultdict[Path, list[SongInput]](list), dict[SongInput, Path]()
    for song in songs:
        groups[output.joinpath(*map(portable_name, song.place.parts[:-1] * tree))].append(song)
    for home, own in groups.items():
        folders |= _folders_in(home, own, [INDEX_NAME] * (tree and home == output))
    if not tree and len({_key(_stem(song)) for song in songs}) < len(songs):
        logger.warning(
            "Some songs share a name, so their folders' names are longer. "
            "--tree mirrors the inputs' folders instead."
        )
    return [folders[song] for song in songs]


def _folders_in(home: Path, songs: list[SongInput], reserved: list[str]) -> dict[SongInput, Path]:
    """A song that has a folder keeps it, whichever songs have come or gone since."""
    stems = Counter(_key(_stem(song)) for song in songs)
    records = _records_of_namesakes(home, stems)
    names = _earlier_names(songs, records)
    taken = {*map(_key, names.values()), *reserved}
    # A song without a namesake is told that its folder is taken, rather than sent elsewhere.
    occupied = {_key(name) for name, about in records.items() if _has_its_song(about)}
    numbers = Counter[str]()
    for song, wished in zip(songs, _labelled(songs), strict=True):
        name, has_namesake = wished, stems[_key(_stem(song))] > 1
        while song not in names:
            if folded_name(name) in taken or (has_namesake and folded_name(name) in occupied):
                numbers[_key(wished)] += 1
                name = f"{wished} {numbers[_key(wished)] + 1}"
            else:
                names[song] = name
                taken.add(folded_name(name))
    return {song: home / name for song, name in names.items()}


def _records_of_namesakes(home: Path, stems: Counter[str]) -> dict[str, dict[str, Any]]:
    """What each folder says of its song, wherever the names alone leave a doubt."""
    relatives, records = defaultdict[str, set[str]](set), {}
    for name in os.listdir(home) if os.path.isdir(home) and os.access(home, os.R_OK) else ():
        for end in _END_OF_STEM.finditer(name):
            relatives[_key(name[: end.start()])].add(name)
    for stem, names in relatives.items():
        is_clear = stems[stem] == 1 and set(map(folded_name, names)) == {stem}
        for name in names if stems[stem] and not is_clear else ():
            # One of a newer release is refused later, for its song alone.
            with suppress(MajlError):
                records[name] = Record.read(home / name).about
    return dict(sorted(records.items()))


def _earlier_names(
    songs: list[SongInput], records: dict[str, dict[str, Any]]
) -> dict[SongInput, str]:
    """The folder of each song that has one: by its path, or if it has moved, by its content."""
    by_source = {about.get("source"): name for name, about in reversed(records.items())}
    files = [song for song in songs if song.source.is_absolute()]
    names = {song: name for song in files if (name := by_source.pop(str(song.source), ""))}
    left, kept = defaultdict[str, dict[str, list[str]]](dict), set(names.values())
    for name, about in records.items():
        if name not in kept and not _has_its_song(about):
            left[about.get("song", "")].setdefault(about.get("fingerprint", ""), []).append(name)
    for song in files:
        if song not in names and song.source.name in left:
            with suppress(MajlError, LookupError):
                names[song] = left[song.source.name][fingerprint(song.path)].pop(0)
    return names


def _has_its_song(about: dict[str, Any]) -> bool:
    return os.path.exists(about.get("source", ""))


def _stem(song: SongInput) -> str:
    return song.source.stem if song.source.stem.strip(". ") else song.source.name + "_"


def _key(name: str) -> str:
    return folded_name(portable_name(name))


def _labelled(songs: list[SongInput]) -> list[str]:
    """Each song's name; namesakes add their folder, or else their extension."""
    names = list(map(_stem, songs))
    for label in (lambda path: path.parent.name, lambda path: path.suffix[1:]):
        counts = Counter(map(_key, names))
        for number, song in enumerate(songs):
            if counts[_key(names[number])] > 1:
                names[number] = f"{_stem(song)} ({label(song.source)})"
    return list(map(portable_name, names))
