"""A run, published and then used by a colleague through a hub on this machine."""

import json
import re
import shutil

import pytest
import yaml
from helpers import QUICK, make_mir1k, tone, write_audio, write_text

from majl_plugins import MajlError, load_exported, load_model, train
from majl_plugins.cli.main import main
from majl_plugins.storage.record import replacing
from majl_plugins.training.config.hparams import load_hparams


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    settings = QUICK | {"max_steps": 2, "estimator_args": {}, "estimator_from": "karaoke"}
    train(
        "majl.yaml", **settings, data_folder=make_mir1k(folder / "M"), output_folder=folder / "run"
    )
    return folder / "run"


def test_a_colleague_runs_what_was_published(run, server, tmp_path, capsys):
    folder = tmp_path / "tenor"
    words = ["publish", str(run), "-o", str(folder), "--name", "ann/tenor", "--license", "MIT"]
    assert main(words) == 0 and not server.requests
    assert "hf upload ann/tenor" in capsys.readouterr().out
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    texts = {"README.md", "recipe.yaml", "results.json"}
    assert files.keys() == texts | {"model.onnx", "model.safetensors", ".majl.json"}
    assert not any(run.parent.name.encode() in content for content in files.values())

    _, about, card = files["README.md"].decode().split("---\n", 2)
    assert yaml.safe_load(about)["license"] == "mit"
    sdr = json.loads((run / "results.json").read_text())["stage1"]["sdr"]
    assert f"| mir1k | sdr | {sdr:.2f} dB |" in card
    assert "| mir1k | Training data | none stated |" in card
    assert "| karaoke | Starting weights of the estimator | " in card
    theirs = load_hparams(str(folder / "recipe.yaml"), {}).settings
    assert (theirs.max_steps, theirs.estimator_from, theirs.data_folder) == (2, "karaoke", None)

    server.push("ann/tenor", folder)
    assert load_exported("hf://ann/tenor/model.onnx").fingerprint() == load_model(run).fingerprint()
    command = next(line for line in card.splitlines() if line.startswith("majl ")).split()[1:]
    command[1] = str(write_audio(tmp_path / "song.wav", tone(220, 0.5)))
    assert main([*command, "-o", str(tmp_path), "-q"]) == 0
    assert (tmp_path / "song/vocals.wav").is_file()


def test_names_stay_text_and_a_stale_export_goes(run, tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise MajlError("The model cannot be exported: it sorts.")

    monkeypatch.setattr("majl_plugins.tools.publishing.export_model", refuse)
    copy, folder = shutil.copytree(run, tmp_path / "run"), tmp_path / "out"
    record = json.loads((copy / "run.json").read_text())
    record["settings"] |= {"teacher": ["/home/ann/<b>|[x](y).pt", "htdemucs"], "dataset": "custom"}
    write_text(copy / "run.json", json.dumps(record))
    recipe = (copy / "hyperparams.yaml").read_text().replace("hop: 320", "hop: 320  # /home/ann")
    write_text(copy / "hyperparams.yaml", recipe)
    write_text(folder / ".gitattributes", "mine")
    with replacing(folder, "model.onnx") as staged:
        staged.write_text("an export of earlier weights")
    words = ["publish", str(copy), "-o", str(folder)]
    assert main(words) == 1 and main([*words, "--overwrite"]) == 0
    assert "model.onnx is left out. The model cannot be exported" in capsys.readouterr().err
    assert not (folder / "model.onnx").exists() and (folder / ".gitattributes").exists()
    card = (folder / "README.md").read_text()
    assert r"| &lt;b&gt;\|[x]\(y).pt | Teacher" in card and "scientific purposes only" in card
    assert "| custom | Training data | not known" in card and "license: unknown" in card
    assert "model.onnx" not in card and "/home" not in card
    assert "#" not in (folder / "recipe.yaml").read_text()


def test_only_what_majl_published_is_replaced(run, tmp_path, capsys):
    mine = [write_text(tmp_path / name, "mine") for name in ("README.md", "model.onnx")]
    words = ["publish", str(run), "-o", str(tmp_path), "--overwrite", "--no-export"]
    assert main(words) == 1 and "holds README.md, which MAJL" in capsys.readouterr().err
    assert [path.read_text() for path in mine] == ["mine", "mine"]
    mine[0].unlink()
    assert main(words) == 0
    write_text(mine[0], "edited")
    assert main(words) == 0 and mine[1].read_text() == "mine"
    assert [path.read_text() for path in tmp_path.glob("*.old*")] == ["edited"]


def test_the_card_names_the_user_s_module_and_the_terms_of_the_data(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    write_text(tmp_path / "loops.py", "from majl_plugins import JointBrain as Sparse")
    record = json.loads((copy / "run.json").read_text())
    record["settings"]["dataset"], record["search_folders"] = "multitracks", [str(tmp_path)]
    write_text(copy / "run.json", json.dumps(record))
    recipe = re.sub("(?m)^brain:.*", "", (copy / "hyperparams.yaml").read_text())
    write_text(copy / "hyperparams.yaml", f"{recipe}\nbrain: !name:loops.Sparse\n")
    assert main(["publish", str(copy), "-o", str(tmp_path / "out"), "--no-export"]) == 0
    card = (tmp_path / "out/README.md").read_text()
    assert "the data and the module `loops` (for `Sparse`" in card
    assert "| multitracks | Training data | teaching and non-commercial use |" in card


@pytest.mark.parametrize("cause", ["no labels", "frozen"])
def test_an_untrained_half_is_not_published(run, tmp_path, capsys, cause):
    copy = shutil.copytree(run, tmp_path / "run")
    record = json.loads((copy / "run.json").read_text())
    record["settings"] |= {"estimator_from": None, "freeze_estimator": cause == "frozen"}
    write_text(copy / "run.json", json.dumps(record))
    for path in copy.glob("stage*/history.json") if cause == "no labels" else ():
        write_text(path, re.sub(r'("pitch_loss": )[^,\n]+', r"\g<1>0.0", path.read_text()))
    assert main(["publish", str(copy), "-o", str(tmp_path / "out"), "--no-export"]) == 1
    assert "estimator of 'vocals' was never trained" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_only_a_finished_run_is_published_and_not_onto_itself(run, tmp_path, capsys):
    unfinished = write_text(tmp_path / "early/run.json", (run / "run.json").read_text()).parent
    for source, output, message in (
        (tmp_path, tmp_path / "out", "is not a run's folder"),
        (unfinished, tmp_path / "out", "has not finished"),
        (run, run, "Publish into another one"),
    ):
        assert main(["publish", str(source), "-o", str(output), "--overwrite"]) == 1
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
