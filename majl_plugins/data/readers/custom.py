"""A user's own songs, from a folder or a CSV manifest, with any mix of labels."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.inventory import files_of, some_of
from majl_plugins.data.readers.custom_songs import LABEL_SUFFIXES, SPLITS, Song
from majl_plugins.data.readers.files import audio_files, is_loop, subfolders, visible
from majl_plugins.data.readers.manifest import read_manifest
from majl_plugins.data.splits import split_at_random
from majl_plugins.labels import reading_log
from majl_plugins.labels.pitch_table import holds_labels

logger = logging.getLogger(__name__)

_MAX_DEPTH = 8
# What CREPE, Sonic Annotator and people add to a recording's name for its labels.
_ENDING = re.compile(r"[._ -](f0|pitch|melody|ref|vamp_.*(pitchtrack|melody|f0))$")


def find_songs(folder: Path, target: str, split: str = "") -> list[Song]:
    """A folder without audio groups the songs under it, and is taken for their singer."""
    labels = _label_files(folder)
    songs = [
        Song(name, split, mixture=[audio], pitch=_choose(labels, [name.lower()]))
        for name, audio in audio_files(folder).items()
    ]
    for home in subfolders(folder):
        if not split and home.name.lower() in SPLITS:
            songs += find_songs(home, target, SPLITS[home.name.lower()])
        else:
            songs += _songs_under(home, (), target.lower(), split)
    return songs


def _songs_under(home: Path, groups: tuple[str, ...], target: str, split: str) -> list[Song]:
    stems = {name.lower(): path for name, path in audio_files(home).items()}
    if not stems:
        if len(groups) >= _MAX_DEPTH or is_loop(home):
            return []
        is_split = not split and home.name.lower() in SPLITS
        split = SPLITS[home.name.lower()] if is_split else split
        below = groups if is_split else (*groups, home.name)
        return [s for inner in subfolders(home) for s in _songs_under(inner, below, target, split)]
    if groups and (home / "f0.csv").is_file() and (home / "notes.mid").is_file():
        reading_log.pass_over(home, "the output of `majl separate`, which is no ground truth")
        return []
    try:
        song = _song_in(home, stems, target, split)
    except MajlError:
        if not groups:
            raise
        reading_log.pass_over(home, f"its folder has no mixture or '{target}' stem")
        return []
    song.name, song.singer = "/".join((*groups, home.name)), "".join(groups[-1:])
    return [song]


def _song_in(home: Path, stems: dict[str, Path], target: str, split: str) -> Song:
    def take(*names: str) -> list[Path]:
        return [stems.pop(name) for name in names if name in stems][:1]

    song = Song(
        home.name, split, take("mixture", "mix"), take(target, "target"), take("accompaniment")
    )
    if song.target and not song.accompaniment:
        song.accompaniment = list(stems.values())
    elif stems and not song.target:
        raise MajlError(
            f"{home}: holds {next(iter(stems.values())).name} but no '{target}' stem. "
            f"Name the files mixture, {target} and accompaniment, or set `target` in dataset_args."
        )
    names = ["pitch", "f0", target, "target", "melody", home.name.lower(), "mixture", "mix"]
    song.pitch = _choose(_label_files(home), names)
    return song


def _label_files(folder: Path) -> dict[str, list[Path]]:
    """By the name of what they label, in lower case. `a.csv` comes before `a.f0.csv`."""
    files = [path for path in visible(folder) if path.suffix.lower() in LABEL_SUFFIXES]
    files.sort(key=lambda path: LABEL_SUFFIXES.index(path.suffix.lower()))
    found = defaultdict(list)
    for path in files:
        found[path.stem.lower()].append(path)
    for path in files:
        if (name := _ENDING.sub("", path.stem.lower())) != path.stem.lower():
            found[name].append(path)
    for path in visible(folder):
        if path.suffix.lower() == ".pv":
            reason = (
                "a .pv file has no times, and datasets time it differently; write seconds and Hz"
            )
            reading_log.pass_over(path, reason)
    return found


def _choose(labels: dict[str, list[Path]], names: list[str]) -> Path | None:
    """The first file of those names. Text by a recording's name may be its lyrics instead."""
    found = []
    for path in dict.fromkeys(path for name in names for path in labels.get(name, ())):
        is_named = path.stem.lower() in ("pitch", "f0") or _ENDING.search(path.stem.lower())
        if is_named or path.suffix.lower() not in (".txt", ".lab") or holds_labels(path):
            found.append(path)
        else:
            reading_log.pass_over(path, "text with no rows of times and pitches")
    for path in found[1:]:
        reading_log.pass_over(path, "the song has other pitch labels, which are used instead")
    return next(iter(found), None)


def read_custom(
    folder: Path, target: str = "vocals", valid_share: float = 0.1, test_share: float = 0.1
) -> Splits:
    """`folder` may be the manifest itself. `target` names the stem's file or column.

    A split that the user has not given is drawn, by singer, from the best-labelled songs.
    """
    manifest = folder if folder.is_file() else folder / "manifest.csv"
    songs = read_manifest(manifest, target) if manifest.is_file() else find_songs(folder, target)
    if not songs:
        raise MajlError(f"{folder}: holds no songs.")
    names, spellings = Counter(song.name for song in songs), dict[str, str]()
    given: dict[str, list[Track]] = {"train": [], "valid": [], "test": [], "": []}
    for song in songs:
        track = replace(
            song.track(), singer=spellings.setdefault(song.singer.casefold(), song.singer)
        )
        if names[song.name] > 1:
            track = replace(track, name=f"{song.split}/{song.name}", song=song.song)
        given[song.split].append(track)
    splits = _split(given, valid_share, test_share)
    held_out = {track.singer for track in (*splits.valid, *splits.test)} - {""}
    if shared := sorted(held_out & {track.singer for track in splits.train}):
        note = f"Some singers are held out and in training too: {some_of(shared)}."
        return replace(splits, note=note)
    return splits


def _split(given: dict[str, list[Track]], valid_share: float, test_share: float) -> Splits:
    """Songs that the user put in `train` leave it only when validation is drawn from them."""
    unplaced = _without_singers_of(given[""], given["valid"] + given["test"], given["train"])
    draws_from_train = not given["valid"] and not given[""]
    free, fixed = (given["train"], []) if draws_from_train else (unplaced, given["train"])
    labelled = [track for track in free if track.has_stems or track.has_pitch]
    pool = [track for track in labelled if track.fully_labelled] or labelled
    drawn = split_at_random(
        pool,
        0 if given["valid"] else valid_share,
        0 if given["test"] or not given[""] else test_share,
        by_singer=len({track.singer or track.name for track in pool}) >= 3,
    )
    held_out = [*drawn.valid, *drawn.test]
    names = {track.name for track in held_out}
    rest = [track for track in free if track.name not in names]
    # With too few singers to draw by, one may be on both sides whatever is left out.
    trained = {track.singer for track in drawn.train}
    unseen = [track for track in held_out if track.singer not in trained]
    train = fixed + _without_singers_of(rest, unseen, fixed)
    return Splits(train, [*given["valid"], *drawn.valid], [*given["test"], *drawn.test])


def _without_singers_of(
    tracks: list[Track], held_out: Sequence[Track], others: list[Track]
) -> list[Track]:
    """Leave out those singers' other songs, unless training would then have no labels at all."""
    singers = {track.singer for track in held_out} - {""}
    kept = [track for track in tracks if track.singer not in singers]
    if len(kept) == len(tracks) or not any(t.has_stems or t.has_pitch for t in kept + others):
        return tracks
    left_out = [track for track in tracks if track.singer in singers]
    logger.warning(
        "Left out of training, because their singers are held out: %s",
        some_of([track.name for track in left_out]),
    )
    for path in (path for track in left_out for path in files_of(track)):
        reading_log.pass_over(path, "its singer is held out for validation or testing")
    return kept
