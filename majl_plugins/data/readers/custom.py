"""A user's own songs, from a folder or a CSV manifest, with any mix of labels."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS, Target
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.inventory import some_of
from majl_plugins.data.readers.manifest import read_manifest
from majl_plugins.data.readers.song_files import SongFiles, stem_of
from majl_plugins.data.readers.song_folders import SongFinder
from majl_plugins.data.splits import (
    apart_from,
    one_spelling_each,
    split_by_singer,
    with_shared_singers_noted,
)

logger = logging.getLogger(__name__)


def read_custom(
    folder: Path,
    target: str = VOCALS,
    valid_share: float = 0.1,
    test_share: float = 0.1,
    targets: Sequence[Target] = (),
    earlier: bool = False,
) -> Splits:
    """`folder` may be the manifest itself. `target` names the voice's file or column.

    With `targets`, each file of a song is a named stem. A split that the user has not given is
    drawn, by singer, from the best-labelled songs.
    """
    manifest = folder if folder.is_file() else folder / "manifest.csv"
    if not manifest.is_file():
        songs = SongFinder(target, targets, earlier).find(folder)
    elif len(targets) > 1:
        songs = _named_rows(manifest, targets)
    else:
        songs = read_manifest(manifest, targets[0].name if targets else target)
    require(songs, f"{folder}: holds no songs with a mixture or a '{target}' stem.")
    names = Counter(song.name for song in songs)
    given: dict[str, list[Track]] = {"train": [], "valid": [], "test": [], "": []}
    for song, track in zip(songs, one_spelling_each([s.track() for s in songs]), strict=True):
        if names[song.name] > 1:
            track = replace(track, name=f"{song.split}/{song.name}", song=song.song)
        given[song.split].append(track)
    return with_shared_singers_noted(_split(given, valid_share, test_share, earlier))


def _named_rows(manifest: Path, targets: Sequence[Target]) -> list[SongFiles]:
    """Each target has a column of its name, and may have one such as `bass_pitch`."""
    songs = []
    for rows in zip(*(read_manifest(manifest, target.name) for target in targets), strict=True):
        pairs = list(zip(rows, targets, strict=True))
        labels = [row.pitch for row, target in pairs if row.pitch and target.pitch_range]
        if len(set(labels)) < len(labels):
            advice = f"in a column such as {targets[0].name}_pitch"
            raise MajlError(f"{manifest}: say whose pitch {labels[0].name} is, {advice}.")
        own = {path for row in rows for path in row.target}
        rest = dict.fromkeys(path for row in rows for path in row.accompaniment if path not in own)
        stems = [stem_of(target.name, row.target, row.pitch) for row, target in pairs]
        stems.append(stem_of(ACCOMPANIMENT, rest))
        songs.append(replace(rows[0], stems=stems))
    return songs


def _has_labels(track: Track) -> bool:
    return track.has_stems or track.has_pitch or bool(track.stems)


def _split(
    given: dict[str, list[Track]], valid_share: float, test_share: float, earlier: bool
) -> Splits:
    """Songs that the user put in `train` leave it only when validation is drawn from them."""
    unplaced = _without_singers_of(given[""], given["valid"] + given["test"], given["train"])
    draws_from_train = not given["valid"] and not given[""]
    free, fixed = (given["train"], []) if draws_from_train else (unplaced, given["train"])
    labelled = [track for track in free if _has_labels(track)]
    pool = [t for t in labelled if t.fully_labelled or any(s.pitch for s in t.stems)] or labelled
    placed = set() if earlier else {track.singer for track in fixed} - {""}
    drawn = split_by_singer(
        [track for track in pool if track.singer not in placed] or pool,
        0 if given["valid"] else valid_share,
        0 if given["test"] or not given[""] else test_share,
        earlier,
    )
    held_out = [*drawn.valid, *drawn.test]
    names = {track.name for track in held_out}
    rest = [track for track in free if track.name not in names]
    # A dataset's only singer is on both sides, whatever is left out.
    trained = {track.singer for track in drawn.train}
    unseen = [track for track in held_out if track.singer not in trained]
    train = fixed + _without_singers_of(rest, unseen, fixed)
    return Splits(train, [*given["valid"], *drawn.valid], [*given["test"], *drawn.test])


def _without_singers_of(
    tracks: list[Track], held_out: Sequence[Track], others: list[Track]
) -> list[Track]:
    """Leave out those singers' other songs, unless training would then have no labels at all."""
    singers = {track.singer for track in held_out} - {""}
    left_out = [track.name for track in tracks if track.singer in singers]
    kept = [*others, *(track for track in tracks if track.singer not in singers)]
    if not (left_out and any(map(_has_labels, kept))):
        return tracks
    logger.info("Left out of training, because their singers are held out: %s", some_of(left_out))
    return apart_from(tracks, held_out, "its singer is held out for validation or testing")
