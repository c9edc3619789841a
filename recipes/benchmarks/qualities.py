"""The SDR of each quality and runtime on Studio's validation songs, which $MAJL_DATA holds.

python recipes/benchmarks/qualities.py
"""

import numpy as np

from majl_plugins import Options, load_exported, load_model, separate
from majl_plugins.audio.reader import stored_format
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.metrics import separation_scores


def mean_sdr(model: ModelInfo, quality: str) -> float:
    """Of the stems that a user gets."""
    scores = []
    for track in open_dataset("studio", None, {}).valid:
        rate, channels = stored_format(track.mixture_sources)
        song = load_track(track, rate, channels)
        vocals = separate(song.mixture, rate, model, Options(quality=quality)).vocals
        assert song.target is not None and vocals is not None
        scores.append(separation_scores(song.mixture, song.target, vocals)["sdr"])
    return float(np.mean(scores))


if __name__ == "__main__":
    exported, original = load_exported(), load_model()
    original.eval_precision = "fp32"
    print(f"fast: {mean_sdr(exported, 'fast'):.3f} dB", flush=True)
    print(f"best: {mean_sdr(exported, 'best'):.3f} dB", flush=True)
    print(f"fast, in PyTorch and float32: {mean_sdr(original, 'fast'):.3f} dB")
