"""Table 3 and Figure 4 of the JEPOO paper: one model of piano and solos, in noise and in a mix."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from table_runs import Rows, TableRuns, make_table, table_parser

from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_score
from majl_plugins.nn.model import Transcriber
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.notes.task import NotesTask

_PAPER, _CPU = "paper/jepoo", str(Path(__file__).with_name("jepoo_cpu.yaml"))
_SHARES = (0, 0.25, 0.5, 0.75, 1)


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
            name: share * piano[name] + (1 - share) * solos[name]
            for name in ("frame_f1", "onset_f1", "offset_f1")
        }
        for share in _SHARES
    }


def tables(runs: TableRuns, solos: str, snr: list[float]) -> None:
    """Train on MAPS and the solos together."""
    tracks = open_dataset(solos, None, {}).test
    name, own = f"maps+{solos}", {"dataset": "maps", "extra_datasets": {solos: None}}
    results = runs.train(name, _PAPER if runs.size == "paper" else _CPU, own)
    model = runs.model(name)
    noisy = {f"SNR {db:g}": false_alarms(model, tracks, db) for db in (np.inf, *snr)}
    runs.report(f"table3_{solos}", noisy)
    on_solos = results["other_test_sets"]["stage1"][solos]
    runs.report(f"figure4_{solos}", proportions(results["stage1"], on_solos))


if __name__ == "__main__":
    parser = table_parser(__doc__)
    add = parser.add_argument
    add("--solos", choices=("mdb_stem_synth", "ssvd"), default="mdb_stem_synth")
    add("--snr", nargs="+", type=float, default=[50.0], metavar="DB", help="default: 50")
    raise SystemExit(make_table(tables, parser))
