"""What release 3dd34c8 stored still opens, and its runs resume to the results that it gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from compatibility.comparing import assert_same
from helpers import BRIEF, tone, write_text

from majl_plugins import MajlError, load_model, separate, train
from majl_plugins.training.config import layers


@pytest.fixture
def expected(unpack):
    return unpack("3dd34c8")


@pytest.mark.parametrize("name", ["majl", "stacked_unet"])
def test_its_model_files_separate_as_they_did(expected, name):
    vocals = separate(tone(220, 0.5), 16000, load_model(f"{name}.safetensors")).vocals
    # The compact models run in bfloat16 where the hardware has it.
    assert np.std(vocals) == pytest.approx(expected[name]["vocals"], rel=0.01)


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


def test_a_run_of_its_paper_preset_keeps_its_split(expected, monkeypatch):
    settings = BRIEF | {"data_folder": "MIR-1K", "output_folder": "run"}
    settings["estimator_args"] = {"filters": 16, "width": 16, "blocks": 1}
    with monkeypatch.context() as earlier:
        earlier.setattr(layers, "PACKAGED", Path("hparams"))
        train("paper/cnn_raw.yaml", **settings | {"max_steps": 1})
    assert train("paper/cnn_raw.yaml", **settings)["stage1"]["steps"] == 2
    (clip,) = json.loads(Path("run/stage1/scores.json").read_text())["clips"]
    assert clip["name"] == "ariel_1_01"
