"""Copy a model, with the two thresholds that do best on the validation sets.

python recipes/benchmarks/piano_thresholds.py results/piano/run piano.safetensors
"""

import argparse
from dataclasses import replace

import numpy as np
from piano import RATE, recordings

from majl_plugins import Transcriber, load_model, save_model
from majl_plugins.data.loading import load_score
from majl_plugins.nn.model import NetworkSpec
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.notes.task import PerformanceTask

# Each threshold, the score that chooses it, and its candidates.
_CHOICES = (
    ("onset_threshold", "onset_f1", (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)),
    ("frame_threshold", "frame_f1", (0.2, 0.3, 0.4, 0.5)),
)


def choose(model: Transcriber) -> dict[str, float]:
    """One threshold after the other, by the mean over all clips."""
    sets = [[load_score(t, RATE, ()) for t in tracks] for tracks in recordings("valid").values()]
    heard = [[(truth, run_model(model, truth.mixture)) for truth in clips] for clips in sets]
    task, chosen = PerformanceTask(model), dict[str, float]()
    for name, score, candidates in _CHOICES:
        means = {}
        for value in candidates:
            model.rules = replace(model.rules, **chosen, **{name: value})  # type: ignore[arg-type]
            scores = [[task.measures(*clip)[score] for clip in clips] for clips in heard]
            means[value] = np.concatenate(scores).mean()
            by_set = ", ".join(f"{np.mean(clips):.1f}" for clips in scores)
            print(f"{name} {value}: {score} {means[value]:.2f}; by set: {by_set}")
        chosen[name] = max(means, key=means.__getitem__)
    return chosen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("output")
    arguments = parser.parse_args()
    loaded = load_model(arguments.model)
    assert isinstance(loaded, Transcriber) and isinstance(loaded.spec, NetworkSpec)
    loaded.spec = replace(loaded.spec, network_args=loaded.spec.network_args | choose(loaded))
    save_model(loaded, arguments.output)
    print(loaded.spec)
