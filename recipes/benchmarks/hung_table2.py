"""Table 2 of Hung et al. 2021: each instrument's notes, from the mixture and from its own stem.

python recipes/benchmarks/hung_table2.py DATASET MODEL...

recipes/papers/hung_table2.yaml trains the models.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

from majl_plugins import MajlError, Note, Track, Transcriber, load_model
from majl_plugins.cli.console import run_command
from majl_plugins.core.arrays import Floats
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.evaluation.metrics import note_scores
from majl_plugins.evaluation.tables import figure_table
from majl_plugins.nn.devices import choose_device
from majl_plugins.nn.placement import run_model
from majl_plugins.outputs.key_notes import NoteTracker


def accuracies(model: Transcriber, audio: Floats, truth: Sequence[Sequence[Note]]) -> list[float]:
    """For each instrument, mir_eval's multipitch accuracy in percent."""
    activations = run_model(model, audio).activations.nan_to_num()
    tracker = NoteTracker(model)
    tracker.add(activations.numpy())
    times = np.arange(len(activations)) * model.hop / model.sample_rate
    pairs = zip(truth, tracker.finish(), strict=True)
    # Hits over hits, misses and false alarms, which F1 determines.
    return [100 * f1 / (200 - f1) for f1 in (note_scores(*x, times)["frame_f1"] for x in pairs)]


def score_model(model: Transcriber, tracks: Sequence[Track]) -> dict[str, float]:
    """Means over the pieces in which an instrument plays."""
    found: dict[str, list[float]] = {
        f"{heard} {name}": [] for heard in ("mixture", "isolated") for name in model.instruments
    }
    for track in tracks:
        score = load_score(track, model.sample_rate, model.instruments)
        assert score.stems is not None
        in_mixture = accuracies(model, score.mixture, score.notes)
        for index, name in enumerate(model.instruments):
            if score.notes[index]:
                alone = accuracies(model, score.stems[index], score.notes)
                found[f"mixture {name}"].append(in_mixture[index])
                found[f"isolated {name}"].append(alone[index])
    return {column: float(np.mean(values)) for column, values in found.items() if values}


def table2(dataset: str, models: list[str], device: str | None) -> int:
    """Print a row for each model."""
    rows = {}
    for name in models:
        model = load_model(name).to(choose_device(device))
        if not isinstance(model, Transcriber):
            raise MajlError(f"{name}: this model gives no notes.")
        tracks = open_dataset(dataset, None, {}, None, model.instruments).test
        if not tracks or not all(part.audio for track in tracks for part in track.parts):
            raise MajlError(f"'{dataset}' needs test pieces with each instrument's stem.")
        rows[name] = score_model(model, tracks)
    print(figure_table("Accuracy (%)", rows))
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="slakh, bach10 or scores")
    parser.add_argument("models", nargs="+", help="model files, or the folders of runs or stages")
    parser.add_argument("--device")
    raise SystemExit(run_command(partial(table2, **vars(parser.parse_args()))))
