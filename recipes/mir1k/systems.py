"""Train every melody system for the same minutes on one core, and print one table of them.

python recipes/mir1k/systems.py --jobs 2

A stopped run resumes. MIR-1K and MIREX05 are looked for in $MAJL_DATA and data/.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from majl_plugins import load_model
from majl_plugins.cli.console import run_command
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.scoring import score_track, summarise
from majl_plugins.nn.placement import run_model
from majl_plugins.storage.atomic import read_json, write_json
from majl_plugins.tools.study.measuring import remembered
from majl_plugins.tools.study.runs import Trial, run_trials

SYSTEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "spsp": ("stacked_unet.yaml", {"topology": "spsp"}),
    "source_pitch": ("stacked_unet.yaml", {"topology": "source_pitch"}),
    "pitch_only": ("stacked_unet.yaml", {"topology": "pitch_only"}),
    "melody_fusion": ("melody_fusion.yaml", {}),
    "spectrum_branch": ("melody_fusion.yaml", {"estimator_args": {"encoder": None}}),
    "pretrained_branch": ("melody_fusion.yaml", {"estimator_args": {"spectrum": False}}),
    "jdc": ("jdc.yaml", {}),
    "cnn_raw": ("cnn_raw.yaml", {}),
    "hs_wp": ("hs_wp.yaml", {}),
    "majl": ("majl.yaml", {"method_args": {"case_weights": False}}),
}
_DATASETS = ("mir1k", "mirex05")
_TIMED_SECONDS = 34
_COLUMNS = (("mir1k", "sdr"), *((name, key) for name in _DATASETS for key in ("rpa", "roa", "oa")))


def test_scores(model: Any) -> dict[str, Any]:
    """The summary on each dataset's test tracks."""
    tests = {name: open_dataset(name, None, {}).test for name in _DATASETS}
    return {name: summarise(model, [score_track(model, t) for t in tests[name]]) for name in tests}


def real_time_factor(model: Any) -> float:
    """Seconds of one core for each second of audio: the quickest of three passes."""
    audio = np.random.default_rng(0).standard_normal(_TIMED_SECONDS * model.sample_rate, np.float32)
    durations = []
    for _ in range(3):
        start = time.perf_counter()
        run_model(model, audio)
        durations.append(time.perf_counter() - start)
    return min(durations) / _TIMED_SECONDS


def row_of(trial: Trial) -> dict[str, Any]:
    """What the table says of one system."""
    model = load_model(trial.folder / "model.safetensors")
    return {
        "system": trial.arm,
        "parameters": sum(tensor.numel() for tensor in model.parameters() if tensor.requires_grad),
        "steps": read_json(trial.folder / "results.json")["stage1"]["steps"],
        "rtf": real_time_factor(model),
        **remembered(trial.folder / "test.json", partial(test_scores, model)),
    }


def compare(systems: list[str], minutes: float, jobs: int, output: Path) -> int:
    """Train what is missing, write `systems.json`, and print it as Markdown."""
    for name in _DATASETS:
        open_dataset(name, None, {})
    # One long epoch, so that no system spends its minutes on validation.
    budget: dict[str, Any] = {"max_minutes": minutes, "steps_per_epoch": 10**6, "device": "cpu"}
    budget["noprogressbar"] = True
    trials = [
        Trial(name, 1, SYSTEMS[name][0], SYSTEMS[name][1] | budget, output / name)
        for name in systems
    ]
    torch.set_num_threads(1)
    run_trials(trials, jobs)
    rows = [row_of(trial) for trial in trials]
    write_json(output / "systems.json", rows)
    titles = [f"{name} {key.upper()}" for name, key in _COLUMNS]
    print(f"| System | Parameters | Steps | RTF | {' | '.join(titles)} |")
    print("|---" * (4 + len(titles)) + "|")
    for row in rows:
        scores = [f"{row[name][key]:.1f}" if key in row[name] else "" for name, key in _COLUMNS]
        facts = [row["system"], f"{row['parameters']:,}", f"{row['steps']:,}", f"{row['rtf']:.4f}"]
        print(f"| {' | '.join([*facts, *scores])} |")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/systems"))
    raise SystemExit(run_command(partial(compare, **vars(parser.parse_args()))))
