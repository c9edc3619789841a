"""What release 3dd34c8 wrote still opens, resumes and trains to the same result.

make_archive.py made the archive, and the values in it, with that release's code.
"""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import BRIEF, TCN, make_duos, tone, write_text

from majl_plugins import MajlError, load_model, separate, train
from majl_plugins.training.config import layers, run_options
from majl_plugins.training.config.hparams import load_hparams


@pytest.fixture
def expected(unpack):
    return unpack("3dd34c8")


def assert_same(results, expected):
    assert results.keys() == expected.keys()
    for stage, scores in expected.items():
        # The release's own SAR varies by 0.006 dB between processors.
        assert results[stage] == {
            name: pytest.approx(value, abs=0.01 if name == "bss_sar" else 0.002)
            for name, value in scores.items()
        }


@pytest.mark.parametrize("name", ["majl", "stacked_unet"])
def test_its_model_files_separate_as_they_did(expected, name):
    vocals = separate(tone(220, 0.5), 16000, load_model(f"{name}.safetensors")).vocals
    # The compact models run in bfloat16 where the hardware has it.
    assert np.std(vocals) == pytest.approx(expected[name]["vocals"], rel=0.01)


@pytest.mark.parametrize("name", ["majl", "stacked_unet"])
def test_its_yaml_files_train_to_its_results(expected, name):
    results = train(f"hparams/{name}.yaml", **expected[name]["settings"], tensorboard=False)
    assert_same(results, expected[name]["results"])
    folder = {"majl": "compact-compact-dwhs_plus-1", "stacked_unet": "stacked_unet-spsp-1"}[name]
    assert Path("results/mir1k", folder, "model.safetensors").exists()


def test_its_stopped_run_resumes_though_a_default_has_changed(expected, monkeypatch, capsys):
    today = (layers.PACKAGED / "majl.yaml").read_text()
    write_text(Path("later/majl.yaml"), today.replace("blur_cents: 25", "blur_cents: 5"))
    monkeypatch.setattr(layers, "PACKAGED", Path("later"))
    settings = expected["majl"]["settings"] | {"output_folder": "stopped", "tensorboard": False}
    labels = {path: path.read_bytes() for path in Path("stopped").glob("pseudo_labels/*.safe*")}
    with pytest.raises(MajlError, match="batch_size was 2, now 3"):
        train("majl.yaml", **settings | {"batch_size": 3})
    assert_same(train("majl.yaml", **settings), expected["majl"]["results"])
    log = capsys.readouterr().out
    assert "Resuming stage2 from step 2" in log
    assert "keeps its own: blur_cents 25" in log and "method_args" in log
    assert len(labels) == 2 and all(path.read_bytes() == old for path, old in labels.items())


def test_its_stopped_run_resumes_by_its_own_file_from_elsewhere(expected, monkeypatch):
    monkeypatch.chdir("hparams")
    results = train("../stopped/hyperparams.yaml", tensorboard=False)
    assert_same(results, expected["majl"]["results"])
    assert not Path("stopped").exists()


def test_all_its_yaml_files_load_and_keep_their_output_folders(expected):
    def folder_of(name):
        return load_hparams(str(name), {}, run_options.NAMES).settings.output_folder

    folders = {path.as_posix(): folder_of(path) for path in Path("hparams").rglob("*.yaml")}
    assert len(folders) == 33
    for name in ("majl", "asteroid", "paper/resunet_crepe", "paper/unet_harmof0"):
        assert folder_of(name) == folders[f"hparams/{name}.yaml"]


def test_its_recipe_for_scores_trains_three_stages(expected):
    data = {"dataset": "scores", "data_folder": make_duos(Path("duos")), "network_args": TCN}
    results = train("hparams/score_supervised.yaml", **BRIEF | data)
    assert [results[f"stage{number}"]["steps"] for number in (1, 2, 3)] == [2, 2, 2]


def test_its_example_plugin_trains(expected, registry):
    plugin = runpy.run_path("example_plugin/majl_example.py")
    registry.add(SimpleNamespace(**plugin), "majl-example")
    results = train("example_plugin/example.yaml", **BRIEF, data_folder="MIR-1K")
    model = load_model("results/mir1k/gru_masker-spectrum_classifier-dwhs_plus-1")
    assert results["stage1"]["steps"] == 2 and model.separator.gru.hidden_size == 96


def test_a_run_of_its_paper_preset_keeps_its_split(expected, monkeypatch):
    settings = BRIEF | {"data_folder": "MIR-1K", "output_folder": "run"}
    settings["estimator_args"] = {"filters": 16, "width": 16, "blocks": 1}
    with monkeypatch.context() as earlier:
        earlier.setattr(layers, "PACKAGED", Path("hparams"))
        train("paper/cnn_raw.yaml", **settings | {"max_steps": 1})
    assert train("paper/cnn_raw.yaml", **settings)["stage1"]["steps"] == 2
    (clip,) = json.loads(Path("run/stage1/scores.json").read_text())["clips"]
    assert clip["name"] == "ariel_1_01"
