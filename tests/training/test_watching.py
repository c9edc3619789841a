"""What a run tells its user, and when it stops."""

import json
import os

import numpy as np
import pytest
from helpers import BRIEF, TCN, UNET, make_duos, python, same, weights
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from majl_plugins import JointBrain, Objective, load_model, train
from majl_plugins.inference.task import task_of
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.monitor import Monitor
from majl_plugins.training.progress import Counts, Progress


def test_tensorboard_and_the_plot_show_the_run(run, tmp_path, capsys):
    results = run(tensorboard=True, draws=True)
    events = EventAccumulator(str(tmp_path / "run/tensorboard/stage1"), {"audio": 0}).Reload()
    history = json.loads((tmp_path / "run/stage1/history.json").read_text())

    def points(tag):
        return np.array([(event.step, event.value) for event in events.Scalars(tag)])

    # A warm-up of 40 steps to 0.004 begins at a fortieth of it.
    assert points("train/lr") == pytest.approx(np.array([(1, 1e-4)]))
    first = json.loads((tmp_path / "run/stage1/curve.json").read_text())[0]
    for name in ("loss", "case4_share"):
        assert points(f"train/{name}") == pytest.approx(np.array([(1, first[name])]))
    assert points("valid/sdr")[:, 1] == pytest.approx([e["valid"]["sdr"] for e in history])
    assert points("test/sdr")[0] == pytest.approx([4, results["stage1"]["sdr"]])
    assert [(a.step, a.length_frames) for a in events.Audio("valid/vocals")] == [
        (2, 16000),
        (4, 16000),
    ]
    assert len(events.Images("valid/pitch")) == 2
    assert imread(tmp_path / "run/curves.png").std() > 0
    log = capsys.readouterr().out
    assert f"Output folder: {tmp_path / 'run'}\n" in log and "Budget: 4 steps.\n" in log
    assert "Stage I ended after 4 steps, before the model had learned (" in log


def test_tensorboard_shows_what_each_kind_of_model_gives(mir1k, tmp_path, capsys):
    def shown(name, **changes):
        train(name, **BRIEF | changes | {"tensorboard": True}, output_folder=tmp_path / name)
        tags = EventAccumulator(str(tmp_path / name / "tensorboard/stage1")).Reload().Tags()
        return sorted(tag.removeprefix("valid/") for tag in tags["audio"] + tags["images"])

    duos = {"dataset": "scores", "data_folder": make_duos(tmp_path / "duos"), "network_args": TCN}
    assert {"bassoon", "mixture", "pitch", "violin"} <= set(shown("score_supervised", **duos))
    assert shown("stacked_unet", **UNET, topology="oracle_pitch", data_folder=mir1k) == []
    assert "TensorBoard gets no audio or pitch: This model is an oracle" in capsys.readouterr().out


def test_a_fine_tune_that_only_gets_worse_keeps_its_starting_weights(run, tmp_path, capsys):
    sources = {"separator_from": "karaoke", "estimator_from": "karaoke"}
    run(**sources, separator_args={}, estimator_args={}, lr=5, matrix_lr=5, max_steps=2)
    assert same(weights(tmp_path / "run"), load_model("karaoke").state_dict())
    start = json.loads((tmp_path / "run/stage1/start.json").read_text())
    log = capsys.readouterr().out
    assert f"Starting scores on the validation tracks: SDR {start['sdr']:.2f} dB" in log
    assert "starting weights are kept" in log


def test_early_stopping_counts_epochs_since_the_best(run, tmp_path, monkeypatch):
    scores = iter([1, 0, 3, 2, 3, 4, 0, 0, 0])
    monkeypatch.setattr(JointBrain, "_take_scores", lambda *_: {"sdr": next(scores)})
    monkeypatch.setattr(Objective, "merit", lambda _, valid: valid["sdr"])
    budget = {"max_steps": 50, "steps_per_epoch": 1}
    assert run(**budget, early_stopping_patience=2)["stage1"]["steps"] == 5
    (tmp_path / "run/stage1/scores.json").unlink()
    assert run(**budget, early_stopping_patience=2)["stage1"]["steps"] == 5
    assert run(**budget, early_stopping_patience=3)["stage1"]["steps"] == 9


def test_only_a_model_that_has_not_learned_gets_the_warning(tmp_path, caplog):
    progress = Progress(None, 68, 400)
    progress.counts = Counts(steps=20, seconds=68, history=[{"valid": {"rpa": 0}}])
    monitor = Monitor(Settings(), tmp_path / "stage1", task_of(load_model("karaoke")))
    monitor.warn_if_unlearned(progress, {"rpa": 31})
    assert not caplog.text
    monitor.warn_if_unlearned(progress, {"rpa": 0})
    assert "(RPA 0.00%). Raise the budget" in caplog.text


@pytest.mark.parametrize(
    ("given", "count"), [({}, "10000"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "None")]
)
def test_threads_spin_briefly_unless_the_user_has_chosen(given, count):
    code = (
        "import os, sys, majl_plugins.training; "
        "print(os.environ.get('GOMP_SPINCOUNT'), 'torch' in sys.modules)"
    )
    clean = {key: value for key, value in os.environ.items() if "OMP_" not in key}
    assert python("-c", code, env=clean | given).stdout.split() == [count, "False"]


def test_keys_without_effect_are_named(run, capsys):
    run(
        max_steps=1,
        number_of_epochs=3,
        teacher="karaoke",
        network_args={"width": 2},
        augmentation={"remix_separated_share": 1, "gain_db": 1},
        profile_steps=2,
    )
    warnings = [line for line in capsys.readouterr().out.splitlines() if "has no effect" in line]
    assert sorted(line.split()[1] for line in warnings) == [
        *("augmentation.remix_separated_share", "network_args", "number_of_epochs"),
        *("profile_steps", "teacher"),
    ]


def test_profiling_leaves_a_trace_and_the_run_goes_on(run, tmp_path):
    results = run(profile_training=True, profile_warmup=1, profile_steps=1)
    (trace,) = tmp_path.glob("run/profiler_logs/*.json")
    assert results["stage1"]["steps"] == 4 and "aten::conv2d" in trace.read_text()
