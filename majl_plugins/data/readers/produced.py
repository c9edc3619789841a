"""Produced music and its ingredients: stems, whole songs, voices alone and instrumentals."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.core.track import AudioSource, Part, Splits, Stem, Track
from majl_plugins.data.readers.bach10 import read_bach10
from majl_plugins.data.readers.files import (
    audio_file,
    audio_files,
    audio_under,
    subfolders,
    visible,
)
from majl_plugins.labels.note_table import read_note_table

_SPLITS = ("train", "valid", "test")
_TABLES = (".txt", ".tsv", ".csv")

# Where each package puts its music, under /usr/share.
PACKAGES = {
    "fretsonfire-songs-muldjord": "games/fretsonfire/data/songs/muldjord/*/song.ogg",
    "fretsonfire-songs-sectoid": "games/fretsonfire/data/songs/sectoid/*/song.ogg",
    "warzone2100-music": "games/warzone2100/music/albums/*/*.opus",
    "drascula-music": "scummvm/drascula/audio/*.ogg",
    "hyperrogue-music": "hyperrogue/music/*.ogg",
    "xmoto-data": "games/xmoto/Textures/Musics/*.ogg",
}
_SUNG = "games/marsshooter/audio/music/0[1-8]*.ogg"
_HELD_OUT = {2: "valid", 6: "test"}
_CYCLE = 12


def read_studio(folder: Path) -> Splits:
    """`train`, `valid` and `test` hold a folder a song, with `vocals` and `accompaniment`."""
    splits = [
        [
            Track(
                f"{song.parent.name}/{song.name}",
                target=(AudioSource(audio_file(song, "vocals")),),
                accompaniment=(AudioSource(audio_file(song, "accompaniment")),),
                full_stems=True,
            )
            for song in songs
        ]
        for songs in _song_folders(folder)
    ]
    return _found(folder, "song folders in train/, valid/ or test/", *splits)


def read_multitracks(folder: Path) -> Splits:
    """`train` and `valid` hold a folder of stems a song. One with no voice is a backing track."""

    def track(song: Path) -> Track:
        stems = {name: AudioSource(path) for name, path in audio_files(song).items()}
        named = tuple(Stem(name, (source,)) for name, source in stems.items())
        voices = tuple(stems.pop(name) for name in (LEAD, BACKING) if name in stems)
        name = f"{song.parent.name}/{song.name}"
        return Track(name, (), voices, tuple(stems.values()), full_stems=True, stems=named)

    splits = [[track(song) for song in songs] for songs in _song_folders(folder)]
    return _found(folder, "song folders in train/, valid/ or test/", *splits)


def read_multitrack_solos(folder: Path) -> Splits:
    """The multitracks' wind and string leads alone, as backing tracks."""
    splits = [
        [
            Track(f"{song.parent.name}/{song.name}", accompaniment=(AudioSource(solo),))
            for song in songs
            if (solo := audio_files(song).get("solo"))
        ]
        for songs in _song_folders(folder)
    ]
    return _found(folder, "stems named solo", *splits)


def read_songs(folder: Path) -> Splits:
    """`train`, `valid` and `test` hold released songs, with no stems or labels."""
    splits = [
        [
            Track(f"{place.name}/{name}", (AudioSource(path),), song=name)
            for name, path in (audio_files(place) if place.is_dir() else {}).items()
        ]
        for place in (folder / split for split in _SPLITS)
    ]
    return _found(folder, "audio in train/, valid/ or test/", *splits)


def read_song_notes(folder: Path, songs: str = "../Songs") -> Splits:
    """Karaoke notes, in tables named after the recordings in `songs`, whose splits they take."""
    tables = {path.stem: path for path in visible(folder) if path.suffix.lower() in _TABLES}
    recordings = read_songs(Path(os.path.normpath(folder.absolute() / Path(songs).expanduser())))
    splits = [
        [
            replace(song, parts=(Part("voice", partial(read_note_table, table), rough=True),))
            for song in getattr(recordings, split)
            if (table := tables.get(song.song))
        ]
        for split in _SPLITS
    ]
    return _found(folder, f"tables of notes that are named after a song in {songs}", *splits)


def read_voices(folder: Path) -> Splits:
    """Unaccompanied singing at any depth, all for training. Each top folder is a singer."""
    names = {path: path.relative_to(folder).with_suffix("") for path in audio_under(folder)}
    tracks = [
        Track(name.as_posix(), target=(AudioSource(path),), singer=name.parts[0])
        for path, name in names.items()
    ]
    return _found(folder, "audio", tracks)


def read_bach10_solos(folder: Path) -> Splits:
    """Each of Bach10's instruments alone, as a backing track, in that dataset's splits."""
    pieces = read_bach10(folder)
    splits = [
        [
            Track(f"{piece.name}-{part.instrument}", accompaniment=part.audio)
            for piece in getattr(pieces, split)
            for part in piece.parts
            if part.audio
        ]
        for split in _SPLITS
    ]
    return _found(folder, "stems", *splits)


def _song_folders(folder: Path) -> list[list[Path]]:
    places = [folder / split for split in _SPLITS]
    return [subfolders(place) if place.is_dir() else [] for place in places]


def _found(folder: Path, what: str, *splits: list[Track]) -> Splits:
    if not any(splits):
        raise MajlError(f"{folder}: holds no {what}.")
    return Splits(*splits)  # type: ignore[arg-type]


def read_debian_music(folder: Path, packages: list[str] | None = None) -> Splits:
    """The music of `packages`, or of all. Of every twelve pieces, one validates and one tests."""
    splits: dict[str, list[Track]] = {"train": [], "valid": [], "test": []}
    unknown = set(packages or ()) - PACKAGES.keys()
    if unknown:
        raise MajlError(
            f"Unknown music package '{min(unknown)}'. Choose from: {', '.join(PACKAGES)}."
        )
    for package in packages or PACKAGES:
        paths = sorted(folder.glob(PACKAGES[package]))
        if not paths:
            raise MajlError(f"{folder}: lacks {PACKAGES[package]}. Run: apt-get install {package}")
        for index, path in enumerate(paths):
            # Frets on Fire keeps the guitar in a file of its own.
            parts = [path, path.with_name("guitar.ogg")] if path.name == "song.ogg" else [path]
            name = f"{package}/{path.parent.name}/{path.stem}"
            track = Track(name, accompaniment=tuple(map(AudioSource, parts)))
            splits[_HELD_OUT.get(index % _CYCLE, "train")].append(track)
    return Splits(splits["train"], splits["valid"], splits["test"])


def read_debian_songs(folder: Path, songs: int = 8) -> Splits:
    """The first `songs` of Obsidian Shell's sung metal songs, with no stems, all for training."""
    paths = sorted(folder.glob(_SUNG))[:songs]
    if not paths:
        raise MajlError(f"{folder}: lacks {_SUNG}. Run: apt-get install marsshooter-data")
    return Splits([Track(path.stem, (AudioSource(path),)) for path in paths])
