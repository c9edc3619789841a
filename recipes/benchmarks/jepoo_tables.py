"""Table 3 and Figures 4 and 5 of the JEPOO paper, for a trained model.

python recipes/benchmarks/jepoo_tables.py mixed MODEL
python recipes/benchmarks/jepoo_tables.py instruments MODEL

recipes/papers/README.md has the commands that train the two models.
"""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from majl_plugins import MajlError, Track, Transcriber, evaluate, load_model
from majl_plugins.cli.console import run_command
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.data.datasets import find_dataset, open_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.evaluation.scoring import score_track
from majl_plugins.evaluation.tables import figure_table
from majl_plugins.nn.devices import choose_device
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.notes.task import NotesTask

Rows = dict[str, dict[str, float]]
_SHARES, _SCORES = (0, 0.25, 0.5, 0.75, 1), ("frame_f1", "onset_f1", "offset_f1")


def with_noise(audio: Floats, snr: float, seed: int) -> Floats:
    """With white noise that lies `snr` dB below the whole recording's level."""
    noise = np.random.default_rng(seed).standard_normal(len(audio), np.float32)
    return audio + noise * np.float32(rms(audio) * 10 ** (-snr / 20))


def false_alarms(model: Transcriber, tracks: Sequence[Track], snr: float) -> dict[str, float]:
    """The mean voicing false alarm rate, and the frame F1, which shows a model that is silent."""
    task, clips = NotesTask(model), []
    for seed, track in enumerate(tracks):
        truth = load_score(track, model.sample_rate, ())
        clips.append(task.measures(truth, run_model(model, with_noise(truth.mixture, snr, seed))))
    summary = task.summarise(clips)
    return {name: summary[name] for name in ("vfa", "frame_f1") if name in summary}


def proportions(piano: Mapping[str, float], solos: Mapping[str, float]) -> Rows:
    """A summary is a mean over recordings, so a mixed test set's is the two sets' weighted mean."""
    return {
        f"{share:.0%} piano": {
            name: share * piano[name] + (1 - share) * solos[name] for name in _SCORES
        }
        for share in _SHARES
    }


def by_instrument(clips: Sequence[Mapping[str, Any]], instruments: Mapping[str, str]) -> Rows:
    """Each instrument's mean scores, and their variance across instruments."""
    groups: dict[str, list[list[float]]] = {}
    for clip in clips:
        groups.setdefault(instruments[clip["name"]], []).append([clip[key] for key in _SCORES])
    rows = {name: np.mean(groups[name], 0) for name in sorted(groups)}
    rows["variance"] = np.var(list(rows.values()), 0)
    return {name: dict(zip(_SCORES, row.tolist(), strict=True)) for name, row in rows.items()}


def main(arguments: argparse.Namespace) -> int:
    """Print the tables of one part."""
    model, solos = load_model(arguments.model).to(choose_device(arguments.device)), arguments.solos
    if not isinstance(model, Transcriber):
        raise MajlError(f"{arguments.model}: this model gives no notes.")
    if arguments.part == "mixed":
        tracks = open_dataset(solos, None, {}).test
        noisy = {f"SNR {db:g}": false_alarms(model, tracks, db) for db in (np.inf, *arguments.snr)}
        mixed = proportions(*(evaluate(name, None, model)["summary"] for name in ("maps", solos)))
        print(figure_table("Table 3", noisy), figure_table("Figure 4", mixed), sep="\n\n")
        return 0
    metadata = arguments.metadata or str(find_dataset("medleydb", None) / "Metadata")
    splits = open_dataset("mdb_stem_synth", None, {"split": "instrument", "metadata": metadata})
    clips = [score_track(model, track) for track in splits.test]
    instruments = {track.name: track.parts[0].instrument for track in splits.test}
    print(figure_table("Figure 5", by_instrument(clips, instruments)), splits.note, sep="\n\n")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("part", choices=("mixed", "instruments"))
    add("model", help="a model file, or a run's folder")
    add("--solos", choices=("mdb_stem_synth", "ssvd"), default="mdb_stem_synth")
    add("--snr", nargs="+", type=float, default=[50.0], metavar="DB", help="default: 50")
    add("--metadata", metavar="DIR", help="default: MedleyDB's folder Metadata")
    add("--device")
    raise SystemExit(run_command(partial(main, parser.parse_args())))
