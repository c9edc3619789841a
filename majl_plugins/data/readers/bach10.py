"""Bach10: ten chorales for four instruments, with each one's notes, pitch and stem."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from majl_plugins.core.errors import explained
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.core.track import AudioSource, Part, Splits, Stem, Track
from majl_plugins.data.readers.files import audio_file, audio_files, label_file, subfolders
from majl_plugins.data.splits import split_as

# In the order of the labels' rows, each with its spelling in the file names.
INSTRUMENTS = {
    "violin": "violin",
    "clarinet": "clarinet",
    "saxophone": "saxphone",
    "bassoon": "bassoon",
}
FIRST_FRAME, FRAME_STEP = 0.023, 0.01
HELD_OUT = {"08": "valid", "09": "test", "10": "test"}


def read_bach10(folder: Path) -> Splits:
    """Pieces 1 to 7 train, 8 validates, 9 and 10 test. Without a mixture, the stems are summed."""
    tracks = []
    for piece in (path for path in subfolders(folder) if path.name[:2].isdigit()):
        name, found = piece.name, audio_files(piece)
        labels = label_file(piece, piece / f"{name}-GTNotes.mat")
        pitches, parts, stems = piece / f"{name}-GTF0s.mat", [], []
        for row, (instrument, spelling) in enumerate(INSTRUMENTS.items()):
            audio = (AudioSource(audio_file(piece, f"{name}-{spelling}")),)
            pitch = partial(_read_pitch, pitches, row) if pitches.is_file() else None
            parts.append(Part(instrument, partial(_read_notes, labels, row), audio))
            stems.append(Stem(instrument, audio, pitch))
        mixture = (AudioSource(found[name]),) if name in found else tuple(s.audio[0] for s in stems)
        tracks.append(Track(name, mixture, parts=tuple(parts), stems=tuple(stems)))
    return split_as(tracks, (HELD_OUT.get(track.name[:2]) for track in tracks))


def _read_pitch(path: Path, row: int) -> PitchCurve:
    """Fractional MIDI numbers, and 0 in a rest."""
    with explained(f"{path}: damaged, or not Bach10's pitches", Exception):
        keys = np.asarray(loadmat(path)["GTF0s"][row], float)
    return PitchCurve(FIRST_FRAME + FRAME_STEP * np.arange(len(keys)), midi_to_hz(keys))


def _read_notes(path: Path, row: int) -> list[Note]:
    """Each note lists its frames from 1, and their pitches; a score keeps only the nearest key."""
    with explained(f"{path}: damaged, or not Bach10's notes", Exception):
        notes = [cell[0] for cell in loadmat(path)["GTNotes"][row, 0]]
        return [
            Note(
                FIRST_FRAME + FRAME_STEP * (float(frames[0]) - 1),
                FIRST_FRAME + FRAME_STEP * float(frames[-1]),
                round(float(np.median(pitches))),
            )
            for frames, pitches in notes
        ]
