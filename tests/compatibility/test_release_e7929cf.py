"""What release e7929cf stored still opens, and its runs resume to the results that it gave."""

import shutil
from pathlib import Path

import pytest
import soundfile
from compatibility.comparing import assert_same, contents

import majl_plugins as majl
from majl_plugins.cli.main import main
from majl_plugins.data.datasets import open_dataset

OWN = ["several.safetensors", "several.onnx", "bass.safetensors", "lead.safetensors", "lead.onnx"]
ADAPTERS = ["asteroid_convtasnet", "speechbrain_convtasnet", "hdemucs", "htdemucs", "htdemucs_ft"]
ADAPTERS += ["openunmix", "bs_roformer"]


@pytest.fixture
def expected(unpack):
    return unpack("e7929cf")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("file", [*OWN, *(f"{name}.safetensors" for name in ADAPTERS)])
def test_its_models_give_the_same_stems(expected, file):
    model = (majl.load_exported if file.endswith("onnx") else majl.load_model)(file)
    model.eval_precision, heard = "fp32", expected["models"][file]
    found = majl.separate(*soundfile.read("song.flac"), model, majl.Options(**heard["options"]))
    assert list(found.stems) == list(heard["stems"])
    for name, stem in heard["stems"].items():
        assert found.stems[name][::100] == pytest.approx(stem, abs=1e-4), name


@pytest.mark.parametrize("name", ["two_stages", "several", "instrument", "lead"])
def test_its_stopped_runs_end_as_they_would_have(expected, name, capsys):
    """MIR-1K's default split was another then, and had `leon_1_01` among the training clips."""
    run = expected["runs"][name]
    assert_same(majl.train("majl.yaml", **run["settings"], output_folder=name), run["results"])
    assert f"Resuming {run['stage']} from step 2" in capsys.readouterr().out


def test_its_song_folders_and_its_index_are_kept(expected):
    before = contents("songs") | contents("tree")
    for command in expected["songs"]:
        assert main(command.split()) == 0
    after, index = contents("songs") | contents("tree"), Path("tree/index.csv")
    # Its first column follows the songs to where they are now.
    old, new = (
        [row.split(b",")[1:] for row in own.pop(index).splitlines()] for own in (before, after)
    )
    assert after == before and new == old
    splits = open_dataset("separated", "tree", {})
    tracks = [*splits.train, *splits.valid, *splits.test]
    assert len(tracks) == 3 and all(track.has_stems and track.has_pitch for track in tracks)


def test_its_score_files_are_compared(expected, capsys):
    shutil.copy("scores/two_stages.json", "again.json")
    assert main(["compare", "scores/two_stages.json", "again.json", "--scores", "sdr"]) == 0
    assert (
        f"{expected['runs']['two_stages']['results']['stage2']['sdr']:.2f}"
        in capsys.readouterr().out
    )


def test_its_study_is_summed_up_without_training_again(expected):
    assert main(expected["study"].split()) == 0
    assert "4.69" in Path("records/plan/summary.md").read_text("utf-8")
    assert not list(Path().glob("results/**/model.safetensors"))
