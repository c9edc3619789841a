"""Produced music and its ingredients: stems, whole songs, voices alone and instrumentals."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from majl_plugins.core.errors import refuse_unknown, require
from majl_plugins.core.targets import ACCOMPANIMENT, BACKING, LEAD, VOCALS
from majl_plugins.core.track import AudioSource, Part, Splits, Stem, Track
from majl_plugins.data.readers.bach10 import read_bach10
from majl_plugins.data.readers.files import (
    audio_file,
    audio_files,
    audio_under,
    subfolders,
    visible,
)
from majl_plugins.data.splits import each_track, split_as
from majl_plugins.labels.note_table import read_note_table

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

    def track(name: str, song: Path) -> Track:
        voice, band = (AudioSource(audio_file(song, stem)) for stem in (VOCALS, ACCOMPANIMENT))
        return Track(name, (), (voice,), (band,), full_stems=True)

    return _by_folder(folder, _song_folders, track)


def read_multitracks(folder: Path) -> Splits:
    """`train` and `valid` hold a folder of stems a song. One with no voice is a backing track."""

    def track(name: str, song: Path) -> Track:
        stems = {stem: AudioSource(path) for stem, path in audio_files(song).items()}
        named = tuple(Stem(stem, (source,)) for stem, source in stems.items())
        voices = tuple(stems.pop(stem) for stem in (LEAD, BACKING) if stem in stems)
        return Track(name, (), voices, tuple(stems.values()), full_stems=True, stems=named)

    return _by_folder(folder, _song_folders, track)


def read_multitrack_solos(folder: Path) -> Splits:
    """The multitracks' wind and string leads alone, as backing tracks."""

    def solos(song: Track) -> list[Track]:
        return [Track(song.name, accompaniment=s.audio) for s in song.stems if s.name == "solo"]

    return each_track(read_multitracks(folder), solos)


def read_songs(folder: Path) -> Splits:
    """`train`, `valid` and `test` hold released songs, with no stems or labels."""

    def track(name: str, path: Path) -> Track:
        return Track(name, (AudioSource(path),), song=path.stem)

    return _by_folder(folder, audio_files, track)


def read_song_notes(folder: Path, songs: str = "../Songs") -> Splits:
    """Karaoke notes, in tables named after the recordings in `songs`, whose splits they take."""
    tables = {path.stem: path for path in visible(folder) if path.suffix.lower() in _TABLES}
    recordings = read_songs(Path(os.path.normpath(folder.absolute() / Path(songs).expanduser())))

    def with_notes(song: Track) -> list[Track]:
        if song.song not in tables:
            return []
        part = Part("voice", partial(read_note_table, tables[song.song]), rough=True)
        return [replace(song, parts=(part,))]

    return each_track(recordings, with_notes)


def read_voices(folder: Path) -> Splits:
    """Unaccompanied singing at any depth, all for training. Each top folder is a singer."""
    names = {path: path.relative_to(folder).with_suffix("") for path in audio_under(folder)}
    tracks = [
        Track(name.as_posix(), target=(AudioSource(path),), singer=name.parts[0])
        for path, name in names.items()
    ]
    return Splits(tracks)


def read_bach10_solos(folder: Path) -> Splits:
    """Each of Bach10's instruments alone, as a backing track, in that dataset's splits."""

    def solos(piece: Track) -> list[Track]:
        return [Track(f"{piece.name}-{s.name}", accompaniment=s.audio) for s in piece.stems]

    return each_track(read_bach10(folder), solos)


def _song_folders(place: Path) -> dict[str, Path]:
    return {song.name: song for song in subfolders(place)}


def _by_folder(
    folder: Path, songs_in: Callable[[Path], dict[str, Path]], track: Callable[[str, Path], Track]
) -> Splits:
    def tracks(split: str) -> list[Track]:
        songs = songs_in(folder / split) if (folder / split).is_dir() else {}
        return [track(f"{split}/{name}", path) for name, path in songs.items()]

    splits = Splits(tracks("train"), tracks("valid"), tracks("test"))
    require(splits.tracks, f"{folder}: holds no songs in train/, valid/ or test/.")
    return splits


def read_debian_music(folder: Path, packages: list[str] | None = None) -> Splits:
    """The music of `packages`, or of all. Of every twelve pieces, one validates and one tests."""
    tracks, homes = [], []
    refuse_unknown("music package", packages or (), PACKAGES)
    for package in packages or PACKAGES:
        paths = sorted(folder.glob(PACKAGES[package]))
        require(paths, f"{folder}: lacks {PACKAGES[package]}. Run: apt-get install {package}")
        for index, path in enumerate(paths):
            # Frets on Fire keeps the guitar in a file of its own.
            parts = [path, path.with_name("guitar.ogg")] if path.name == "song.ogg" else [path]
            name = f"{package}/{path.parent.name}/{path.stem}"
            tracks.append(Track(name, accompaniment=tuple(map(AudioSource, parts))))
            homes.append(_HELD_OUT.get(index % _CYCLE))
    return split_as(tracks, homes)


def read_debian_songs(folder: Path, songs: int = 8) -> Splits:
    """The first `songs` of Obsidian Shell's sung metal songs, with no stems, all for training."""
    paths = sorted(folder.glob(_SUNG))[:songs]
    require(paths, f"{folder}: lacks {_SUNG}. Run: apt-get install marsshooter-data")
    return Splits([Track(path.stem, (AudioSource(path),)) for path in paths])
