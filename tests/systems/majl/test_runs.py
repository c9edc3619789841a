"""The method within real runs of tiny models."""

import json

import numpy as np
import pytest
import torch
from helpers import QUICK, tone, write_audio, write_text

from majl_plugins import DynamicWeights, PitchGrid, train
from majl_plugins.systems.majl.objective import JointObjective


@pytest.fixture
def run(mir1k, tmp_path):
    def start(folder="run", **changes):
        place = {"data_folder": mir1k, "output_folder": tmp_path / folder}
        return train("majl.yaml", **QUICK | place | changes)

    return start


def test_the_weight_module_learns_table1_in_a_run_from_scratch(run, mir1k, tmp_path):
    # A note, its fainter echo that the labels leave out, and a labelled note that is not sung.
    voice = tone(220, 1) * np.resize(np.repeat([1, 0.4, 0], [3200, 3200, 1600]), 16000)
    noise = np.random.default_rng(0).normal(0, 0.1, 16000)
    labels = np.resize(np.repeat([57, 0, 57], [10, 10, 5]), 50)[1:]
    for path in mir1k.glob("Wavfile/*.wav"):
        write_audio(path, np.stack([noise, voice], 1))
        write_text(mir1k / f"PitchLabel/{path.stem}.pv", "".join(f"{key}\n" for key in labels))
    run(
        method="dwhs",
        max_steps=120,
        steps_per_epoch=120,
        precision="fp32",
        separator_args={"widths": [4, 4], "bands": [[512, 64]], "lstm_size": 2},
        estimator_args={"width": 8, "lowest_hz": 170, "bins": 32},
        augmentation={"balance_db": [-15, 0], "shift_semitones": 2},
        lr_schedule={"warmup_steps": 5, "decay_share": 0.2},
    )
    curve = json.loads((tmp_path / "run/stage1/curve.json").read_text())
    assert curve[0]["case4_share"] > 0.5 and curve[0]["case3_share"] == 0
    learned = [
        np.nanmean([point.get(f"case{case}_{task}_weight", np.nan) for point in curve[-4:]])
        for case in (1, 2, 3, 4)
        for task in ("separation", "pitch")
    ]
    assert learned == pytest.approx([1, 1, 1, 0, 2, 1, 1, 2], abs=0.45)


def test_a_released_checkpoint_fits_the_weight_module():
    released = {
        **{"convolutions.0.weight": (8, 3, 3, 3), "convolutions.0.bias": (8,)},
        **{"convolutions.2.weight": (8, 8, 3, 3), "convolutions.2.bias": (8,)},
        **{"hidden.0.weight": (32, 384), "hidden.0.bias": (32,)},
        **{"output.weight": (2, 32), "output.bias": (2,)},
    }
    state = DynamicWeights(PitchGrid(bins=192)).state_dict()
    # The optimiser's state goes by the order.
    assert [(name, tensor.shape) for name, tensor in state.items()] == [
        (f"module.{name}", shape) for name, shape in released.items()
    ]


def test_without_pseudo_labels_one_stage_learns_the_true_labels_only(run, tmp_path, monkeypatch):
    seen, forward = set(), JointObjective.forward

    def watching(self, batch, progress):
        confidences = batch.separation_confidence[:, 5], batch.pitch_confidence[:, 5]
        seen.update(map(tuple, torch.stack(confidences, 1).tolist()))
        return forward(self, batch, progress)

    monkeypatch.setattr(JointObjective, "forward", watching)
    write_audio(tmp_path / "Songs/train/unlabelled.wav", tone(220, 9))
    data = {"labelled_singers": 2, "extra_datasets": {"songs": str(tmp_path / "Songs")}}
    results = run(**data, use_pseudo_labels=False, max_steps=2, batch_size=12)
    assert list(results) == ["stage1"] and not (tmp_path / "run/pseudo_labels").exists()
    assert seen == {(1, 1), (1, 0), (0, 1)}
