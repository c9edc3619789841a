"""What release e31ae4a stored still opens, and its runs resume to the results that it gave."""

import json
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
from compatibility.comparing import assert_same, contents
from helpers import tone

import majl_plugins as majl
from majl_plugins.cli.main import main


@pytest.fixture
def expected(unpack):
    yield unpack("e31ae4a")
    sys.modules.pop("own_models", None)


@pytest.mark.parametrize("suffix", ["safetensors", "onnx"])
@pytest.mark.parametrize("name", ["cascade", "stacked_unet"])
def test_its_model_files_and_exports_hear_what_they_heard(expected, name, suffix):
    model = (majl.load_exported if suffix == "onnx" else majl.load_model)(f"{name}.{suffix}")
    if suffix != "onnx":
        model.eval_precision = "fp32"
    found = majl.separate(*soundfile.read("song.flac"), model, majl.Options(voicing_threshold=0))
    heard = expected["songs"][name]
    assert found.vocals[::100] == pytest.approx(heard["vocals"], abs=1e-4)
    assert found.pitch.confidence == pytest.approx(heard["confidence"], abs=1e-4)
    assert np.array(found.notes) == pytest.approx(np.array(heard["notes"]), abs=0.01)


@pytest.mark.parametrize("name", ["cascade", "stacked_unet"])
def test_its_song_folders_are_kept_completed_and_guarded(expected, name, capsys):
    command = f"separate song.flac -o songs/{name} --model {name}.onnx".split()
    flags, before = expected["songs"][name]["flags"].split(), contents(f"songs/{name}")
    assert main([*command, *flags]) == 0
    assert contents(f"songs/{name}") == before
    lost = Path(f"songs/{name}/song/f0.csv")
    curve = np.loadtxt(lost, delimiter=",", skiprows=1)
    lost.unlink()
    assert main([*command, *flags]) == 0
    assert np.loadtxt(lost, delimiter=",", skiprows=1) == pytest.approx(curve, abs=0.02)
    capsys.readouterr()
    assert main([*command, *flags, "--fmax", "500"]) == 1
    assert "fmax" in capsys.readouterr().err
    assert main([*command, *flags, "--fmax", "500", "--overwrite"]) == 0


def test_its_run_stopped_in_stage_two_ends_as_it_would_have(expected, capsys):
    settings = expected["majl"]["settings"] | {"output_folder": "stopped", "tensorboard": False}
    assert_same(majl.train("majl.yaml", **settings), expected["majl"]["results"])
    assert "Resuming stage2 from step 2" in capsys.readouterr().out
    last = json.loads(Path("stopped/stage2/history.json").read_text())[-1]
    unbroken = expected["majl"]["history"][-1]
    assert last["train"]["loss"] == pytest.approx(unbroken["train"]["loss"], abs=0.002)
    assert last["valid"]["sdr"] == pytest.approx(unbroken["valid"]["sdr"], abs=0.002)


@pytest.mark.parametrize("recipe", ["own.yaml", "own_stopped/hyperparams.yaml"])
def test_its_run_that_stores_classes_by_their_modules_resumes(expected, recipe, capsys):
    classes = {"opt_class": partial(majl.Muon, lr=0.01), "brain": majl.JointBrain}
    settings = expected["own"]["settings"] | classes | {"output_folder": "own_stopped"}
    results = majl.train(recipe, **settings if recipe == "own.yaml" else {})
    assert_same(results, expected["own"]["results"])
    assert "Resuming stage1 from step 2" in capsys.readouterr().out


def test_its_model_of_a_users_classes_opens(expected, monkeypatch):
    monkeypatch.syspath_prepend(".")
    from own_models import OnGrid, Wrapper

    classes = [Wrapper, OnGrid, majl.CompactSeparator, majl.PitchGrid, majl.NoteRules]
    model = majl.load_model("own.safetensors", classes=classes)
    assert model.grid.bins == 60
    assert np.std(majl.separate(tone(220, 0.5), 16000, model).vocals) > 0.01


def test_its_study_is_summed_up_from_its_records(expected):
    command = "study study.yaml --plan plan.yaml --records records --data_folder MIR-1K"
    assert main(command.split()) == 0
    figures = re.findall(r"-?\d+\.\d+", Path("records/plan/summary.md").read_text("utf-8"))
    assert set(expected["study"]) <= set(figures)
    assert not list(Path().glob("results/**/model.safetensors"))


def test_a_stage_that_it_began_keeps_its_rule_of_doubt_through_later_checkpoints():
    def resumed(state):
        method = majl.DynamicWeightsPlus(majl.PitchGrid())
        method.load_state_dict(state)
        return method

    # Without the paper's weights, the release's method stored nothing.
    assert resumed(resumed({}).state_dict()).doubt_from == 0.15
    assert resumed(majl.DynamicWeightsPlus(majl.PitchGrid()).state_dict()).doubt_from is None
