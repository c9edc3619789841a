"""The packaged weights score no worse than they did on a few validation recordings.

After training new weights, put their scores into `MEASURED`.
"""

import pytest
from helpers import ROOT

from majl_plugins import load_exported, load_model
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.scoring import targets_of
from majl_plugins.inference.task import task_of

# The weights' file, the dataset, which of its validation tracks, and their mean scores.
MEASURED = [
    ("vocals.onnx", "mir1k", slice(0, None, 12), {"sdr": 11.46, "rpa": 86.59, "oa": 88.21}),
    ("vocals.onnx", "studio", slice(0, 2), {"sdr": 6.48}),
    ("bass.onnx", "multitracks", slice(0, 2), {"sdr": 7.01}),
    ("drums.onnx", "multitracks", slice(0, 2), {"sdr": 6.50}),
    ("karaoke.safetensors", "mir1k", slice(0, None, 24), {"sdr": 13.37, "rpa": 87.17, "oa": 90.70}),
    ("piano.onnx", "maps_pianos", slice(0, 1), {"onset_f1": 98.73, "frame_f1": 87.79}),
]
# Processors round 8-bit layers differently, which has moved a pitch score by half a point.
DECIBELS, POINTS = 0.1, 1.0
WEIGHTS = ROOT / "majl_plugins/weights"


@pytest.mark.parametrize(("file", "dataset", "chosen", "measured"), MEASURED)
def test_validation_scores(real_data, file, dataset, chosen, measured):
    if file.endswith(".onnx"):
        model = load_exported(WEIGHTS / file)
    else:
        model = load_model(WEIGHTS / file)
        model.eval_precision = "fp32"
    tracks = open_dataset(dataset, None, {}, targets=targets_of(model, None)).valid[chosen]
    task = task_of(model)
    scores = task.summarise(list(task.score_each(tracks, final=False)))
    for name, value in measured.items():
        assert scores[name] >= value - (DECIBELS if "sdr" in name else POINTS), name


def test_all_shipped_weights_have_a_floor():
    measured = {file.partition(".")[0] for file, *_ in MEASURED}
    assert measured == {path.stem for path in WEIGHTS.iterdir()}
