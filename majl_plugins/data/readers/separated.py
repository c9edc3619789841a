"""The output of `majl separate --tree` as model-labelled tracks, by way of its `index.csv`."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import path_spellings
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.readers.files import audio_files
from majl_plugins.data.splits import split_at_random
from majl_plugins.inference.index import FAILED, INDEX_NAME, Entry, read_index
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number

_NOTE = "The tracks are model-labelled, so scores show only the agreement with that model."


def read_separated(
    folder: Path,
    target: str = "vocals",
    min_confidence: float = 0.0,
    min_voiced_share: float = 0.0,
    valid_share: float = 0.05,
    test_share: float = 0.05,
) -> Splits:
    """`folder` may be the index itself. Songs that failed, or are under a minimum, are left out.

    A song's first folder is taken for its singer, and held-out songs are drawn by that.
    """
    index = folder if folder.is_file() else folder / INDEX_NAME
    if not index.is_file():
        raise MajlError(f"{folder}: has no {INDEX_NAME}. `majl separate --tree` writes it.")
    least = {"confidence": min_confidence, "voiced_share": min_voiced_share}
    tracks, entries = [], read_index(index)
    for line, entry in entries:
        home = _found(index.parent, entry.folder)
        try:
            low = [name for name, value in least.items() if value and _share(entry, name) < value]
            if entry.status == FAILED:
                continue
            if low:
                reading_log.pass_over(home, f"its {low[0]} is under the minimum")
            else:
                tracks.append(_track(entry, home, _found(index.parent, entry.source), target))
        except MajlError as error:
            raise MajlError(f"{index}, line {line}: {error}") from error
    if not tracks:
        raise MajlError(f"{index}: none of its {len(entries)} songs is done and over the minima.")
    how = f"an index, with {len(tracks)} of its {len(entries)} songs in use"
    reading_log.understood(index, how, notable=False)
    by_singer = len({track.singer or track.name for track in tracks}) >= 3
    splits = split_at_random(tracks, valid_share, test_share, by_singer=by_singer)
    return replace(splits, note=_NOTE)


def _found(home: Path, text: str) -> Path:
    paths = [home / spelling for spelling in path_spellings(text)]
    return next(filter(os.path.exists, paths), paths[0])


def _share(entry: Entry, name: str) -> float:
    """0 for an empty cell."""
    cell = entry._asdict()[name].strip()
    number = parse_number(cell.removesuffix("%").strip() or "0")
    share = number / 100 if number is not None and cell.endswith("%") else number
    if share is None or not 0 <= share <= 1:
        raise MajlError(f"{name} must be a number from 0 to 1, not {cell[:40]!r}.")
    return share


def _track(entry: Entry, home: Path, source: Path, target: str) -> Track:
    """With whichever of the stems and the curve were written."""
    stems = audio_files(home)
    curves = [path for path in (home / f"{target}.f0.csv", home / "f0.csv") if path.is_file()]
    if target not in stems and (stems.keys() - {"accompaniment"} or not (curves or stems)):
        raise MajlError(f"{home}: holds no '{target}'. Name the stem with `target`.")
    reading_log.pass_over(home, "training reads only the stems and the pitch curve")
    stems = {name: path for name, path in stems.items() if ".old" not in name}
    own = (AudioSource(stems.pop(target)),) if target in stems else ()
    rest = tuple(map(AudioSource, stems.values()))
    mixture: tuple[AudioSource, ...] = ()
    if not (own and rest):
        if not os.path.isfile(source):
            raise MajlError(f"{source}: no such file, and {home} does not hold all its stems.")
        mixture, rest = (AudioSource(source),), ()
    pitch = partial(read_pitch_table, curves[0]) if curves else None
    singer = entry.folder.partition("/")[0] if "/" in entry.folder else ""
    return Track(entry.folder, mixture, own, rest, pitch, singer, entry.folder)
