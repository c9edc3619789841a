"""What release e31ae4a wrote still opens, resumes and trains to the same result.

make_archive.py made the archive, and the values in it, with that release's code.
"""

import json
import re
import runpy
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from helpers import tone

import majl_plugins as majl
from majl_plugins.cli.main import main
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams


@pytest.fixture
def expected(unpack):
    yield unpack("e31ae4a")
    sys.modules.pop("own_models", None)


def assert_same(results, expected):
    """Every score that the release gave; later ones may stand beside them."""
    assert results.keys() == expected.keys()
    for stage, scores in expected.items():
        for name, value in scores.items():
            # The release's own BSS Eval figures for these runs vary by 0.007 dB.
            tolerance = 0.02 if name.startswith("bss") else 0.002
            assert results[stage][name] == pytest.approx(value, abs=tolerance), (stage, name)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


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


def test_a_recipe_with_each_of_its_keys_trains(expected):
    assert_same(majl.train("every_key.yaml", output_folder="run"), expected["every_key"])


def test_its_yaml_files_load_from_a_copy_and_by_name(expected):
    presets, recipes = (sorted(Path(top).rglob("*.yaml")) for top in ("hparams", "recipes"))
    assert (len(presets), len(recipes)) == (33, 9)
    for path in presets:
        names = path, path.relative_to("hparams")
        copy, todays = (load_hparams(str(name), {}, run_options.NAMES) for name in names)
        assert copy.settings.output_folder == todays.settings.output_folder
    for path in recipes:
        load_hparams(str(path), {}, run_options.NAMES)


@pytest.mark.parametrize("name", ["example_plugin", "example_task"])
def test_its_example_plugins_train_and_are_used(expected, registry, name):
    (script,), (recipe,) = Path(name).glob("*.py"), Path(name).glob("*.yaml")
    registry.add(SimpleNamespace(**runpy.run_path(str(script))), script.stem)
    results = majl.train(str(recipe), **expected["examples"]["settings"], output_folder="run")
    assert_same(results, expected["examples"]["results"][name])
    assert main(["separate", "song.flac", "--model", "run", "-o", "out"]) == 0
    written = "vocals.wav" if name == "example_plugin" else "activity.csv"
    assert Path("out/song", written).exists()


def test_a_stage_that_it_began_keeps_its_rule_of_doubt_through_later_checkpoints():
    def resumed(state):
        method = majl.DynamicWeightsPlus(majl.PitchGrid())
        method.load_state_dict(state)
        return method

    # Without the paper's weights, the release's method stored nothing.
    assert resumed(resumed({}).state_dict()).doubt_from == 0.15
    assert resumed(majl.DynamicWeightsPlus(majl.PitchGrid()).state_dict()).doubt_from is None
