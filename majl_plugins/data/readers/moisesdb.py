"""MoisesDB (Pereira et al. 2023): a folder for each song, and in it one for each stem."""

import json
from pathlib import Path

from majl_plugins.core.errors import explained, require
from majl_plugins.core.targets import BACKING, LEAD, VOCALS, Target
from majl_plugins.core.track import AudioSource, Splits, Stem, Track
from majl_plugins.data.readers.files import audio_file
from majl_plugins.data.splits import one_spelling_each, split_by_singer
from majl_plugins.data.targets import from_stems
from majl_plugins.storage.text import read_text

_DESCRIPTION = "data.json"
_VOICES = {
    "lead male singer": LEAD,
    "lead female singer": LEAD,
    "background vocals": BACKING,
    "human choir": BACKING,
}


def describe(home: Path) -> tuple[str, str, list[tuple[str, str, str]]]:
    """A song's artist, its full name, and each recording's folder, file name and kind."""
    path = home / _DESCRIPTION
    with explained(f"{path}: does not describe a song of MoisesDB", Exception):
        content = json.loads(read_text(path))
        artist = " ".join(content["artist"].split())
        recordings = [
            (str(stem["stemName"]), str(recording["id"]), str(recording["trackType"]))
            for stem in content["stems"]
            for recording in stem["tracks"]
        ]
        return artist, f"{artist} - {content['song']}", recordings


def read_moisesdb(folder: Path, valid_share: float = 0.1, test_share: float = 0.1) -> Splits:
    """Split by artist, since it has no official split. A song with no voice is a backing track."""
    found = [path for depth in ("*", "*/*", "*/*/*") for path in folder.glob(f"{depth}/data.json")]
    require(found, f"{folder}: no song at moisesdb_v0.1/<id>/{_DESCRIPTION}.")
    tracks = one_spelling_each([_track(path.parent) for path in sorted(found)])
    return split_by_singer(tracks, valid_share, test_share)


def _track(home: Path) -> Track:
    artist, song, recordings = describe(home)
    stems = tuple(
        Stem(
            _VOICES.get(kind, VOCALS) if folder == VOCALS else folder,
            (AudioSource(audio_file(home / folder, name)),),
        )
        for folder, name, kind in recordings
    )
    track = Track(home.name, singer=artist, song=song, full_stems=True, stems=stems)
    return from_stems(track, Target(VOCALS))
