import csv
import json
import pickle
import re
import shutil

import numpy as np
import pytest
from helpers import QUICK, ROOT, flags, same, weights, write_text
from scipy.stats import ttest_rel

from majl_plugins import MajlError, train
from majl_plugins.cli.main import main
from majl_plugins.data.loading import load_track
from majl_plugins.data.readers.mir1k import read_mir1k
from majl_plugins.systems.majl.dwhs import DEFAULT_CAP
from majl_plugins.tools.study import results, summary
from majl_plugins.tools.study.measuring import hard_tracks
from majl_plugins.tools.study.plan import Plan, merged, read_plan
from majl_plugins.training import experiment
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config.hparams import load_hparams, parse_overrides
from majl_plugins.training.config.objects import to_plain
from majl_plugins.training.corpus import gather_corpus

PARTS = ROOT / "recipes/mir1k/plans/parts.yaml"


@pytest.fixture
def study(mir1k, tmp_path, monkeypatch):
    # Drawing would take most of the time.
    monkeypatch.setattr(experiment, "draw_curves", lambda *_: b"")
    settings = QUICK | {"max_steps": 2, "data_folder": mir1k, "output_folder": tmp_path / "study"}
    return lambda *words: main(["study", "study.yaml", *flags(settings), *map(str, words)])


def read(path):
    return json.loads(path.read_text())


def test_intervals_pair_the_seeds():
    own, other = [9.4, 8.1, 7.3], [9.0, 8.0, 7.0]
    rows = [{"method": "a", "seed": seed, "sdr": value} for seed, value in enumerate(own)]
    rows += [{"method": "b", "seed": seed, "sdr": other[seed]} for seed in (2, 0, 1)]
    means, gains = summary.tables(rows, Plan("valid", [], {}, gains_over={"b": ["a"]}), "")
    low, high = ttest_rel(own, other).confidence_interval()
    assert "| b | 8.00 ± 1.00 |" in means
    assert f"| a over b | +0.27 [{low:+.2f}, {high:+.2f}] |" in gains


def plan_of(path, arms, split="valid"):
    return "--plan", write_text(path, f"split: {split}\nseeds: [2]\narms:\n{arms}")


def test_a_study_equals_lone_runs_and_resumes(study, mir1k, tmp_path, monkeypatch):
    arms = """
      few: {labelled_singers: 2}
      sure:
        {labelled_singers: 2, confidence_threshold: 0.9, copies: [few/stage1, few/pseudo_labels]}
    """
    plan, folder = plan_of(tmp_path / "two.yaml", arms, "test"), tmp_path / "study"
    assert study(*plan) == 0
    rows = read(folder / "two/study.json")
    methods = [f"{arm}_stage{stage}" for arm in ("few", "sure") for stage in (1, 2)]
    assert [(r["method"], r["seed"], r["steps"]) for r in rows] == [(m, 2, 2) for m in methods]
    place = {"data_folder": mir1k, "output_folder": tmp_path / "alone", "max_steps": 2}
    changes = {"seed": 2, "labelled_singers": 2, "confidence_threshold": 0.9}
    alone = train("study.yaml", **QUICK | place | changes)
    assert same(weights(tmp_path / "alone"), weights(folder / "two/runs/sure-2"))
    assert rows[-1]["sdr"] == pytest.approx(alone["stage2"]["sdr"], abs=0.001)

    shutil.rmtree(folder / "records")
    monkeypatch.setattr(JointBrain, "fit", None)
    assert study(*plan) == 0 and read(folder / "two/study.json") == rows


def test_a_plan_for_validation_never_meets_test_data_in_two_processes(study, tmp_path):
    arms = """
      first: {labelled_singers: 2, calibrate_confidence: true}
      again: {labelled_singers: 2, teacher: first}
      warm: {method: dwhs, method_args: {warmup: 5e-1}, lr: 1e-3}
    """
    assert study(*plan_of(tmp_path / "three.yaml", arms), "--seeds", 7, "--jobs", 2) == 0
    rows, runs = read(tmp_path / "study/three/study.json"), tmp_path / "study/three/runs"
    assert [row["method"] for row in rows][2:] == ["again_stage1", "again_stage2", "warm"]
    teacher = read(runs / "again-7/run.json")["settings"]["teacher"]
    assert teacher == str(runs / "first-7/model.safetensors")
    assert not any(read(path)["test"] for path in runs.glob("*/*/scores.json"))
    table = results.read_table(tmp_path / "study/records/three/results.csv")
    teachers = {record.arm: record.settings.get("teacher") for record in table}
    assert teachers == {"first": None, "again": "<runs>/first-7/model.safetensors", "warm": None}


def test_a_study_that_an_earlier_release_began_keeps_its_split(study, mir1k, tmp_path, capsys):
    # The fixture's leon_1 is sung over the backing track of tammy_1.
    for path in list(mir1k.glob("*/bug_*")):
        path.rename(path.with_name(path.name.replace("bug", "tammy")))
    plan = "--plan", write_text(tmp_path / "pair.yaml", PAIR)
    table = tmp_path / "study/records/pair/results.csv"
    old = gather_corpus(load_hparams("study.yaml", {"data_folder": mir1k}).settings, True)
    scores = [results.Result(1, "main", 2, {"sdr": 77.0})]
    results.append(
        table, results.FinishedRun("a", 3, "valid", old.fingerprint(), None, scores, True)
    )
    assert study(*plan) == 0 and "training on 4 tracks" in capsys.readouterr().out
    first, second = results.read_table(table)
    assert (first.results, second.data, second.earlier) == (scores, old.fingerprint(), True)
    assert study(*plan, "--arms", "b", "--output_folder", tmp_path / "new") == 0
    assert "training on 3 tracks" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "needs --plan FILE"),
        (["--plan"], "--plan needs a path"),
        (["--plan", PARTS, "--seeds", "1,2"], "must be a list"),
        (["--plan", PARTS, "--arms", "naiv"], "Did you mean 'naive'"),
        (["--plan", PARTS, "--jobs", 0], "whole number from 1"),
        (["--plan", "missing.yaml"], "missing.yaml: cannot be read"),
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


def test_a_plan_goes_on_from_its_table_alone(study, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(summary, "draw_weights", lambda _: b"")
    kept = tmp_path / "kept"
    trial, final = (
        ("--plan", write_text(tmp_path / f"{name}.yaml", text), "--records", kept)
        for name, text in (("trial", TRIAL), ("final", FINAL))
    )
    assert study(*final) == 1 and "trial.yaml first" in capsys.readouterr().err
    assert study(*trial, "--arms", "low") == 0
    shutil.rmtree(tmp_path / "study")
    assert study(*trial) == 0
    assert [path.name for path in tmp_path.glob("study/trial/runs/*-3")] == ["high-3"]
    assert sorted(path.name for path in kept.glob("trial/[!.]*")) == ["results.csv", "summary.md"]
    table = kept / "trial/results.csv"
    low, _, high, quiet = rows = list(csv.DictReader(table.read_text().splitlines()))
    assert json.loads(high["settings"])["method_args"] == {"hidden": 4, "cap": 9}
    assert quiet["scored_on"] == "quiet_voice" and float(quiet["sdr"]) < float(high["sdr"])

    # As a spreadsheet saves it in Germany.
    shutil.rmtree(tmp_path / "study")
    high["sdr"] = f"{float(low['sdr']) + 50:.3f}".replace(".", ",")
    with table.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, delimiter=";").writerows([low, *(row.values() for row in rows)])
    assert study(*trial) == 0 and not (tmp_path / "study/trial/runs").exists()
    assert "| high over low | +50.00 |" in (kept / "trial/summary.md").read_text()
    assert study(*trial, "--blur_cents", 5) == 1
    assert "records low-3 with another blur_cents" in capsys.readouterr().err

    assert study(*final) == 0
    (chosen,) = results.read_table(kept / "final/results.csv")
    assert (chosen.split, chosen.settings["method_args"]) == (
        "test",
        {"cap": 9, "correct": "pitch"},
    )


PAIR = "split: valid\nseeds: [3]\narms: {a: {method: naive}, b: {method: pipeline}}"


def test_a_first_version_record_opens_and_a_seed_never_mixes_two_sets_of_tracks(
    study, tmp_path, caplog
):
    plan = "--plan", write_text(tmp_path / "pair.yaml", PAIR), "--records", tmp_path / "kept"
    assert study(*plan[:2], "--arms", "a") == 0
    settings = read(tmp_path / "study/pair/runs/a-3/run.json")["settings"]
    rows = {"main": [{"method": "a", "seed": 3, "steps": 2, "sdr": 77.0}]}
    record = {"format_version": 1, "split": "valid", "rows": rows, "curve": []}
    record["settings"] = settings | {"data": "9 tracks, 0123456789ab"}
    old = write_text(tmp_path / "kept/pair/a-3.json", json.dumps(record))
    assert study(*plan, "--arms", "a") == 0 and read(old) == record
    assert read(tmp_path / "study/pair/study.json") == rows["main"]
    assert study(*plan, "--method", "naive") == 0
    assert "Seed 3 was begun on other tracks" in caplog.text
    assert "--method gives way to what these arms set: b." in caplog.text
    assert all(row["sdr"] < 70 for row in read(tmp_path / "study/pair/study.json"))
    assert [r.arm for r in results.read_table(old.with_name("results.csv"))] == ["a", "a", "b"]


def test_edited_summaries_and_tables_are_set_aside(study, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_text(tmp_path / "pair.yaml", PAIR)
    plan, kept = ("--plan", "~/pair.yaml", "--records", "~/kept"), tmp_path / "kept/pair"
    assert study(*plan, "--arms", "a") == 0
    edits = {
        name: f"So a wins.\n{(kept / name).read_text()}" for name in ("summary.md", "results.csv")
    }
    for name, text in edits.items():
        write_text(kept / name, text)
    assert study(*plan) == 0 and len(results.read_table(kept / "results.csv")) == 2
    assert {name: (kept / name.replace(".", ".old1.")).read_text() for name in edits} == edits
    text = (kept / "summary.md").read_text()
    write_text(kept / "summary.md", "So b wins.")
    assert study(*plan, "--overwrite") == 0 and (kept / "summary.md").read_text() == text
    assert not list(kept.glob("*.old2.*"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7.5", "good", "line 2: sdr must be a number"),
        (",5,", ",5.5,", "line 2: steps must be a whole number"),
        (",test,", ",Test.,", "line 2: split must be valid or test"),
        ("b,1", "a,1", "line 3: an earlier row has the same run"),
        (",3,d,", ",4,d,", "format version 4 is newer"),
        ("scored_on", "notes", "not a study's table"),
    ],
)
def test_a_bad_table_is_refused_and_kept(tmp_path, old, new, message):
    path, scores = tmp_path / "results.csv", [results.Result(1, "main", 5, {"sdr": 7.5})]
    for arm in "ab":
        results.append(path, record := results.FinishedRun(arm, 1, "test", "d", {"lr": 1}, scores))
    assert results.read_table(path)[1] == record
    write_text(path, text := path.read_text().replace(old, new))
    with pytest.raises(MajlError, match=message):
        results.append(path, record)
    assert path.read_text() == text


def test_layers_merge_by_one_rule():
    below = {"method": "dwhs", "method_args": {"cap": 3, "hidden": 4}, "teacher": ["a"]}
    above = {"method_args": {"cap": 5}, "teacher": ["b"]}
    assert merged(below, above) == below | above | {"method_args": {"cap": 5, "hidden": 4}}
    assert merged(below, {"method": "dwhs"}) == below and below["method_args"]["cap"] == 3
    assert merged(below, {"method": "naive"}) == {"method": "naive", "teacher": ["a"]}
    first, second, third = (
        parse_overrides(["--opt_class", text])
        for text in ("!name:A {x: 1}", "{y: 2}", "!name:B {}")
    )
    # A trial goes to another process by pickle.
    both = pickle.loads(pickle.dumps(merged(first, second)))
    assert to_plain(both) == {"opt_class": {"!name:A": {"x": 1, "y": 2}}}
    assert to_plain(merged(first, third)) == {"opt_class": {"!name:B": {}}}


@pytest.mark.parametrize(
    ("others", "labels"), [("stems", (1, 0)), ("pitch", (0, 1)), ("none", (0, 0))]
)
def test_labelled_minutes_keeps_whole_clips_and_more_keeps_the_same_ones(mir1k, others, labels):
    def corpus(seconds):
        keys = {"data_folder": mir1k, "labelled_minutes": seconds / 60, "other_labels": others}
        return gather_corpus(load_hparams("study.yaml", keys).settings)

    one, three = corpus(0.9), corpus(2.1)
    assert (len(one.labelled), len(three.labelled)) == (1, 3)
    assert one.labelled[0].name in [track.name for track in three.labelled]
    assert [(t.has_stems, t.has_pitch) for t in one.incomplete] == [labels] * 3
    assert sorted(one.datasets.values()) == ["mir1k", "rest", "rest", "rest"]
    with pytest.raises(MajlError, match="leaves no label to hide"):
        corpus(5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cap: 9", "cap: 0", "trial.yaml, arm high: .*cap must be"),
        ("[high]", "[hihg]", "trial.yaml: .*Did you mean 'high'"),
        ("method_args: {cap: 9}", "seed: 4", "sets each run's seed itself"),
        ("method_args: {cap: 9}", "copies: [high/stage1]", "arm high: Unknown earlier arm"),
        ("split: valid", "split: train", "trial.yaml: split must be"),
        ("method_args: {cap: 9}", "best_of: {plan: final.yaml, arms: [best]}", "validation data"),
        ("method_args: {cap: 9}", "best_of: {plan: trial.yaml, arms: [low]}", "leads back"),
    ],
)
def test_a_bad_plan_stops_before_any_run_trains(study, tmp_path, capsys, old, new, message):
    write_text(tmp_path / "final.yaml", FINAL)
    assert study("--plan", write_text(tmp_path / "trial.yaml", TRIAL.replace(old, new))) == 1
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "study").exists()


def test_the_committed_plans_are_valid_and_those_of_methods_name_each_arms():
    plans = {path.stem: read_plan(path) for path in ROOT.glob("recipes/mir1k/plans/*.yaml")}
    of_recipes = ("networks", "never_harms", "systems", "variants")
    arms = [p.shared | a for n, p in plans.items() if n not in of_recipes for a in p.arms.values()]
    assert arms and all("method" in arm for arm in arms)


@pytest.mark.parametrize("path", sorted(PARTS.parent.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_committed_rows_say_which_split_their_plan_ran_on(path):
    plan, table = read_plan(path), results.read_table(path.with_suffix("") / "results.csv")
    assert {(r.arm, r.seed) for r in table} == {(a, s) for a in plan.arms for s in plan.seeds}
    for record in table:
        arguments = merged(plan.shared, plan.arms[record.arm]).get("dataset_args", {})
        if record.settings is None:
            assert record.data == f"MIR-1K by the split {arguments['split']}"
        else:
            assert record.settings.get("dataset_args", {}) == arguments


def test_the_main_recipe_has_the_papers_weights_in_the_form_that_the_study_measured():
    table = results.read_table(ROOT / "recipes/mir1k/plans/plus/results.csv")
    measured = next(record.settings for record in table if record.arm == "late_pitch_cap_2")
    settings = load_hparams("majl.yaml", {}).settings
    assert settings.method == measured["method"]
    then = {"cap": DEFAULT_CAP, "doubt_from": 0.15}
    assert then | settings.method_args == measured["method_args"]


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
