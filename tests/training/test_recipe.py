import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import (
    QUICK,
    ROOT,
    TINY_SPEC,
    flags,
    python,
    same,
    tone,
    weights,
    write_audio,
    write_text,
)
from safetensors.torch import load_file

from majl_plugins import MajlError, evaluate, load_model, save_model, train
from majl_plugins.models.building import build_model
from majl_plugins.models.starting import start_model
from majl_plugins.nn.model import ModelSpec
from majl_plugins.tasks.melody.examples import Examples
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.run_folder.folder import occupy


def test_the_script_runs_both_stages(mir1k, tmp_path):
    out = tmp_path / "run"
    settings = {"data_folder": mir1k, "output_folder": out, "labelled_singers": 2}
    done = python(
        ROOT / "recipes/mir1k/train.py", ROOT / "hparams/majl.yaml", *flags(settings), "--debug"
    )
    assert done.returncode == 0, done.stderr
    results = json.loads((out / "results.json").read_text())
    assert all(
        {"sdr", "gnsdr", "rpa", "rca", "oa", "bss_sdr"} <= results[stage].keys()
        for stage in ("stage1", "stage2")
    )
    again = evaluate("mir1k", mir1k, load_model(out / "model.safetensors"))["summary"]
    assert again["sdr"] == pytest.approx(results["stage2"]["sdr"], abs=0.01)
    assert [
        clip["name"] for clip in json.loads((out / "stage2/scores.json").read_text())["clips"]
    ] == ["ariel_1_01"]
    labels = sorted(sorted(load_file(path)) for path in out.glob("pseudo_labels/*.safetensors"))
    assert labels == [["confidence", "hz"], ["confidence", "target"]]
    assert "case4_share" in (out / "log.txt").read_text()
    assert not list(out.glob(".partial*"))


@pytest.mark.parametrize("method", ["pipeline", "naive", "dwhs", "dwhs_plus", "pareto"])
def test_each_method_learns_and_ends_after_stage_one(run, method, capsys):
    finer = {"widths": [16, 16], "bands": [[128, 4], [384, 48]], "lstm_size": 8}
    results = run(method=method, max_steps=100, steps_per_epoch=100, separator_args=finer)
    assert list(results) == ["stage1"] and results["stage1"]["gnsdr"] > 3
    assert "ends after Stage I" in capsys.readouterr().out


def test_the_main_recipe_trains_the_weight_module_unless_told_not_to(run, tmp_path):
    def pitch_weights(name, **arguments):
        own = {"doubt_from": 1, **arguments}
        run(name, max_steps=20, steps_per_epoch=10, method_args=own)
        history = json.loads((tmp_path / name / "stage1/history.json").read_text())
        return [epoch["train"]["case1_pitch_weight"] for epoch in history]

    in_warmup, afterwards = pitch_weights("on")
    assert in_warmup == 1 and afterwards != 1
    assert pitch_weights("off", case_weights=False) == [1, 1]


def test_hidden_labels_reach_only_the_report(run, mir1k, tmp_path):
    """With two labelled singers, Ani keeps only stems and titon only pitch."""
    run("first", labelled_singers=2)
    write_text(mir1k / "PitchLabel/Ani_1_01.pv", "0\n" * 49)
    clip = mir1k / "Wavfile/titon_1_01.wav"
    write_audio(clip, soundfile.read(clip, dtype="int16")[0][:, ::-1])
    run("second", labelled_singers=2)
    assert same(weights(tmp_path / "first"), weights(tmp_path / "second"))
    first, second = (
        json.loads((tmp_path / name / "pseudo_labels/report.json").read_text())
        for name in ("first", "second")
    )
    assert first["pitch_accuracy"] != second["pitch_accuracy"]
    assert first["vocals_sdr"] != second["vocals_sdr"]


def test_stage_two_starts_from_scratch(run, tmp_path, monkeypatch):
    starts, original = [], JointBrain.on_fit_start

    def remember(brain):
        original(brain)
        starts.append(
            {name: value.clone() for name, value in brain.objective.model.state_dict().items()}
        )

    monkeypatch.setattr(JointBrain, "on_fit_start", remember)
    run(labelled_singers=2)
    assert same(*starts) and not same(starts[1], weights(tmp_path / "run/stage1"))


def test_other_datasets_join_stage_two_and_are_tested_apart(run, tmp_path):
    for home, hz in (("train/A - B", 50), ("test/C - D", 37)):
        for stem in ("drums", "bass", "other", "vocals"):
            write_audio(tmp_path / "musdb" / home / f"{stem}.wav", tone(hz * len(stem), 1))
    write_text(tmp_path / "st/MIR-ST500_corrected.json", '{"1": [[0, 1, 57]], "401": [[0, 1, 57]]}')
    paths = ("st/train/1/Mixture.wav", "st/test/401/Mixture.wav", "mine/unlabelled.wav")
    for path, hz in zip(paths, (180, 220, 270), strict=True):
        write_audio(tmp_path / path, tone(hz, 1))
    folders = {"musdb18_folder": tmp_path / "musdb", "mir_st500_folder": tmp_path / "st"}
    others = run(**folders, extra_datasets={"custom": str(tmp_path / "mine")})["other_test_sets"][
        "stage2"
    ]
    assert "sdr" in others["musdb18"] and "rpa" not in others["musdb18"]
    assert "rpa" in others["mir_st500"] and "sdr" not in others["mir_st500"]
    (unlabelled,) = tmp_path.glob("run/pseudo_labels/custom*")
    assert sorted(load_file(unlabelled)) == ["confidence", "hz", "target"]


def test_without_full_labels_the_shipped_model_teaches(run, tmp_path):
    write_audio(tmp_path / "mine/take.wav", tone(220, 1, vibrato=0.3))
    assert list(run(dataset="custom", data_folder=tmp_path / "mine")) == ["stage2"]
    hz = load_file(next(tmp_path.glob("run/pseudo_labels/take*")))["hz"]
    assert hz.median() == pytest.approx(220, rel=0.02)


def test_fine_tuning_with_a_frozen_half(run, tmp_path):
    shipped = load_model("karaoke")
    sources = {"separator_from": "karaoke", "estimator_from": "karaoke"}
    run(**sources, freeze_separator=True, separator_args={}, estimator_args={})
    tuned = load_model(tmp_path / "run/model.safetensors")
    assert same(shipped.separator.state_dict(), tuned.separator.state_dict())
    last = torch.load(next(tmp_path.glob("run/stage1/checkpoints/CKPT*/objective.ckpt")))
    moved = {
        name.partition(".")[0]
        for name, tensor in shipped.state_dict().items()
        if not torch.equal(tensor, last[f"model.{name}"])
    }
    assert moved == {"estimator"}


def test_only_the_named_layers_of_a_half_are_frozen(run, tmp_path):
    sources = {"separator_from": "karaoke", "estimator_from": "karaoke"}
    frozen = ["along_time", "decoders.1"]
    run(**sources, freeze_separator=frozen, separator_args={}, estimator_args={})
    last = torch.load(next(tmp_path.glob("run/stage1/checkpoints/CKPT*/objective.ckpt")))
    for name, tensor in load_model("karaoke").separator.state_dict().items():
        is_frozen = name.startswith(("along_time.", "decoders.1."))
        assert torch.equal(tensor, last[f"model.separator.{name}"]) == is_frozen, name


def test_a_run_can_start_from_the_last_step_of_another(run, tmp_path):
    run()
    saved = tmp_path / "run/stage1/checkpoints"
    # As if validation had preferred other weights.
    save_model(build_model(TINY_SPEC), tmp_path / "run/stage1/model.safetensors")
    model = start_model(ModelSpec("compact", "compact"), str(saved), str(saved))
    last = torch.load(next(saved.glob("CKPT*/objective.ckpt")))
    assert all(torch.equal(t, last[f"model.{name}"]) for name, t in model.state_dict().items())


def test_a_nan_batch_is_skipped_and_counted(run, tmp_path, monkeypatch):
    original = Examples.__getitem__

    def poisoned(examples, key):
        example = original(examples, key)
        return example._replace(mixture=example.mixture * np.float32("nan" if key[1] == 1 else 1))

    monkeypatch.setattr(Examples, "__getitem__", poisoned)
    assert run(separator="unet", separator_args={"width": 2})["stage1"]["skipped_steps"] == 1
    assert all(tensor.isfinite().all() for tensor in weights(tmp_path / "run").values())
    with pytest.raises(MajlError, match="diverged"):
        run("impatient", nonfinite_patience=0)


def test_accumulated_batches_equal_one_large_batch(run, tmp_path):
    plain = {"method": "naive", "precision": "fp32", "matrix_lr": 0}
    run("large", batch_size=4, **plain)
    run("accumulated", grad_accumulation_factor=2, **plain)
    run("small", **plain)
    large, accumulated, small = (
        weights(tmp_path / name)["estimator.output.weight"]
        for name in ("large", "accumulated", "small")
    )
    assert (large - accumulated).abs().max() < 0.01 * (large - small).abs().max()


@pytest.mark.parametrize(
    "name", ["asteroid", "speechbrain", "small/resunet_crepe", "small/unet_harmof0"]
)
def test_the_other_recipes_train_in_mixed_precision(mir1k, tmp_path, name):
    quick = {key: value for key, value in QUICK.items() if not key.endswith("_args")}
    results = train(
        name, **quick, precision="bf16", data_folder=mir1k, output_folder=tmp_path / "run"
    )
    assert (results["stage1"]["steps"], results["stage1"]["skipped_steps"]) == (4, 0)


def test_a_folder_with_other_settings_is_not_reused(run, mir1k, tmp_path):
    first = run()
    assert run(num_workers=1) == first == run(test_only=True)
    with pytest.raises(MajlError, match="other settings: method was 'dwhs_plus', now 'naive'"):
        run(method="naive")
    with pytest.raises(MajlError, match="opt_class was"):
        run(lr=0.1)
    (mir1k / "Wavfile/amy_1_01.wav").unlink()
    with pytest.raises(MajlError, match="data was '6 tracks"):
        run()
    write_text(tmp_path / "foreign/model.safetensors", "mine")
    with pytest.raises(MajlError, match="which MAJL did not write"):
        run("foreign")


def test_a_runs_own_yaml_file_repeats_it(run, tmp_path):
    results, record = run(lr=0.02), tmp_path / "run/hyperparams.yaml"
    assert train(record) == train(record, output_folder=tmp_path / "again") == results
    with pytest.raises(MajlError, match="--lr"):
        train(record, lr=0.1)


def test_a_folder_in_use_is_refused(run, tmp_path):
    with occupy(tmp_path / "run"), pytest.raises(MajlError, match="another run is using"):
        run()


def test_bad_data_stops_the_run_and_a_repaired_one_starts(run, mir1k, tmp_path):
    labels = mir1k / "PitchLabel/ariel_1_01.pv"
    good = labels.read_text()
    labels.unlink()
    with pytest.raises(MajlError, match=r"ariel_1_01\.wav: has no labels"):
        run()
    write_text(labels, "60\n60\nsixty\n")
    with pytest.raises(MajlError, match=r"ariel_1_01\.pv, line 3"):
        run(debug=True)
    assert not (tmp_path / "run/stage1").exists()
    write_text(labels, good)
    assert "stage1" in run()


def test_where_the_data_is_looked_for(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MAJL_DATA", raising=False)
    with pytest.raises(MajlError, match=r"(?s)mirlab\.org.*data/MIR-1K.*make demo"):
        run(data_folder=None)
    with pytest.raises(MajlError, match="nowhere: no such folder"):
        run(data_folder="nowhere")
    monkeypatch.setenv("MAJL_DATA", str(tmp_path))
    assert "stage1" in run(data_folder=None)


def test_a_version_1_checkpoint_resumes_with_the_method_that_it_began_with(
    run, tmp_path, monkeypatch
):
    run("unbroken", method="dwhs")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        save = JointBrain._save_intra_epoch_ckpt

        def save_and_stop(brain):
            save(brain)
            raise KeyboardInterrupt

        patch.setattr(JointBrain, "_save_intra_epoch_ckpt", save_and_stop)
        run("old", method="dwhs")
    (checkpoint,) = (tmp_path / "old/stage1/checkpoints").glob("CKPT+*")
    progress, meta = torch.load(checkpoint / "progress.ckpt"), checkpoint / "CKPT.yaml"
    del progress["curve"], progress["recent"]
    torch.save(progress, checkpoint / "progress.ckpt")
    meta.write_text(meta.read_text().replace("format_version: 3", "format_version: 1"))
    record = json.loads((tmp_path / "old/run.json").read_text())
    del record["settings"]["objective"]
    older = {"format_version": 1, "settings": record["settings"] | {"method_args": {}}}
    write_text(tmp_path / "old/run.json", json.dumps(older))
    for _ in range(2):
        assert run("old")["stage1"]["steps"] == 4
    assert "from step 2" in (tmp_path / "old/log.txt").read_text()
    assert same(weights(tmp_path / "unbroken"), weights(tmp_path / "old"))
