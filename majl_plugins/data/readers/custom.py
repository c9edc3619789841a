"""A user's own songs, from a folder or a CSV manifest, with any mix of labels."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import ACCOMPANIMENT, Target
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.inventory import files_of, some_of
from majl_plugins.data.readers.custom_songs import (
    LABEL_SUFFIXES,
    SPLITS,
    Song,
    are_equally_long,
    sum_of_the_others,
)
from majl_plugins.data.readers.files import audio_files, is_loop, subfolders, visible
from majl_plugins.data.readers.manifest import read_manifest
from majl_plugins.data.splits import split_at_random
from majl_plugins.data.targets import stems_of
from majl_plugins.labels.pitch_table import holds_labels, read_pitch_table
from majl_plugins.storage import reading_log

logger = logging.getLogger(__name__)

_MAX_DEPTH = 8
_MIXTURES = ("mixture", "mix")
# What CREPE, Sonic Annotator and people add to a recording's name for its labels.
_ENDING = re.compile(r"[._ -](f0|pitch|melody|ref|vamp_.*(pitchtrack|melody|f0))$")


# The released name of one unnamed target's file, or named targets.
Wanted = str | Sequence[Target]


def find_songs(folder: Path, target: Wanted, split: str = "") -> list[Song]:
    """A folder without audio groups the songs under it, and is taken for their singer."""
    labels, files = _label_files(folder), audio_files(folder)
    if not isinstance(target, str) and len(files) > 1 and _are_stems(files, target):
        songs = [_named_song(folder, files, target, split)]
    else:
        songs = [
            Song(name, split, mixture=[audio], pitch=_choose(labels, [name.lower()]))
            for name, audio in files.items()
        ]
    for home in subfolders(folder):
        if not split and home.name.lower() in SPLITS:
            songs += find_songs(home, target, SPLITS[home.name.lower()])
        else:
            songs += _songs_under(home, (), target, split)
    return songs


def _songs_under(home: Path, groups: tuple[str, ...], target: Wanted, split: str) -> list[Song]:
    stems = audio_files(home)
    if not stems:
        if len(groups) >= _MAX_DEPTH or is_loop(home):
            return []
        is_split = not split and home.name.lower() in SPLITS
        split = SPLITS[home.name.lower()] if is_split else split
        below = groups if is_split else (*groups, home.name)
        return [s for inner in subfolders(home) for s in _songs_under(inner, below, target, split)]
    if groups and any(home.glob("*f0.csv")) and (home / "notes.mid").is_file():
        reading_log.pass_over(home, "the output of `majl separate`, which is no ground truth")
        return []
    try:
        if isinstance(target, str):
            song = _song_in(home, {k.lower(): v for k, v in stems.items()}, target.lower(), split)
        else:
            song = _named_song(home, stems, target, split)
    except MajlError:
        if not groups or not isinstance(target, str):
            raise
        reading_log.pass_over(home, f"its folder has no mixture or '{target}' stem")
        return []
    song.name, song.singer = "/".join((*groups, home.name)), "".join(groups[-1:])
    return [song]


def _song_in(home: Path, stems: dict[str, Path], target: str, split: str) -> Song:
    def take(*names: str) -> list[Path]:
        return [stems.pop(name) for name in names if name in stems][:1]

    song = Song(home.name, split, take(*_MIXTURES), take(target, "target"), take("accompaniment"))
    if song.target and not song.accompaniment:
        whole = None if song.mixture else sum_of_the_others([*song.target, *stems.values()])
        song.mixture = [whole] if whole and whole not in song.target else song.mixture
        song.accompaniment = [path for path in stems.values() if path not in song.mixture]
    elif stems and not song.target:
        raise MajlError(
            f"{home}: holds {next(iter(stems.values())).name} but no '{target}' stem. "
            f"Name the files mixture, {target} and accompaniment, or set the key `targets`."
        )
    names = ["pitch", "f0", target, "target", "melody", home.name.lower(), "mixture", "mix"]
    song.pitch = _choose(_label_files(home), names)
    return song


def _are_stems(files: dict[str, Path], targets: Sequence[Target]) -> bool:
    """Whether a folder's own files are one song's exports: some are targets, and some are not."""
    owners = {tuple(t.matches(name, path.name) for t in targets) for name, path in files.items()}
    return len(owners) > 1 and are_equally_long(list(files.values()))


def _named_song(home: Path, files: dict[str, Path], targets: Sequence[Target], split: str) -> Song:
    """Every file is a stem under its own name, but for the mixture."""
    whole = next((path for name, path in files.items() if name.lower() in _MIXTURES), None)
    whole = whole or sum_of_the_others(list(files.values()))
    if len(files) == 1 and not any(t.matches(n, p.name) for t in targets for n, p in files.items()):
        whole = next((path for name, path in files.items() if name.lower() != ACCOMPANIMENT), None)
    labels, pitched = _label_files(home), [target for target in targets if target.pitch_range]
    stems = [Stem(name, (AudioSource(path),)) for name, path in files.items() if path != whole]
    is_complete = any(all(not stems_of(target, [stem]) for target in targets) for stem in stems)
    for target in targets:
        names = [stem.name.lower() for stem in stems_of(target, stems)] + [target.name.lower()]
        if [target] == pitched:
            names += ["pitch", "f0", "melody", home.name.lower(), *_MIXTURES]
        if path := _choose(labels, names):
            stems.append(Stem(target.name, (), partial(read_pitch_table, path)))
    if whole and is_complete and any(stems_of(t, [s for s in stems if s.audio]) for t in targets):
        reading_log.pass_over(whole, "it is the mixture, and the sum of the stems is used for that")
        whole = None
    return Song(home.absolute().name, split, [whole] if whole else [], stems=stems)


def _named_rows(manifest: Path, targets: Sequence[Target]) -> list[Song]:
    """Each target has a column of its name, and may have one such as `bass_pitch`."""
    songs = []
    for rows in zip(*(read_manifest(manifest, target.name) for target in targets), strict=True):
        labels = [
            row.pitch for row, t in zip(rows, targets, strict=True) if row.pitch and t.pitch_range
        ]
        if len(set(labels)) < len(labels):
            raise MajlError(
                f"{manifest}: say whose pitch {labels[0].name} is, in a column such as "
                f"{targets[0].name}_pitch."
            )
        own = {path for row in rows for path in row.target}
        rest = dict.fromkeys(path for row in rows for path in row.accompaniment if path not in own)
        stems = [
            Stem(
                target.name,
                tuple(map(AudioSource, row.target)),
                row.pitch and partial(read_pitch_table, row.pitch),
            )
            for row, target in zip(rows, targets, strict=True)
        ]
        stems.append(Stem(ACCOMPANIMENT, tuple(map(AudioSource, rest))))
        songs.append(replace(rows[0], stems=stems))
    return songs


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
    folder: Path,
    target: str = "vocals",
    valid_share: float = 0.1,
    test_share: float = 0.1,
    targets: Sequence[Target] = (),
) -> Splits:
    """`folder` may be the manifest itself. `target` names the stem's file or column.

    With `targets`, each file of a song is a named stem.

    A split that the user has not given is drawn, by singer, from the best-labelled songs.
    """
    manifest = folder if folder.is_file() else folder / "manifest.csv"
    if not manifest.is_file():
        songs = find_songs(folder, targets or target)
    elif len(targets) > 1:
        songs = _named_rows(manifest, targets)
    else:
        songs = read_manifest(manifest, targets[0].name if targets else target)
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


def _has_labels(track: Track) -> bool:
    return track.has_stems or track.has_pitch or bool(track.stems)


def _split(given: dict[str, list[Track]], valid_share: float, test_share: float) -> Splits:
    """Songs that the user put in `train` leave it only when validation is drawn from them."""
    unplaced = _without_singers_of(given[""], given["valid"] + given["test"], given["train"])
    draws_from_train = not given["valid"] and not given[""]
    free, fixed = (given["train"], []) if draws_from_train else (unplaced, given["train"])
    labelled = [track for track in free if _has_labels(track)]
    pool = [t for t in labelled if t.fully_labelled or any(s.pitch for s in t.stems)] or labelled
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
    if len(kept) == len(tracks) or not any(map(_has_labels, kept + others)):
        return tracks
    left_out = [track for track in tracks if track.singer in singers]
    logger.warning(
        "Left out of training, because their singers are held out: %s",
        some_of([track.name for track in left_out]),
    )
    for path in (path for track in left_out for path in files_of(track)):
        reading_log.pass_over(path, "its singer is held out for validation or testing")
    return kept
