"""Score a note model from the `notes.mid` files that `majl transcribe` writes.

python recipes/benchmarks/piano.py                  # the validation sets
python recipes/benchmarks/piano.py --as-mp3 432     # the same, as quiet, flat stereo MP3s
python recipes/benchmarks/piano.py --split test
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr

from majl_plugins import Note, Options, Track, load_model, separate_files
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.data.datasets import find_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.data.readers.bach10 import read_bach10
from majl_plugins.data.readers.piano import read_maps, read_maps_pianos, with_velocities
from majl_plugins.data.synthesis.maps_replayed import read_maps_replayed
from majl_plugins.evaluation.metrics import note_scores
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.nn.model import Model

RATE, _MP3_RATE, _MP3_GAINS = 16000, 44100, (0.03, 0.02)
_BACH10_VALID = 5


def recordings(split: str) -> dict[str, Sequence[Track]]:
    """The sets of `valid` or `test`, by name. None of them trains the model."""
    maps, chorales = find_dataset("maps", None), read_bach10(find_dataset("bach10", None))
    bach10 = [*chorales.train, *chorales.valid, *chorales.test]
    if split == "test":
        real = [with_velocities(track) for track in read_maps(maps).test]
        return {"MAPS, the real piano": real, "Bach10, 6 to 10": bach10[_BACH10_VALID:]}
    piano, rendered = read_maps_pianos(maps).valid, read_maps_replayed(maps).valid
    return {
        "The held-out piano": piano,
        "The held-out piano, in rooms": rendered[: len(piano)],
        "The held-out sound font, in rooms": rendered[len(piano) :],
        "Bach10, 1 to 5": bach10[:_BACH10_VALID],
    }


def measure(model: Model, track: Track, mp3_tuning: float | None) -> dict[str, float]:
    """One recording's scores. A `mp3_tuning` other than 440 changes its speed, as a tape would."""
    truth, speed = load_score(track, RATE, ()), (mp3_tuning or 440) / 440
    with tempfile.TemporaryDirectory() as scratch:
        song = Path(scratch, "song.mp3" if mp3_tuning else "song.wav")
        if mp3_tuning:
            audio = soxr.resample(truth.mixture, RATE * speed, _MP3_RATE)
            soundfile.write(song, np.outer(audio / np.abs(audio).max(), _MP3_GAINS), _MP3_RATE)
        else:
            soundfile.write(song, truth.mixture, RATE, "FLOAT")
        (outcome,) = separate_files(song, scratch, model, Options(notes_only=True))
        if outcome.error:
            raise outcome.error
        notes = read_midi_notes(outcome.folder / "notes.mid")
    found = [note._replace(onset=note.onset * speed, offset=note.offset * speed) for note in notes]
    times = np.arange(0, len(truth.mixture) / RATE, 0.032)
    return note_scores(truth.notes[0], found, times) | _of_matches(truth.notes[0], found)


def _of_matches(truth: Sequence[Note], found: Sequence[Note]) -> dict[str, float]:
    """Precision and recall of onsets, and how the matched notes' velocities correlate."""
    from mir_eval.transcription import match_notes

    wanted, heard = (np.array(notes).reshape(-1, 4) for notes in (truth, found))
    sides = [part for table in (wanted, heard) for part in (table[:, :2], midi_to_hz(table[:, 2]))]
    rows, columns = np.array(match_notes(*sides, offset_ratio=None), int).reshape(-1, 2).T
    scores = {"precision": len(rows) / max(len(heard), 1), "recall": len(rows) / len(wanted)}
    if len(set(wanted[rows, 3])) > 1 and len(set(heard[columns, 3])) > 1:
        scores["velocity_correlation"] = np.corrcoef(wanted[rows, 3], heard[columns, 3])[0, 1]
    return {name: 100 * value for name, value in scores.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="piano")
    parser.add_argument("--split", choices=("valid", "test"), default="valid")
    parser.add_argument("--as-mp3", type=float, metavar="HZ", help="with A at this frequency")
    arguments = parser.parse_args()
    loaded = load_model(arguments.model)
    for title, tracks in recordings(arguments.split).items():
        clips = [measure(loaded, track, arguments.as_mp3) for track in tracks]
        names = [name for name in clips[0] if name != "vfa" and all(name in c for c in clips)]
        means = (f"{name} {np.mean([clip[name] for clip in clips]):.1f}" for name in names)
        print(f"{title} ({len(clips)} clips): {', '.join(means)}")
        print("  onset_f1 of each:", *(f"{clip['onset_f1']:.1f}" for clip in clips))
