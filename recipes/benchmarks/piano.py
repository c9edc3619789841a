"""Score a note model by the `notes.mid` that `majl transcribe` writes, or choose its thresholds.

python recipes/benchmarks/piano.py [--split test]
python recipes/benchmarks/piano.py --model results/piano/run --tune piano.safetensors
"""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from common import print_means

from majl_plugins import (
    Note,
    Options,
    Track,
    Transcriber,
    load_model,
    note_scores,
    save_model,
    separate_files,
)
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.data.datasets import find_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.data.readers.bach10 import read_bach10
from majl_plugins.data.readers.piano import read_maps, read_maps_pianos, with_velocities
from majl_plugins.data.synthesis.maps_replayed import read_maps_replayed
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.nn.model import NetworkSpec
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.notes.task import PerformanceTask

RATE, _BACH10_VALID = 16000, 5
# Each threshold, the score that chooses it, and its candidates.
_CHOICES = (
    ("onset_threshold", "onset_f1", (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)),
    ("frame_threshold", "frame_f1", (0.2, 0.3, 0.4, 0.5)),
)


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


def measure(model: Transcriber, track: Track) -> dict[str, float]:
    """One recording's scores."""
    truth = load_score(track, RATE, ())
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(song := Path(scratch, "song.wav"), truth.mixture, RATE, "FLOAT")
        (outcome,) = separate_files(song, scratch, model, Options(notes_only=True))
        if outcome.error:
            raise outcome.error
        found = read_midi_notes(outcome.folder / "notes.mid")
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


def best_thresholds(model: Transcriber) -> dict[str, float]:
    """One threshold after the other, by the mean over all validation clips."""
    clips = [load_score(t, RATE, ()) for tracks in recordings("valid").values() for t in tracks]
    heard = [(truth, run_model(model, truth.mixture)) for truth in clips]
    task, chosen = PerformanceTask(model), dict[str, float]()
    for name, score, candidates in _CHOICES:
        means = {}
        for value in candidates:
            model.rules = replace(model.rules, **chosen, **{name: value})  # type: ignore[arg-type]
            means[value] = float(np.mean([task.measures(*clip)[score] for clip in heard]))
            print(f"{name} {value}: {score} {means[value]:.2f}")
        chosen[name] = max(means, key=means.__getitem__)
    return chosen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="piano")
    parser.add_argument("--split", choices=("valid", "test"), default="valid")
    parser.add_argument("--tune", metavar="FILE", help="write a copy with the best thresholds")
    arguments = parser.parse_args()
    loaded = load_model(arguments.model)
    assert isinstance(loaded, Transcriber) and isinstance(loaded.spec, NetworkSpec)
    if arguments.tune:
        settings = loaded.spec.network_args | best_thresholds(loaded)
        loaded.spec = replace(loaded.spec, network_args=settings)
        save_model(loaded, arguments.tune)
    else:
        for title, tracks in recordings(arguments.split).items():
            print_means(title, [measure(loaded, track) for track in tracks])
