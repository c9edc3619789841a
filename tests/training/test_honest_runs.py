"""What the user wrote wins, held-out songs stay out, and nothing untrained passes for trained."""

import json
import runpy
import shutil
import sys

import pytest
import torch
from helpers import QUICK, ROOT, TINY_SPEC, flags, tone, write_audio, write_text

from majl_plugins import (
    AudioSource,
    MajlError,
    Objective,
    Separator,
    Splits,
    Track,
    hookimpl,
    load_model,
    save_model,
    train,
)
from majl_plugins.evaluation.trained_tracks import trained_among, training_marks
from majl_plugins.models.building import build_model
from majl_plugins.training import experiment, start
from majl_plugins.training.config import layers
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import gather_corpus


class StoppedError(Exception):
    pass


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("recipes/*/train.py")), ids=lambda p: p.parts[-2]
)
def test_a_script_chooses_the_dataset_only_if_the_user_has_not(script, tmp_path, monkeypatch):
    def stop(_, hparams):
        raise StoppedError(hparams.settings.dataset, hparams.settings.dataset_args)

    def chosen(*words):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, words)])
        with pytest.raises(StoppedError) as caught:
            runpy.run_path(str(script), run_name="__main__")
        return caught.value.args

    monkeypatch.setattr(experiment.Experiment, "__init__", stop)
    text = "extends: majl.yaml\ndataset: ikala\ndataset_args: {a: 1}"
    assert chosen(write_text(tmp_path / "mine.yaml", text)) == ("ikala", {"a": 1})
    assert chosen("majl.yaml") == (script.parent.name, {})


def test_which_files_are_the_users(tmp_path, monkeypatch):
    def chosen(path, **keys):
        settings = load_hparams(str(path), keys, usual_dataset="medleydb").settings
        return settings.dataset, settings.dataset_args

    packaged = shutil.copytree(layers.PACKAGED, tmp_path / "installed")
    clone = shutil.copytree(layers.PACKAGED, tmp_path / "hparams")
    monkeypatch.setattr(layers, "PACKAGED", packaged)
    assert chosen(clone / "majl.yaml") == chosen(clone / "jepoo.yaml") == ("medleydb", {})
    assert chosen("paper/unet_crepe") == ("medleydb", {"split": "random"})
    assert chosen("majl", dataset="ikala") == ("ikala", {})
    only_arguments = write_text(tmp_path / "a.yaml", "extends: majl.yaml\ndataset_args: {a: 1}")
    assert chosen(only_arguments) == ("medleydb", {"a": 1})
    assert chosen(write_text(tmp_path / "b.yaml", "seed: 2")) == ("medleydb", {})
    mine = write_text(packaged / "mine.yaml", "extends: majl.yaml\ndataset: mir1k\nlr: 0.5")
    assert chosen(mine) == ("mir1k", {})
    assert load_hparams(str(mine), {"from": "karaoke"}).settings.opt_class.keywords["lr"] == 0.5
    edited = (packaged / "majl.yaml").read_text().replace("dataset: mir1k", "dataset: ikala")
    assert chosen(write_text(packaged / "majl.yaml", edited)) == ("ikala", {})


def test_a_song_that_an_extra_dataset_validates_on_never_trains(registry, tmp_path):
    def song(name):
        return Track(name, mixture=(AudioSource(tmp_path / "a.wav"),), song=name)

    class Plugin:
        @hookimpl
        def majl_datasets(self):
            return {
                "one": lambda _: Splits([song("A & B - Tune"), song("C - Air")]),
                "two": lambda _: Splits([song("D - Reel")], valid=[song("AandB_Tune")]),
            }

    registry.add(Plugin(), "test")
    extras = {"two": str(tmp_path)}
    settings = Settings(dataset="one", data_folder=str(tmp_path), extra_datasets=extras)
    assert [track.name for track in gather_corpus(settings).train] == ["C - Air", "two/D - Reel"]
    assert len(gather_corpus(settings, earlier=True).train) == 3


def test_a_stored_run_keeps_its_releases_splits_through_later_records(run, tmp_path, monkeypatch):
    asked = []

    def gather(settings, earlier):
        asked.append(earlier)
        return gather_corpus(settings, earlier)

    monkeypatch.setattr(experiment, "gather_corpus", gather)
    run(max_steps=1)
    record = json.loads((tmp_path / "run/run.json").read_text())
    del record["began_in"]
    write_text(tmp_path / "run/run.json", json.dumps(record | {"format_version": 2}))
    run(max_steps=2)
    assert train(tmp_path / "run/hyperparams.yaml", max_steps=3)["stage1"]["steps"] == 3
    assert asked == [False, True, True]


def clips(mir1k, *singers):
    return [Track(s, mixture=(AudioSource(mir1k / f"Wavfile/{s}_1_01.wav"),)) for s in singers]


def test_a_model_records_its_own_tracks_and_its_teachers(run, mir1k, tmp_path):
    def learned(path):
        tracks = clips(mir1k, "amy", "Ani", "leon", "titon", "bug", "ariel")
        return [track.name for track in trained_among(tracks, load_model(path).trained_on)]

    teacher = build_model(TINY_SPEC)
    teacher.trained_on = training_marks(clips(mir1k, "ariel"))
    save_model(teacher, tmp_path / "teacher.safetensors")
    results = run(labelled_singers=2, teacher=tmp_path / "teacher.safetensors", max_steps=1)
    assert learned(tmp_path / "run/stage1") == ["amy", "leon"]
    assert learned(tmp_path / "run") == ["amy", "Ani", "leon", "titon", "ariel"]
    assert "sdr" in results["stage1"] and "sdr" not in results["stage2"]
    assert b"amy" not in (tmp_path / "run/model.safetensors").read_bytes()[:20000]


@pytest.mark.parametrize("key", ["model_from", "estimator_from"])
def test_tracks_that_trained_the_starting_weights_are_not_scored(run, mir1k, tmp_path, capsys, key):
    for old, new, hz in (("ariel", "khair", 700), ("bug", "tammy", 130)):
        write_audio(mir1k / f"Wavfile/{new}_1_01.wav", [[0.1, 1]] * tone(hz, 1)[:, None])
        shutil.copy(mir1k / f"PitchLabel/{old}_1_01.pv", mir1k / f"PitchLabel/{new}_1_01.pv")
    model = build_model(TINY_SPEC)
    model.trained_on = training_marks(clips(mir1k, "ariel", "bug"))
    save_model(model, tmp_path / "start.safetensors")
    results = run(**{key: tmp_path / "start.safetensors"}, max_steps=1)
    scores = json.loads((tmp_path / "run/stage1/scores.json").read_text())
    assert [clip["name"] for clip in scores["clips"]] == ["khair_1_01"]
    assert results["stage1"]["trained_tracks_left_out"] == 1
    assert capsys.readouterr().out.count("1 of the 2 tracks trained the model") == 2


def test_a_training_song_under_another_name_does_not_validate(run, mir1k, tmp_path):
    for place, suffix in (("Wavfile", "wav"), ("PitchLabel", "pv")):
        shutil.copy(mir1k / place / f"amy_1_01.{suffix}", mir1k / place / f"bug_1_02.{suffix}")
    run("copied", max_steps=1)
    (mir1k / "Wavfile/bug_1_02.wav").unlink()
    run("clean", max_steps=1)
    copied, clean = (
        json.loads((tmp_path / name / "stage1/history.json").read_text())[0]["valid"]
        for name in ("copied", "clean")
    )
    assert copied == clean != {}


class Mine(Objective):
    def forward(self, batch, progress):
        return (self.model.separate(batch.mixture) - batch.target).abs().mean(), {}


class SelfTaught(Mine):
    makes_own_labels = True


class Loaded(Separator):
    """Its weights are the same under any seed, as those from a file are."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, mixture):
        return mixture * self.gain


@pytest.fixture
def stems_only(tmp_path):
    for number in range(3):
        for name, hz in (("vocals", 220), ("accompaniment", 95)):
            write_audio(tmp_path / f"songs/{number}/{name}.wav", tone(hz * 1.3**number, 1))
    return {"dataset": "custom", "data_folder": tmp_path / "songs", "max_steps": 1}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"objective": Mine}, "No training track has the pitch of 'vocals'"),
        ({"use_pseudo_labels": False}, "No training track has the pitch of 'vocals'"),
        ({"freeze_estimator": True}, "The estimator is frozen, but untrained"),
        ({"freeze_separator": True, "separator_from": "random"}, "The separator is frozen"),
        ({"objective": "pitch_on_stems"}, "The separator is frozen, but untrained"),
    ],
)
def test_a_half_that_would_stay_untrained_is_refused(run, stems_only, tmp_path, keys, cause):
    with pytest.raises(MajlError, match=cause):
        run(**stems_only, **keys)
    assert not (tmp_path / "run").exists()


def test_halves_that_are_trained_some_other_way_are_accepted(run, stems_only, tmp_path):
    save_model(build_model(TINY_SPEC), tmp_path / "a.safetensors")
    run("trained", **stems_only, objective=Mine, estimator_from=tmp_path / "a.safetensors")
    run("taught", **stems_only, objective=SelfTaught)
    run("loaded", separator=Loaded, freeze_separator=True, separator_args=None, max_steps=1)
    assert len(list(tmp_path.glob("*/results.json"))) == 3


class Chained(Mine):
    stage_shares = (0.5, 0.5)


def test_an_early_stage_of_a_chain_is_not_offered_as_the_runs_model(mir1k, tmp_path):
    keys = {"data_folder": mir1k, "output_folder": tmp_path / "run", "objective": Chained}
    for stage, has_model in ((1, False), (2, True)):
        with experiment.Experiment(load_hparams("majl", QUICK | keys | {"max_steps": 1})) as run:
            run.train(stage)
            assert len(run.finish()) == stage
        assert (tmp_path / "run/model.safetensors").exists() == has_model


def test_a_model_is_built_once_for_each_stage(mir1k, tmp_path, monkeypatch):
    built, original = [], start.start_cascades
    monkeypatch.setattr(
        start, "start_cascades", lambda *a, **k: built.append(1) or original(*a, **k)
    )
    keys = QUICK | {"data_folder": mir1k, "output_folder": tmp_path / "run", "max_steps": 1}
    monkeypatch.setattr(
        sys, "argv", ["train.py", "majl.yaml", *flags(keys), "--labelled_singers=2"]
    )
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "recipes/mir1k/train.py"), run_name="__main__")
    assert len(built) == 2
