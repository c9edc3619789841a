"""Table 2 of Hung et al. 2021: each instrument's notes, from the mixture and from its own stem."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from table_runs import Rows, TableRuns, make_table, table_parser

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.evaluation.metrics import note_scores
from majl_plugins.nn.model import Transcriber
from majl_plugins.nn.placement import run_model
from majl_plugins.outputs.key_notes import NoteTracker
from majl_plugins.storage.atomic import atomic_folder
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.stages import TrackProcessor

_MIXTURE_LOSS, _STEM_LOSS = "adversarial_mixture_weight", "adversarial_transcription_weight"
# The losses that each fine-tuning leaves out. The first run trains the earlier stages of all.
_LEFT_OUT = {
    "fine_tune": (_MIXTURE_LOSS, _STEM_LOSS),
    "fine_tune_aml": (_STEM_LOSS,),
    "fine_tune_atl": (_MIXTURE_LOSS,),
}


class SharedStart(TrackProcessor):
    """Gives a run the first two stages of the run in `first`, which no adversarial loss reaches."""

    def __init__(self, first: Path) -> None:
        self._first = first

    def start(self, folder: Path) -> None:
        """Copy them, unless the run has them."""
        for stage in ("stage1", "stage2"):
            if folder != self._first and not (folder / stage).exists():
                with atomic_folder(folder / stage) as staging:
                    shutil.copytree(self._first / stage, staging, dirs_exist_ok=True)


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


def table2(runs: TableRuns, dataset: str) -> None:
    """Pre-train once, and fine-tune in three ways."""
    recipe, data = runs.preset("score_supervised"), {"dataset": dataset}
    settings = load_hparams(recipe, runs.settings(data), run_options.NAMES).settings
    tracks = open_dataset(dataset, None, settings.dataset_args, None, settings.instruments).test
    if not tracks or not all(part.audio for track in tracks for part in track.parts):
        raise MajlError(f"The dataset '{dataset}' needs test pieces with each instrument's stem.")
    models = {"pre_train": f"{dataset}/fine_tune/stage1"}
    start = SharedStart(runs.output / dataset / "fine_tune")
    for row, losses in _LEFT_OUT.items():
        own = data | {"objective_args": dict.fromkeys(losses, 0)}
        runs.train(f"{dataset}/{row}", recipe, own, processor=start)
        models[row] = f"{dataset}/{row}/stage3"
    table: Rows = {row: score_model(runs.model(name), tracks) for row, name in models.items()}
    runs.report(f"table2_{dataset}", table)


if __name__ == "__main__":
    parser = table_parser(__doc__)
    parser.add_argument("--dataset", choices=("slakh", "bach10", "scores"), default="slakh")
    raise SystemExit(make_table(table2, parser))
