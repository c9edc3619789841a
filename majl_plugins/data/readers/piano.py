"""MAPS and MAESTRO: piano recordings with their notes."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import explained, require
from majl_plugins.core.notes import Note
from majl_plugins.core.track import AudioSource, Part, Splits, Track
from majl_plugins.data.inventory import leave_out
from majl_plugins.data.readers.files import audio_file, audio_under, label_file, visible
from majl_plugins.data.splits import apart_from, split_as, split_at_random
from majl_plugins.labels.columns import words_of
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.labels.note_table import read_note_table
from majl_plugins.labels.number_table import parse_table
from majl_plugins.storage.tables import read_rows
from majl_plugins.storage.text import read_text

_PIECE = re.compile(r"MAPS_MUS-(.+)_([^_]+)")
_REAL_PIANO = "ENSTDk"
_MAESTRO_SPLITS = {"train": "train", "validation": "valid", "test": "test"}

VALID_PIANO = "StbgTGd2"


def read_maps(folder: Path, valid_share: float = 0.1) -> Splits:
    """The real piano is the test set. Other pianos' versions of its pieces are left out.

    Pieces are found at any depth. Their notes come from `.mid`, `.tsv` or `.txt`, in that order.
    """
    real, synthesised = list[Track](), list[Track]()
    for audio in audio_under(folder):
        if match := _PIECE.fullmatch(audio.stem):
            labels = label_file(audio, *map(audio.with_suffix, (".mid", ".tsv", ".txt")))
            is_test = match[2].startswith(_REAL_PIANO)
            (real if is_test else synthesised).append(_track(audio.stem, audio, labels, match[1]))
    require(real or synthesised, f"{folder}: holds no MAPS pieces, named MAPS_MUS-<piece>_<piano>.")
    unseen = apart_from(synthesised, real, "the piece is in the test set")
    return replace(split_at_random(unseen, valid_share, 0, by_singer=True), test=real)


def read_maestro(folder: Path) -> Splits:
    """The official split of any version, from its CSV index or else its JSON one."""
    indexes = [p for p in visible(folder) if re.fullmatch(r"(?i)maestro.*\.(csv|json)", p.name)]
    require(indexes, f"{folder}: holds no maestro-v<version>.csv or .json.")
    index, tracks, homes = min(indexes, key=lambda path: path.suffix.lower()), [], []
    needs = "needs audio_filename, midi_filename, and a split of train, validation or test"
    for number, record in enumerate(_records(index), 1):
        with explained(f"{index}, record {number}: {needs}", LookupError, TypeError):
            audio, midi = folder / record["audio_filename"], folder / record["midi_filename"]
            homes.append(_MAESTRO_SPLITS[record["split"]])
        audio = audio if audio.is_file() else audio_file(audio.parent, audio.stem)
        name = record["audio_filename"].rpartition(".")[0]
        tracks.append(_track(name, audio, label_file(audio, midi)))
    return split_as(tracks, homes)


def _records(index: Path) -> list[dict[str, Any]]:
    if index.suffix.lower() == ".csv":
        header, *rows = [row.fields for row in read_rows(index, numeric=False)] or [[]]
        names = ["_".join(words_of(name)) for name in header]
        return [dict(zip(names, row, strict=False)) for row in rows]
    with explained(f"{index}: not a MAESTRO index", Exception):
        content = json.loads(read_text(index))
        if isinstance(content, dict):
            # Version 3 lists each column by row number.
            content = [{key: content[key][row] for key in content} for row in content["split"]]
        return list(content)


def _track(name: str, audio: Path, labels: Path, piece: str = "") -> Track:
    reader = read_note_table if labels.suffix in (".tsv", ".txt") else read_midi_notes
    part = Part("piano", partial(reader, labels))
    return Track(name, (AudioSource(audio),), singer=piece, parts=(part,))


def read_maps_pianos(folder: Path, valid_piano: str = VALID_PIANO) -> Splits:
    """One piano validates, and no other trains on its pieces. The real piano is left out."""
    maps = read_maps(folder)
    leave_out(maps.test, "the real piano is the test set of `maps`")
    tracks = sorted(map(with_velocities, [*maps.train, *maps.valid]), key=lambda track: track.name)
    valid = [track for track in tracks if track.name.endswith(f"_{valid_piano}")]
    require(valid, f"{folder}: holds no piece on the piano {valid_piano} (valid_piano).")
    return Splits(apart_from(tracks, valid, f"the piece validates on {valid_piano}"), valid)


def with_velocities(track: Track) -> Track:
    """A MAPS track whose notes take their velocities from its `.tsv` file, if that has any."""
    audio, (part,) = track.mixture[0].path, track.parts
    if audio.with_suffix(".mid").is_file() or not audio.with_suffix(".tsv").is_file():
        return track
    notes = partial(_read, audio.with_suffix(".tsv"), part.notes)
    return replace(track, parts=(replace(part, notes=notes),))


def _read(path: Path, read_notes: Callable[[], Sequence[Note]]) -> Sequence[Note]:
    """The columns are onset, offset, key and velocity."""
    notes, table = read_notes(), parse_table(path, read_text(path, strict=False))
    if table is None or len(table.values) < 4:
        return notes
    table.refuse(~((table.values[3] >= 0) & (table.values[3] <= 127)), "expected a MIDI velocity")
    stated = {(onset, key): round(force) for onset, _, key, force in table.values[:4].T.tolist()}
    return [n._replace(velocity=stated.get((n.onset, n.pitch), n.velocity)) for n in notes]
