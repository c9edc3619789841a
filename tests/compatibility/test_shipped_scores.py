"""The shipped weights still score what they scored on a few validation recordings.

After training new weights, put the scores that the failure shows into `PINNED`.
"""

import pytest
from helpers import ROOT

from majl_plugins import load_exported, load_model
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.scoring import score_track, summarise, targets_of

# The weights' file, the dataset, which of its validation tracks, and their mean scores.
PINNED = [
    ("vocals.onnx", "mir1k", slice(0, None, 12), {"sdr": 11.46, "rpa": 86.59, "oa": 88.21}),
    ("vocals.onnx", "studio", slice(0, 2), {"sdr": 6.48}),
    ("bass.onnx", "multitracks", slice(0, 2), {"sdr": 7.01}),
    ("karaoke.safetensors", "mir1k", slice(0, None, 24), {"sdr": 13.37, "rpa": 87.17, "oa": 90.70}),
    ("piano.onnx", "maps_pianos", slice(0, 1), {"onset_f1": 98.73, "frame_f1": 87.79}),
]
DECIBELS, POINTS = 0.1, 0.3
WEIGHTS = ROOT / "majl_plugins/weights"


@pytest.mark.parametrize(("file", "dataset", "chosen", "pinned"), PINNED)
def test_validation_scores(real_data, file, dataset, chosen, pinned):
    if file.endswith(".onnx"):
        model = load_exported(WEIGHTS / file)
    else:
        model = load_model(WEIGHTS / file)
        model.eval_precision = "fp32"
    tracks = open_dataset(dataset, None, {}, targets=targets_of(model, None)).valid[chosen]
    scores = summarise(model, [score_track(model, track) for track in tracks])
    assert {name: scores[name] for name in pinned} == {
        name: pytest.approx(value, abs=DECIBELS if "sdr" in name else POINTS)
        for name, value in pinned.items()
    }


def test_all_shipped_weights_are_pinned():
    pinned = {file.partition(".")[0] for file, *_ in PINNED}
    assert pinned == {path.stem for path in WEIGHTS.iterdir()}
