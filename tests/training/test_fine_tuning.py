"""`majl train --from MODEL`."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from helpers import BRIEF, TINY_SPEC, UNET, flags, same, tone, write_audio, write_text

from majl_plugins import (
    MajlError,
    Objective,
    Options,
    evaluate,
    load_model,
    save_model,
    separate,
    train,
)
from majl_plugins.cli.main import main
from majl_plugins.core.targets import BACKING, LEAD
from majl_plugins.models.building import build_model, build_network, set_voicing_threshold
from majl_plugins.nn.joint import SourcesModel
from majl_plugins.nn.model import NetworkSpec
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.start import build_objective
from majl_plugins.training.voicing import best_threshold


def settings(name=None, **keys):
    return load_hparams(name and str(name), keys).settings


def saved(model, path):
    save_model(model, path)
    return str(path)


def assert_starts_as(chosen, source):
    model, start = build_objective(chosen).model, load_model(source)
    assert model.fingerprint() == start.fingerprint()


@pytest.mark.parametrize(("name", "objective"), [("karaoke", None), ("piano", "piano")])
@pytest.mark.parametrize("recipe", [None, "demo.yaml"])
def test_a_named_model_starts_whole(name, objective, recipe):
    chosen = settings(recipe, model_from=name)
    assert_starts_as(chosen, name)
    assert chosen.objective == objective
    assert chosen.opt_class.keywords == {"lr": 0.0004, "matrix_lr": 0.001}
    assert chosen.output_folder == f"results/{chosen.dataset}/tuned-{name}-1"


@pytest.mark.parametrize("recipe", [None, "demo.yaml"])
def test_the_shipped_model_starts_with_its_lead_and_backing(recipe):
    assert_starts_as(
        settings(recipe, model_from="shipped", objective="lead_and_backing"), "shipped"
    )
    chosen = settings(recipe, model_from="shipped")
    song, voices = tone(220, 1, 44100, vibrato=0.5), Options(stems=(LEAD, BACKING))
    models = build_objective(chosen).model.eval(), load_model("shipped")
    tuned, shipped = (separate(song, 44100, model, voices).stems for model in models)
    assert all(np.allclose(tuned[name], shipped[name], atol=0.01) for name in voices.stems)
    assert chosen.objective is None
    assert chosen.opt_class.keywords == {"lr": 0.0004, "matrix_lr": 0.001}
    assert chosen.output_folder == f"results/{chosen.dataset}/tuned-shipped-1"


def test_the_tuned_shipped_model_still_divides_its_vocals(mir1k, tmp_path, monkeypatch):
    monkeypatch.setattr(Objective, "merit", lambda *_: 0.0)
    keys = {"data_folder": mir1k, "output_folder": tmp_path / "run", "max_steps": 1}
    train(model_from="shipped", **BRIEF | keys)
    tuned, song = load_model(tmp_path / "run"), tone(220, 1, 44100, vibrato=0.5)
    assert not same(tuned.separator.state_dict(), load_model("shipped").separator.state_dict())
    voices = separate(song, 44100, tuned, Options(stems=(LEAD, BACKING))).stems
    vocals = separate(song, 44100, tuned).vocals
    assert voices[LEAD] + voices[BACKING] == pytest.approx(vocals, abs=1e-3)


def test_what_the_user_sets_stays(tmp_path):
    source = saved(build_model(replace(TINY_SPEC, hop=160)), tmp_path / "a.safetensors")
    other = write_text(tmp_path / "other.yaml", "extends: majl.yaml\nlr: 0.02\nseparator: unet")
    chosen = settings(other, model_from=source, output_folder="here")
    assert chosen.opt_class.keywords == {"lr": 0.02, "matrix_lr": 0.001}
    assert chosen.output_folder == "here"
    assert_starts_as(chosen, source)
    bare = settings(
        write_text(tmp_path / "bare.yaml", f"root: {tmp_path}\nfrom: !ref <root>/a.safetensors")
    )
    assert bare.opt_class.keywords == {"lr": 0.0001}
    assert_starts_as(bare, source)

    with pytest.raises(MajlError, match="its estimator is 'compact', not 'crepe_small'"):
        build_objective(settings(model_from=source, estimator="crepe_small"))
    with pytest.raises(MajlError, match="do not fit these estimator_args"):
        build_objective(settings(model_from=source, estimator_args={"width": 8}))
    swapped = settings(model_from=source, estimator="crepe_small", estimator_from="random")
    separator = build_objective(swapped).model.separator
    assert same(load_model(source).separator.state_dict(), separator.state_dict())


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"estimator_from": "karaoke"}, 0.0004),
        ({"freeze_estimator": True}, 0.0004),
        ({"estimator_from": "karaoke", "lr": 0.003}, 0.003),
        ({"estimator_from": "karaoke", "note_network": {}}, 0.004),
        ({"estimator_from": "random"}, 0.004),
        ({}, 0.004),
    ],
)
def test_the_rates_are_lowered_unless_something_new_has_to_learn(keys, rate):
    assert settings("majl", separator_from="karaoke", **keys).opt_class.keywords["lr"] == rate


def test_each_target_keeps_its_own_cascade(tmp_path):
    low = TINY_SPEC.estimator_args | {"lowest_hz": 27.5, "bins": 260}
    specs = [
        replace(TINY_SPEC, target="pad", estimator="", estimator_args={}),
        replace(TINY_SPEC, target="bass", estimator_args=low),
        TINY_SPEC,
    ]
    source = saved(SourcesModel(list(map(build_model, specs))), tmp_path / "a.safetensors")
    assert_starts_as(settings(model_from=source), source)
    bass = build_objective(settings(model_from=source, targets={"bass": "*low*"})).model
    assert bass.fingerprint() == load_model(source).members[1].fingerprint()


def test_a_network_is_tuned_and_resumed_from_the_command_line(mir1k, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    network = build_network(NetworkSpec("stacked_unet", UNET["network_args"]))
    saved(network, tmp_path / "007")
    words = ["train", "--from", "007", "--data_folder", str(mir1k), *flags(BRIEF)]
    assert main(words) == 0
    folder = tmp_path / "results/mir1k/tuned-007-1"
    assert "Starting scores" in capsys.readouterr().out
    assert load_model(folder).spec == network.spec
    assert json.loads((folder / "run.json").read_text())["settings"]["objective"] == "salience"
    assert train(folder / "hyperparams.yaml", max_steps=3)["stage1"]["steps"] == 3
    saved(build_network(network.spec), tmp_path / "007")
    assert main([*words, "--max_steps", "3"]) == 1
    assert "the weights of model" in capsys.readouterr().err


def test_the_tuned_model_labels_what_lacks_labels(mir1k, tmp_path, capsys):
    source = saved(build_model(TINY_SPEC), tmp_path / "a.safetensors")
    keys = {"data_folder": mir1k, "output_folder": tmp_path / "run", "max_steps": 1}
    train(model_from=source, labelled_singers=2, skip_stage1=True, **BRIEF | keys)
    assert f"{source} labels them" in capsys.readouterr().out


def test_a_model_file_chooses_no_import(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "unasked.py", "class CompactSeparator: ...")
    model = build_model(TINY_SPEC)
    model.spec = replace(model.spec, separator="unasked.CompactSeparator")
    source = saved(model, tmp_path / "a.safetensors")
    with pytest.raises(MajlError, match="no installed plugin offers this class"):
        settings(model_from=source)
    assert settings("majl.yaml", model_from=source).separator.startswith("majl_plugins.")
    assert "unasked" not in sys.modules


@pytest.mark.parametrize("key", ["separator_from", "estimator_from"])
def test_an_empty_key_keeps_no_half_from_the_model(key, tmp_path):
    copied = write_text(tmp_path / "a.yaml", f"extends: majl.yaml\nfrom: karaoke\n{key}: null")
    for chosen in (settings(copied), settings(model_from="karaoke", **{key: None})):
        assert_starts_as(chosen, "karaoke")


def test_a_tuned_estimator_gets_the_threshold_that_fits_it(run, mir1k, tmp_path):
    """Its package's threshold, 0.03, voices the pauses too."""
    for path in mir1k.glob("Wavfile/*.wav"):
        stereo = soundfile.read(path)[0]
        stereo[8000:, 1] = 0
        write_audio(path, stereo)
        labels = mir1k / f"PitchLabel/{path.stem}.pv"
        write_text(labels, "".join(labels.read_text().splitlines(True)[:24]) + "0\n" * 25)
    small = {"width": 2, "blocks": 1, "middle_stages": 1, "gru_size": 8}
    keys = {"estimator": "rmvpe", "estimator_from": "random", "estimator_args": small}
    run(**keys)
    model = load_model(tmp_path / "run")
    fitted = model.grid.voicing_threshold
    assert fitted != 0.03 and model.usual_voicing_threshold == fitted
    accuracies = []
    for threshold in (fitted, 0.006, 0.03, 0.21, 0.5):
        set_voicing_threshold(model, threshold)
        accuracies.append(evaluate("mir1k", mir1k, model, split="valid")["summary"]["oa"])
    assert accuracies[0] == max(accuracies) > min(accuracies)
    run("own", **keys | {"estimator_args": small | {"voicing_threshold": 0.1}}, max_steps=1)
    assert load_model(tmp_path / "own").grid.voicing_threshold == 0.1


def test_the_best_threshold_by_hand():
    peaks = torch.tensor([0.05, 0.1, 0.15, 0.2, 0.8, 0.9])
    # The third frame is sung, but its pitch is missed at any threshold.
    true_hz = torch.tensor([0.0, 0, 330, 0, 220, 220])
    assert best_threshold(torch.full((6,), 220.0), peaks, true_hz) == pytest.approx(0.4, rel=0.07)
