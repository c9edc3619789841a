"""mir_eval's multipitch scores on two held-out singers of MIR-1K, over one's accompaniment.

python recipes/benchmarks/duets.py MODEL [--split valid] [--threshold 0.3]
"""

import argparse
from functools import partial

import numpy as np

from majl_plugins import Options, load_model, separate
from majl_plugins.cli.console import run_command
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.metrics import multi_pitch_scores

_RATE = 16000


def measure(model: str | None, data_folder: str | None, split: str, threshold: float) -> int:
    """Print the means over duets, for all pitches and for the strongest one alone."""
    loaded, tracks = load_model(model), getattr(open_dataset("mir1k", data_folder, {}), split)
    options = Options(polyphonic=True, voicing_threshold=threshold)
    singers = [
        [t for t in tracks if t.singer == name] for name in sorted({t.singer for t in tracks})
    ]
    scores: dict[str, list[dict[str, float]]] = {"polyphonic": [], "strongest pitch": []}
    for pair in zip(*singers[:2], strict=False):
        first, second = (load_track(track, _RATE) for track in pair)
        assert first.target is not None and second.target is not None
        length = min(len(first.mixture), len(second.mixture))
        added = second.target[:length] * (first.target.std() / second.target.std())
        heard = separate(first.mixture[:length] + added, _RATE, loaded, options)
        assert heard.pitch and heard.pitches is not None and first.pitch and second.pitch
        labels = np.stack([voice.at(heard.pitch.times) for voice in (first.pitch, second.pitch)], 1)
        for name, pitches in zip(scores, (heard.pitches, heard.pitches[:, :1]), strict=True):
            frames = ([row[row > 0] for row in table] for table in (labels, pitches))
            scores[name].append(multi_pitch_scores(*frames))
    for name, duets in scores.items():
        means = (f"{key} {np.mean([duet[key] for duet in duets]):.1f}%" for key in duets[0])
        print(f"{len(duets)} duets, {name}: {', '.join(means)}")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="default: the shipped weights")
    parser.add_argument("--data_folder")
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--threshold", type=float, default=0.5, help="as --voicing-threshold")
    raise SystemExit(run_command(partial(measure, **vars(parser.parse_args()))))
