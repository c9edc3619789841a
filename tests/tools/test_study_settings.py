"""Whatever `majl train` takes works in a study too, however its arms are named."""

import json
import shutil

import pytest
from helpers import QUICK, ROOT, flags, tone, write_audio, write_text

from majl_plugins.cli.main import main
from majl_plugins.tasks.melody.task import MelodyTask
from majl_plugins.training import experiment
from majl_plugins.training.brain import JointBrain

OWN_CLASS = """
import torch
from majl_plugins import Separator

class Gain(Separator):
    def __init__(self, start=0.5):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def forward(self, mixture):
        return self.gain * mixture
"""


@pytest.fixture
def study(mir1k, tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "draw_curves", lambda *_: b"")
    monkeypatch.chdir(tmp_path)

    def run(text, **settings):
        write_text(tmp_path / "arms.yaml", text)
        settings = QUICK | {"max_steps": 2, "data_folder": mir1k, "output_folder": "out"} | settings
        assert main(["study", "study.yaml", "--plan", "arms.yaml", *flags(settings)]) == 0
        runs = tmp_path.glob("out/**/run.json")
        return {run.parent.name: json.loads(run.read_text())["settings"] for run in runs}

    return run


def plan(arms):
    return f"split: test\nseeds: [1]\narms: {arms}"


def test_a_list_of_teachers(study):
    runs = study(plan("{a: {}, b: {labelled_singers: 3, teacher: [a, karaoke]}}"))
    assert runs["b-1"]["teacher"] == ["out/arms/runs/a-1/model.safetensors", "karaoke"]


def test_ones_own_class_in_an_arm(study, tmp_path):
    write_text(tmp_path / "own_gain.py", OWN_CLASS)
    arms = "{a: {separator: own_gain.Gain, separator_args: {start: 0.25}}}"
    assert study(plan(arms), separator_args={})["a-1"]["separator"] == "own_gain.Gain"
    # About a quarter of the mixture lies nearer to the voice than silence does.
    assert 1 < json.loads((tmp_path / "out/arms/study.json").read_text())[0]["sdr"] < 3


def test_seeds_that_stop_early_at_different_steps(study, tmp_path, monkeypatch):
    # The first run's scores rise once before they fall.
    merits = iter([1, 2, *range(0, -100, -1)])
    by_summary = {}

    def merit(_, summary):
        return by_summary.setdefault(str(summary), by_summary.get(str(summary)) or next(merits))

    monkeypatch.setattr(MelodyTask, "merit", merit)
    limits = {"max_steps": 5, "steps_per_epoch": 1, "early_stopping_patience": 1}
    study(plan("{a: {method: dwhs}}"), seeds=[1, 2], **limits)
    rows = json.loads((tmp_path / "out/arms/study.json").read_text())
    assert [row["steps"] for row in rows] == [3, 2] and (
        tmp_path / "out/arms/weights-a.png"
    ).exists()


def test_scoring_takes_the_runs_device_and_precision(study, gpu, monkeypatch):
    seen, score_each = {}, MelodyTask.score_each

    def spy(task, tracks, final):
        place = next(task.model.parameters()).device.type, task.model.eval_precision
        seen.update({track.singer: place for track in tracks})
        return score_each(task, tracks, final)

    monkeypatch.setattr(MelodyTask, "score_each", spy)
    study(plan("{a: {}}"), device="pretend:0", precision="fp32", max_steps=1)
    assert seen["ariel"] == ("pretend", "fp32")


def test_the_committed_results_open_beside_another_copy_of_the_data(
    mir1k, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(JointBrain, "fit", None)
    plans = shutil.copytree(ROOT / "recipes/mir1k/plans", tmp_path / "plans")
    places = {"data_folder": mir1k, "output_folder": tmp_path / "out", "records": plans}
    assert (
        main(["study", "study.yaml", *flags(places | {"plan": plans / "slow_learner.yaml"})]) == 0
    )
    printed = capsys.readouterr().out
    assert "| default over naive | +0.10 [-0.16, +0.35] | -10.74 " in printed
    assert "measured on tracks that may not be those here (798 tracks" in printed


def test_a_warning_about_the_data_is_not_repeated_for_each_arm(study, mir1k, capsys):
    write_audio(mir1k / "stray.wav", tone(220, 1))
    study(plan("{a: {}, b: {blur_cents: 10}}"))
    assert capsys.readouterr().err.count("stray.wav") == 1
