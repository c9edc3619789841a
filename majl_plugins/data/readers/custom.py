"""A user's own songs, from a folder or a CSV manifest, with any mix of labels."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.readers.custom_songs import SPLITS, Song
from majl_plugins.data.readers.files import audio_files, subfolders, visible
from majl_plugins.data.readers.manifest import read_manifest
from majl_plugins.data.splits import split_at_random

_LABEL_SUFFIXES = (".csv", ".tsv", ".txt")


def read_custom(
    folder: Path, target: str = "vocals", valid_share: float = 0.1, test_share: float = 0.1
) -> Splits:
    """`folder` may be the manifest itself. `target` names the stem's file or column.

    A split that the user has not given is drawn, by singer, from the best-labelled songs.
    """
    manifest = folder if folder.is_file() else folder / "manifest.csv"
    songs = read_manifest(manifest, target) if manifest.is_file() else _scan(folder, target)
    if not songs:
        raise MajlError(f"{folder}: holds no songs.")
    names = Counter(song.name for song in songs)
    given: dict[str, list[Track]] = {"train": [], "valid": [], "test": [], "": []}
    for song in songs:
        track = song.track()
        if names[song.name] > 1:
            track = replace(track, name=f"{song.split}/{song.name}", song=song.song)
        given[song.split].append(track)

    free = given[""] + ([] if given["valid"] or given[""] else given["train"])
    labelled = [track for track in free if track.has_stems or track.has_pitch]
    pool = [track for track in labelled if track.fully_labelled] or labelled
    drawn = split_at_random(
        pool,
        0 if given["valid"] else valid_share,
        0 if given["test"] or not given[""] else test_share,
        by_singer=len({track.singer or track.name for track in pool}) >= 3,
    )
    held_out = {track.name for track in (*drawn.valid, *drawn.test)}
    train = [track for track in given["train"] + given[""] if track.name not in held_out]
    return Splits(train, [*given["valid"], *drawn.valid], [*given["test"], *drawn.test])


def _scan(folder: Path, target: str, split: str = "") -> list[Song]:
    """Loose audio files, with labels of the same name, and one folder a song."""
    present = _by_name(folder)
    songs = [
        Song(name, split, mixture=[audio], pitch=_labels(present, [name]))
        for name, audio in audio_files(folder).items()
    ]
    for home in subfolders(folder):
        if not split and home.name.lower() in SPLITS:
            songs += _scan(home, target, SPLITS[home.name.lower()])
        elif stems := {name.lower(): path for name, path in audio_files(home).items()}:
            songs.append(_song_in(home, stems, target.lower(), split))
    return songs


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
    song.pitch = _labels(_by_name(home), ["pitch", "f0"])
    return song


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in visible(folder)}


def _labels(present: dict[str, Path], names: list[str]) -> Path | None:
    wanted = [f"{name}{suffix}".lower() for name in names for suffix in _LABEL_SUFFIXES]
    return next((present[name] for name in wanted if name in present), None)
