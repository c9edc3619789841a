import json
import re
import shutil

import numpy as np
import pytest
import torch
from helpers import QUICK, ROOT, flags, write_text
from safetensors.torch import load_file
from scipy.stats import ttest_rel

from majl_plugins import train
from majl_plugins.cli.main import main
from majl_plugins.data.loading import load_track
from majl_plugins.data.readers.mir1k import read_mir1k
from majl_plugins.systems.majl.dwhs import DEFAULT_CAP
from majl_plugins.tools.study import figures, measuring
from majl_plugins.tools.study.hard_cases import hard_tracks
from majl_plugins.tools.study.plan_file import read_plan
from majl_plugins.tools.study.statistics import paired_gain
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams


@pytest.fixture
def study(mir1k, tmp_path):
    settings = QUICK | {"max_steps": 2, "data_folder": mir1k, "output_folder": tmp_path / "study"}
    return lambda *words: main(["study", "study.yaml", *flags(settings), *map(str, words)])


def read(path):
    return json.loads(path.read_text())


def test_intervals_pair_the_seeds():
    own, other = [9.4, 8.1, 7.3], [9.0, 8.0, 7.0]
    rows = [{"method": "a", "seed": seed, "sdr": value} for seed, value in enumerate(own)]
    rows += [{"method": "b", "seed": seed, "sdr": other[seed]} for seed in (2, 0, 1)]
    gain = paired_gain(rows, "a", "b")["sdr"]
    interval = gain["mean"] - gain["margin"], gain["mean"] + gain["margin"]
    assert interval == pytest.approx(tuple(ttest_rel(own, other).confidence_interval()))


def test_a_whole_study_equals_lone_runs_and_resumes(study, mir1k, tmp_path, monkeypatch):
    monkeypatch.setattr(measuring, "_GRADIENT_BATCHES", 2)
    folder = tmp_path / "study"
    assert study("--seeds", "[1, 2]", "--labelled_singers", 2) == 0
    rows, summary = read(folder / "study.json"), read(folder / "summary.json")
    methods = ["pipeline", "naive", "dwhs", "dwhs_plus", "few_labels_stage1", "few_labels_stage2"]
    methods += [f"wrong_labels_{method}" for method in methods[1:4]]
    assert [(r["method"], r["seed"], r["steps"]) for r in rows] == [
        (m, s, 2) for s in (1, 2) for m in methods
    ]
    assert [point["threshold"] for point in summary["thresholds"]] == [0.5, 0.6, 0.7, 0.8, 0.9]
    assert (
        summary["thresholds"][0]["kept"] == 100
        and summary["gains"]["dwhs over naive"]["sdr"]["margin"] is not None
    )
    assert all((folder / name).stat().st_size for name in ("weights.png", "thresholds.png"))

    for run, changes in (
        ("threshold_0.9-1", {"labelled_singers": 2, "confidence_threshold": 0.9}),
        ("wrong_labels_naive-2", {"method": "naive", "seed": 2, "corrupted_share": 0.2}),
    ):
        place = {"data_folder": mir1k, "output_folder": tmp_path / run, "max_steps": 2}
        results = train("study.yaml", **QUICK | place | changes)
        lone, shared = (
            load_file(home / run / "model.safetensors") for home in (tmp_path, folder / "runs")
        )
        assert all(torch.equal(lone[name], shared[name]) for name in lone)
    assert rows[-3]["sdr"] == pytest.approx(results["stage1"]["sdr"], abs=0.001)

    monkeypatch.setattr(JointBrain, "fit", None)
    assert study("--seeds", "[1, 2]", "--labelled_singers", 2) == 0
    assert read(folder / "study.json") == rows


def test_variants_meet_validation_data_only_in_two_processes(study, tmp_path):
    text = """
    first: {labelled_singers: 2, calibrate_confidence: true}
    again: {labelled_singers: 2, teacher: first}
    warm: {method: dwhs, method_args: {warmup: 5e-1}, lr: 1e-3}
    """
    variants = write_text(tmp_path / "variants.yaml", text)
    assert study("--variants", variants, "--seeds", 7, "--jobs", 2) == 0
    rows = read(tmp_path / "study/variants.json")
    assert [row["method"] for row in rows][2:] == ["again_stage1", "again_stage2", "warm"]
    runs = tmp_path / "study/runs"
    assert read(runs / "again-7/run.json")["settings"]["teacher"] == str(
        runs / "first-7/model.safetensors"
    )
    assert not any(read(path)["test"] for path in runs.glob("*/*/scores.json"))
    assert not list(runs.glob("*/*/test.json"))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("b: {method: naiv}", "variants.yaml, variant b: Unknown weighting 'naiv'"),
        ("a: {method: dwhs}", 'duplicate key "a"'),
        ("b: naive", "variants.yaml: expected lines such as"),
    ],
)
def test_a_bad_variant_stops_the_study_before_any_trains(study, tmp_path, capsys, last, message):
    variants = write_text(tmp_path / "variants.yaml", "a: {method: naive}\n" + last)
    assert study("--variants", variants) == 1 and message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--max_minutes", 1], "equal steps"),
        (["--parts", "method"], "Did you mean 'methods'"),
        (["--seeds", "1,2"], "must be a list"),
        (["--records", "kept"], "--records needs --plan"),
        (["--plan", "a.yaml", "--parts", "methods"], "neither --variants nor --parts"),
        (["--jobs", 0], "whole number from 1"),
        (["--variants", "missing.yaml"], "missing.yaml: cannot be read"),
    ],
)
def test_bad_options(study, capsys, words, message):
    assert study(*words) == 1 and message in capsys.readouterr().err


TRIAL = """
split: valid
seeds: [3]
shared: {method: dwhs, method_args: {hidden: 4}}
arms: {low: {method_args: {cap: 3}}, high: {method_args: {cap: 9}}}
also_score: [quiet_voice]
gains_over: {low: [high]}
"""
FINAL = """
split: test
seeds: [4]
arms:
  best:
    best_of: {plan: trial.yaml, arms: [low, high]}
    method: dwhs
    method_args: {correct: pitch}
"""


def test_a_plan_goes_on_from_its_records_alone(study, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(figures, "draw_weights", lambda *_: None)
    kept = tmp_path / "kept"
    trial, final = (
        ("--plan", write_text(tmp_path / f"{name}.yaml", text), "--records", kept)
        for name, text in (("trial", TRIAL), ("final", FINAL))
    )
    assert study(*final) == 1 and "trial.yaml first" in capsys.readouterr().err
    assert study(*trial) == 0
    assert not list(tmp_path.glob("study/trial/runs/*/*/test.json"))
    low, high = (read(kept / f"trial/{arm}-3.json") for arm in ("low", "high"))
    assert high["settings"]["method_args"] == {"hidden": 4, "cap": 9}
    assert high["rows"]["quiet_voice"][0]["sdr"] < high["rows"]["main"][0]["sdr"]

    shutil.rmtree(tmp_path / "study")
    high["rows"]["main"][0]["sdr"] = low["rows"]["main"][0]["sdr"] + 50
    write_text(kept / "trial/high-3.json", json.dumps(high))
    assert study(*trial) == 0 and not (tmp_path / "study/trial/runs").exists()
    assert "| high over low | +50.00 |" in (kept / "trial/summary.md").read_text()
    assert study(*trial, "--blur_cents", 5) == 1
    assert "low-3.json: records a run with another blur_cents" in capsys.readouterr().err

    assert study(*final) == 0
    chosen = read(kept / "final/best-4.json")
    assert chosen["settings"]["method_args"] == {"cap": 9, "correct": "pitch"}
    assert list(tmp_path.glob("study/final/runs/*/*/test.json"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cap: 9", "cap: 0", "trial.yaml, arm high: .*cap must be"),
        ("[high]", "[hihg]", "trial.yaml: .*Did you mean 'high'"),
        ("split: valid", "split: train", "trial.yaml: split must be"),
        ("method_args: {cap: 9}", "best_of: {plan: final.yaml, arms: [best]}", "validation data"),
        ("method_args: {cap: 9}", "best_of: {plan: trial.yaml, arms: [low]}", "leads back"),
    ],
)
def test_a_bad_plan_stops_before_any_run_trains(study, tmp_path, capsys, old, new, message):
    write_text(tmp_path / "final.yaml", FINAL)
    assert study("--plan", write_text(tmp_path / "trial.yaml", TRIAL.replace(old, new))) == 1
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "study").exists()


def test_the_committed_plans_are_valid_and_name_each_arms_method():
    plans = [read_plan(path) for path in ROOT.glob("recipes/mir1k/plans/*.yaml")]
    arms = [plan.shared | arm for plan in plans for arm in plan.arms.values()]
    assert arms and all("method" in arm for arm in arms)


def test_the_main_recipe_has_the_form_that_the_study_measured():
    measured = read(ROOT / "recipes/mir1k/plans/plus/late_pitch_cap_2-11.json")["settings"]
    settings = load_hparams("majl.yaml", {}, run_options.NAMES).settings
    assert settings.method == measured["method"]
    assert {"cap": DEFAULT_CAP, **settings.method_args} == measured["method_args"]


def test_hard_cases_change_the_voice_as_they_say(mir1k, tmp_path):
    tracks = read_mir1k(mir1k).train[:2]
    plain = load_track(tracks[0], 16000)
    quiet, harmony, high = (
        load_track(hard_tracks(case, tracks, 16000, tmp_path)[0], 16000)
        for case in ("quiet_voice", "harmony", "high_voice")
    )
    assert np.allclose(quiet.target, 0.398 * plain.target, atol=1e-3)
    assert np.allclose(quiet.mixture - quiet.target, plain.mixture - plain.target, atol=1e-6)
    assert np.allclose(
        harmony.target - plain.target, 0.631 * load_track(tracks[1], 16000).target, atol=5e-3
    )
    sung = np.abs(np.fft.rfft(high.target, 16000)).argmax()
    assert sung == pytest.approx(1.498 * plain.pitch.frequencies[0], abs=1)
    assert high.pitch.at(np.array([0.6, 0.7])) == pytest.approx([sung, 0], abs=1)
