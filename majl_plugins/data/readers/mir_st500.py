"""MIR-ST500 (Wang and Jang 2021): pop songs with sung notes and no stems."""

import json
import logging
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note, notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import AudioSource, Splits, Track
from majl_plugins.data.readers.files import audio_files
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
    try:
        songs = {int(number): notes for number, notes in json.loads(read_text(path)).items()}
    except (ValueError, AttributeError, RecursionError) as error:
        raise MajlError(f"{path}: not a JSON map from song numbers to notes ({error}).") from error
    splits: dict[str, list[Track]] = {"train": [], "valid": [], "test": []}
    for number, notes in sorted(songs.items()):
        split = "test" if number > _LAST_TRAINING_SONG else "train"
        home = folder / split / str(number)
        reading_log.pass_over(home, "a file beside a mixture is a separator's output, and no stem")
        if audio := home.is_dir() and audio_files(home).get("Mixture"):
            split = "valid" if split == "train" and number % _VALIDATION_EVERY == 0 else split
            pitch = partial(_curve, path, number, notes)
            splits[split].append(Track(str(number), (AudioSource(audio),), pitch=pitch))
    found = sum(map(len, splits.values()))
    if not found:
        raise MajlError(f"{folder}: no audio at train/<number>/Mixture.mp3 or under test/.")
    if found < len(songs):
        logger.warning("%s: %d of %d songs have no audio.", folder, len(songs) - found, len(songs))
    return Splits(splits["train"], splits["valid"], splits["test"])


def _curve(path: Path, number: int, rows: Any) -> PitchCurve:
    notes = []
    for row in rows if isinstance(rows, list) else [rows]:
        is_triple = (
            isinstance(row, list) and [type(item) in (int, float) for item in row] == [True] * 3
        )
        if not (is_triple and 0 <= row[0] <= row[1] < _LATEST_SECONDS and 0 < row[2] < 128):
            raise MajlError(
                f"{path}, song {number}: expected [onset, offset, pitch], found {row!s:.60}."
            )
        notes.append(Note(*row))
    return notes_to_curve(notes)
