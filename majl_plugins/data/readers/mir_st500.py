"""MIR-ST500 (Wang and Jang 2021): pop songs with sung notes and no stems."""

import json
import logging
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import explained, require
from majl_plugins.core.notes import Note, notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.readers.files import audio_files
from majl_plugins.data.splits import split_as
from majl_plugins.storage import reading_log
from majl_plugins.storage.text import read_text

logger = logging.getLogger(__name__)

_LABELS = "MIR-ST500_corrected.json"
_LAST_TRAINING_SONG = 400
_VALIDATION_EVERY = 20
_LATEST_SECONDS = 24 * 3600


def read_mir_st500(folder: Path) -> Splits:
    """Songs 401 to 500 are the test set; every twentieth of the others validates."""
    path = next(folder.glob(f"*/{_LABELS}"), folder / _LABELS)
    with explained(f"{path}: not a JSON map from song numbers to notes", Exception):
        songs = {int(number): notes for number, notes in json.loads(read_text(path)).items()}
    tracks, homes = [], []
    for number, notes in sorted(songs.items()):
        split = "test" if number > _LAST_TRAINING_SONG else "train"
        home = folder / split / str(number)
        reading_log.pass_over(home, "a file beside a mixture is a separator's output, and no stem")
        if audio := home.is_dir() and audio_files(home).get("Mixture"):
            pitch = partial(_curve, path, number, notes)
            tracks.append(Track(str(number), (AudioSource(audio),), pitch=pitch))
            homes.append("valid" if split == "train" and number % _VALIDATION_EVERY == 0 else split)
    require(tracks, f"{folder}: no audio at train/<number>/Mixture.mp3 or under test/.")
    if missing := len(songs) - len(tracks):
        logger.warning("%s: %d of %d songs have no audio.", folder, missing, len(songs))
    return split_as(tracks, homes)


def _curve(path: Path, number: int, rows: Any) -> PitchCurve:
    with explained(f"{path}, song {number}: expected [onset, offset, pitch]", Exception):
        notes = [Note(onset, offset, pitch) for onset, offset, pitch in rows]
        for note in notes:
            if not (0 <= note.onset <= note.offset < _LATEST_SECONDS and 0 < note.pitch < 128):
                raise ValueError(f"found {list(note[:3])}")
    return notes_to_curve(notes)
