"""The output of `majl separate --tree` as model-labelled tracks, by way of its `index.csv`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.targets import VOCALS, Target
from majl_plugins.core.text import path_spellings
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.splits import split_by_singer
from majl_plugins.data.targets import from_stems, stems_of
from majl_plugins.inference.index import FAILED, INDEX_NAME, Entry, read_index
from majl_plugins.inference.song_folder import read_outputs
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number

_NOTE = "The tracks are model-labelled, so scores show only the agreement with that model."


def read_separated(
    folder: Path,
    target: str = VOCALS,
    min_confidence: float = 0.0,
    min_voiced_share: float = 0.0,
    valid_share: float = 0.05,
    test_share: float = 0.05,
    targets: Sequence[Target] = (),
    earlier: bool = False,
) -> Splits:
    """`folder` may be the index itself. Songs that failed, or are under a minimum, are left out.

    A song's first folder is taken for its singer, and held-out songs are drawn by that. Each
    folder's record says what its files are. Without `targets`, `target` names the voice's stem.
    """
    index = folder if folder.is_file() else folder / INDEX_NAME
    require(index.is_file(), f"{folder}: has no {INDEX_NAME}. `majl separate --tree` writes it.")
    least = {"confidence": min_confidence, "voiced_share": min_voiced_share}
    voice = Target(target, (target,))
    tracks, entries = [], read_index(index)
    for line, entry in entries:
        home = _found(index.parent, entry.folder)
        try:
            low = [name for name, value in least.items() if value and _share(entry, name) < value]
            if entry.status == FAILED:
                continue
            if low:
                reading_log.pass_over(home, f"its {low[0]} is under the minimum")
            elif track := _track(entry, index.parent, targets or [voice]):
                tracks.append(track if targets else from_stems(track, voice))
        except MajlError as error:
            raise MajlError(f"{index}, line {line}: {error}") from error
    if not tracks:
        raise MajlError(
            f"{index}: none of its {len(entries)} songs is done, is over the minima and has "
            f"{' or '.join(t.name for t in targets) or target}. `targets` names other stems."
        )
    how = f"an index, with {len(tracks)} of its {len(entries)} songs in use"
    reading_log.understood(index, how, notable=False)
    splits = split_by_singer(tracks, valid_share, test_share, earlier)
    return replace(splits, note=f"{_NOTE} {splits.note}".strip())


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


def _track(entry: Entry, root: Path, targets: Sequence[Target]) -> Track | None:
    """With those of the stems and curves that fit a mixture: the stems' sum, or else the song."""
    home = _found(root, entry.folder)
    if (outputs := read_outputs(home)) is None:
        reading_log.pass_over(home, "it has no record of what made its files")
        return None
    audio = [Stem(name, (AudioSource(path),)) for name, path in sorted(outputs.stems.items())]
    curves = [Stem(name, (), partial(read_pitch_table, p)) for name, p in outputs.curves.items()]
    if not any(stems_of(target, audio + curves) for target in targets):
        reading_log.pass_over(home, "it has neither a stem nor a curve of the target")
        return None
    if not outputs.is_whole and (outputs.transpose, outputs.speed) != (0, 1):
        reading_log.pass_over(home, "it is in another key or tempo than its song, and lacks a stem")
        return None
    source = _found(root, entry.source)
    if not (outputs.is_whole or os.path.isfile(source)):
        raise MajlError(f"{source}: no such file, and {home} does not hold all its stems.")
    reading_log.pass_over(home, "training reads only the stems and the pitch curve")
    mixture = () if outputs.is_whole else (AudioSource(source),)
    singer = entry.folder.partition("/")[0] if "/" in entry.folder else ""
    return Track(entry.folder, mixture, singer=singer, song=entry.folder, stems=(*audio, *curves))
