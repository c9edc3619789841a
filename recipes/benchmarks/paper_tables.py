"""The papers' tables that need more than `majl evaluate`, for trained models.

    python recipes/benchmarks/paper_tables.py hung --dataset slakh MODEL...
    python recipes/benchmarks/paper_tables.py jepoo_mixed|jepoo_instruments|duets MODEL

recipes/papers/README.md has the commands that train the models.
"""

import argparse
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from common import print_means, recording, tracks_of

from majl_plugins import (
    Note,
    Options,
    Track,
    Transcriber,
    evaluate,
    load_model,
    note_scores,
    separate,
)
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.data.datasets import find_dataset, open_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.evaluation.metrics import multi_pitch_scores
from majl_plugins.evaluation.tables import figure_table
from majl_plugins.nn.devices import choose_device
from majl_plugins.nn.placement import run_model
from majl_plugins.outputs.key_notes import NoteTracker
from majl_plugins.tasks.notes.task import NotesTask

Rows = dict[str, dict[str, float]]
_SHARES, _SCORES = (0, 0.25, 0.5, 0.75, 1), ("frame_f1", "onset_f1", "offset_f1")


def accuracies(model: Transcriber, audio: Floats, truth: Sequence[Sequence[Note]]) -> list[float]:
    """For each instrument, mir_eval's multipitch accuracy in percent."""
    activations = run_model(model, audio).activations.nan_to_num()
    tracker = NoteTracker(model)
    tracker.add(activations.numpy())
    times = np.arange(len(activations)) * model.hop / model.sample_rate
    pairs = zip(truth, tracker.finish(), strict=True)
    # Hits over hits, misses and false alarms, which F1 determines.
    return [100 * f1 / (200 - f1) for f1 in (note_scores(*x, times)["frame_f1"] for x in pairs)]


def hung_row(model: Transcriber, tracks: Sequence[Track]) -> dict[str, float]:
    """Hung et al.'s Table 2: means over the pieces in which an instrument plays."""
    found: dict[str, list[float]] = {
        f"{heard} {name}": [] for heard in ("mixture", "isolated") for name in model.instruments
    }
    for track in tracks:
        score = load_score(track, model.sample_rate, model.instruments)
        assert score.stems is not None, f"{track.name} lacks an instrument's stem."
        in_mixture = accuracies(model, score.mixture, score.notes)
        for index, name in enumerate(model.instruments):
            if score.notes[index]:
                alone = accuracies(model, score.stems[index], score.notes)
                found[f"mixture {name}"].append(in_mixture[index])
                found[f"isolated {name}"].append(alone[index])
    return {column: float(np.mean(values)) for column, values in found.items() if values}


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


def duets(model: Any) -> None:
    """Multipitch scores on MIR-1K's two test singers at once, over the first one's band."""
    singers = [list(own) for _, own in groupby(tracks_of("mir1k", "test"), lambda t: t.singer)]
    rows = []
    for first, second in (map(recording, pair) for pair in zip(*singers, strict=False)):
        length = min(len(first.mixture), len(second.mixture))
        added = second.target[:length] * (first.target.std() / second.target.std())
        heard = separate(
            first.mixture[:length] + added, first.rate, model, Options(polyphonic=True)
        )
        assert heard.pitch and heard.pitches is not None and first.pitch and second.pitch
        labels = np.stack([voice.at(heard.pitch.times) for voice in (first.pitch, second.pitch)], 1)
        frames = ([row[row > 0] for row in table] for table in (labels, heard.pitches))
        rows.append(multi_pitch_scores(*frames))
    print_means("Duets", rows)


def main(arguments: argparse.Namespace) -> None:
    """Print the tables of one part."""
    device, dataset = choose_device(arguments.device), arguments.dataset
    models: dict[str, Any] = {name: load_model(name).to(device) for name in arguments.models}
    model = models[arguments.models[0]]
    if arguments.part == "hung":
        tracks = open_dataset(dataset or "slakh", None, {}, None, model.instruments).test
        print(figure_table("Accuracy (%)", {n: hung_row(m, tracks) for n, m in models.items()}))
    elif arguments.part == "jepoo_mixed":
        tracks = tracks_of(solos := dataset or "mdb_stem_synth", "test")
        noisy = {f"SNR {db:g}": false_alarms(model, tracks, db) for db in (np.inf, *arguments.snr)}
        mixed = proportions(*(evaluate(name, None, model)["summary"] for name in ("maps", solos)))
        print(figure_table("Table 3", noisy), figure_table("Figure 4", mixed), sep="\n\n")
    elif arguments.part == "jepoo_instruments":
        metadata = arguments.metadata or str(find_dataset("medleydb", None) / "Metadata")
        split = {"split": "instrument", "metadata": metadata}
        scores = evaluate("mdb_stem_synth", None, model, dataset_args=split)
        tracks = open_dataset("mdb_stem_synth", None, split).test
        rows = by_instrument(scores["clips"], {t.name: t.parts[0].instrument for t in tracks})
        print(figure_table("Figure 5", rows), scores["note"], sep="\n\n")
    else:
        duets(model)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("part", choices=("hung", "jepoo_mixed", "jepoo_instruments", "duets"))
    add("models", nargs="+", help="model files, or the folders of runs or stages")
    add(
        "--dataset", help="for hung: slakh, bach10 or scores; for the solos: mdb_stem_synth or ssvd"
    )
    add("--snr", nargs="+", type=float, default=[50.0], metavar="DB", help="default: 50")
    add("--metadata", metavar="DIR", help="default: MedleyDB's folder Metadata")
    add("--device")
    main(parser.parse_args())
