"""What a second command does with a folder that holds a run."""

import json
import os
import signal
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import pytest
import soundfile
import torch
from helpers import WITH_DROPOUT_AND_NORMS, same, weights, write_audio, write_text
from safetensors.torch import load_file

from majl_plugins import JointBrain, MajlError, Objective, StepDecay, Track, train
from majl_plugins.models.tensor_file import write_tensors
from majl_plugins.training.config import layers
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import older_meanings
from majl_plugins.training.corpus import Corpus
from majl_plugins.training.run_folder.inputs import fingerprint_inputs


def last_weights(stage):
    return torch.load(next(stage.glob("checkpoints/CKPT*/objective.ckpt")))


def interrupt_after(patch, method, calls):
    original, count = getattr(JointBrain, method), iter(range(1, 99))

    def signalling(*args, **options):
        result = original(*args, **options)
        if next(count) == calls:
            os.kill(os.getpid(), signal.SIGINT)
        return result

    patch.setattr(JointBrain, method, signalling)


@pytest.fixture
def ctrl_c():
    """A test process that was started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_loses_no_step(run, tmp_path, monkeypatch, capsys, ctrl_c):
    settings = {"max_steps": 6, "steps_per_epoch": 3, "grad_accumulation_factor": 2}
    run("whole", **settings)
    # Amid step 2, and then in the first validation.
    for method, calls, step in (("compute_forward", 3, 2), ("evaluate_batch", 1, 3)):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(patch, method, calls)
            run(**settings)
        (checkpoint,) = tmp_path.glob("run/stage1/checkpoints/CKPT*")
        assert checkpoint.name == f"CKPT+step{step:09d}-epoch000000"
    run(**settings)
    assert "Resuming stage1 from step 3" in capsys.readouterr().out
    assert same(last_weights(tmp_path / "whole/stage1"), last_weights(tmp_path / "run/stage1"))


def test_averaged_weights_are_scored_and_saved_and_resume(run, tmp_path, monkeypatch, ctrl_c):
    settings = WITH_DROPOUT_AND_NORMS | {"method": "naive", "weight_averaging": 0.2}
    states, scored = [], []
    step, score = JointBrain.optimizers_step, JointBrain.evaluate_batch

    def state_of(brain):
        return deepcopy(brain.objective.model.state_dict())

    with monkeypatch.context() as patch:
        patch.setattr(JointBrain, "optimizers_step", _then(step, states, state_of))
        patch.setattr(JointBrain, "on_fit_start", _then(JointBrain.on_fit_start, states, state_of))
        patch.setattr(JointBrain, "evaluate_batch", _then(score, scored, state_of))
        patch.setattr(Objective, "merit", lambda *_: 0.0)
        run("whole", **settings)
    names = [name for name, tensor in states[0].items() if tensor.is_floating_point()]
    assert any("running_mean" in name for name in names)
    for name in names:
        mean = states[0][name]
        for decay, state in zip((1 / 10, 2 / 11, 0.2, 0.2), states[1:], strict=True):
            mean = decay * mean + (1 - decay) * state[name]
        torch.testing.assert_close(scored[-1][name], mean)
    assert same(scored[-1], weights(tmp_path / "whole")) and not same(scored[-1], states[-1])

    run("plain", **settings | {"weight_averaging": None})
    assert same(last_weights(tmp_path / "plain/stage1"), last_weights(tmp_path / "whole/stage1"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, "evaluate_batch", 1)
        run(**settings)
    monkeypatch.setattr(Objective, "merit", lambda *_: 0.0)
    run(**settings)
    assert same(weights(tmp_path / "whole"), weights(tmp_path / "run"))


def _then(method, seen, look):
    def watched(brain, *args, **options):
        result = method(brain, *args, **options)
        seen.append(look(brain))
        return result

    return watched


def test_a_finished_run_takes_more_steps_in_its_last_stage(run, tmp_path):
    steady = {"lr_schedule": StepDecay, "method": "naive", "steps_per_epoch": 50}
    run("whole", max_steps=5, **steady)
    run(max_steps=3, **steady)
    assert run(max_steps=5, **steady)["stage1"]["steps"] == 5
    assert same(last_weights(tmp_path / "whole/stage1"), last_weights(tmp_path / "run/stage1"))
    with pytest.raises(MajlError, match="max_steps was 5, now 4"):
        run(max_steps=4, **steady)
    run("two", labelled_singers=2, max_steps=2)
    results = train(tmp_path / "two/hyperparams.yaml", max_steps=3)
    assert [results[stage]["steps"] for stage in ("stage1", "stage2")] == [2, 3]
    assert same(weights(tmp_path / "two"), weights(tmp_path / "two/stage2"))


def test_a_real_run_replaces_a_debug_run_but_not_the_reverse(run, tmp_path):
    run(debug=True, debug_batches=1, labelled_singers=2)
    notes = write_text(tmp_path / "run/notes.txt", "mine")
    assert run()["stage1"]["steps"] == 4
    assert notes.exists() and not (tmp_path / "run/stage2").exists()
    with pytest.raises(MajlError, match="debug was None, now True"):
        run(debug=True)


def test_a_run_keeps_the_defaults_that_it_began_with(run, tmp_path, monkeypatch, capsys):
    steady = {"lr_schedule": StepDecay, "lr": 0.002}
    run("whole", max_steps=2, **steady)
    run("whole", **steady)
    run(max_steps=2, **steady)
    text = (layers.PACKAGED / "majl.yaml").read_text()
    for old, new in {
        "!name:majl_plugins.DynamicWeightsPlus": "dwhs\nmethod_args:",
        "case_weights: true": "cap: 5",
        "matrix_lr: 0.01": "matrix_lr: 0.5",
        "gain_db: 3": "gain_db: 9\n  eq_share: 1",
    }.items():
        assert old in text
        text = text.replace(old, new)
    monkeypatch.setattr(layers, "PACKAGED", write_text(tmp_path / "new/majl.yaml", text).parent)
    assert run(**steady) == run(**steady)
    assert "method 'dwhs_plus'" in capsys.readouterr().out
    assert same(last_weights(tmp_path / "whole/stage1"), last_weights(tmp_path / "run/stage1"))
    # What the user sets, or stops setting, is no default.
    for changes in (steady | {"method": "dwhs"}, steady | {"lr": 0.003}, {"lr": 0.002}):
        with pytest.raises(MajlError, match="other settings"):
            run(**changes)


def test_another_packaged_recipe_is_another_run(run):
    run(max_steps=1)
    with pytest.raises(MajlError, match="method was 'dwhs_plus', now 'dwhs'"):
        run(recipe="karaoke.yaml", max_steps=1, extra_datasets=None)


def test_changed_content_is_refused_by_name(run, mir1k, tmp_path):
    first = run()
    labels, clip = mir1k / "PitchLabel/ariel_1_01.pv", mir1k / "Wavfile/amy_1_01.wav"
    good = labels.read_text()
    write_text(labels, good.replace("66", "67", 1))
    with pytest.raises(MajlError, match=r"since: the labels of ariel_1_01 \(.*\.pv\)\. Choose"):
        run()
    write_text(labels, good)
    assert run(data_folder=mir1k.rename(tmp_path / "moved")) == first
    (tmp_path / "moved").rename(mir1k)
    samples, times = soundfile.read(clip, dtype="int16")[0], clip.stat()
    samples[8000, 0] += 1
    os.utime(write_audio(clip, samples), ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.raises(MajlError, match=r"since: the audio of amy_1_01 \(.*amy_1_01\.wav\)\. Ch"):
        run()
    assert run(test_only=True) == first


def test_the_further_labels_of_a_plugins_tracks_count_too(tmp_path):
    @dataclass(frozen=True)
    class Tagged(Track):
        tags: object = None

    def digest(tags):
        corpus = Corpus([Tagged("a", tags=tags)], [], [], {}, {}, "")
        inputs = fingerprint_inputs(Settings(output_folder=str(tmp_path)), corpus)
        return inputs["the labels of a"].digest

    file = write_text(tmp_path / "tags.txt", "rock")
    first = digest(file)
    assert digest(write_text(tmp_path / "copy.txt", "rock")) == first
    assert len({first, digest(write_text(file, "folk")), digest([1, 2]), digest([1, 3])}) == 4


def test_changed_starting_weights_are_refused(run, tmp_path):
    run("source", max_steps=1)
    run(separator_from=tmp_path / "source", max_steps=1)
    run("other", max_steps=1, seed=2)
    (tmp_path / "other/model.safetensors").replace(tmp_path / "source/model.safetensors")
    with pytest.raises(MajlError, match="the weights of separator"):
        run(separator_from=tmp_path / "source", max_steps=1)


def test_pseudo_labels_follow_their_audio(run, mir1k, tmp_path):
    """Of titon, only the pitch is known. A run without fingerprints cannot refuse the change."""
    run(labelled_singers=2)
    files = {p.name.split("_")[0]: p for p in tmp_path.glob("run/pseudo_labels/*.safetensors")}
    before, untouched = load_file(files["titon"])["target"].clone(), files["Ani"].stat().st_ino
    record = json.loads((tmp_path / "run/run.json").read_text())
    del record["inputs"]
    write_text(tmp_path / "run/run.json", json.dumps(record))
    clip = mir1k / "Wavfile/titon_1_01.wav"
    write_audio(clip, -soundfile.read(clip, dtype="int16")[0])
    run(labelled_singers=2, max_steps=5)
    assert load_file(files["titon"])["target"] == pytest.approx(-before, abs=1e-3)
    assert files["Ani"].stat().st_ino == untouched


def test_a_moved_run_resumes_by_its_own_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logger = "!new:speechbrain.utils.train_logger.FileTrainLogger [!ref <output_folder>/train.txt]"
    recipe = write_text(Path("a.yaml"), f"extends: majl.yaml\ntrain_logger: {logger}")
    run(recipe=recipe, data_folder="MIR-1K", output_folder="first", max_steps=2)
    Path("elsewhere").mkdir()
    Path("first").rename("elsewhere/second")
    monkeypatch.chdir("elsewhere")
    assert train("second/hyperparams.yaml", max_steps=4)["stage1"]["steps"] == 4
    assert os.listdir() == ["second"] and not (tmp_path / "first").exists()
    lines = Path("second/train.txt").read_text().splitlines()
    assert lines[2].startswith("stage: 1, epoch: 2, steps: 4, lr: ") and "valid sdr" in lines[2]
    assert lines[3].startswith("stage: 1, steps: 4 - test sdr")
    edited = Path("second/hyperparams.yaml")
    write_text(edited, edited.read_text().replace("blur_cents: 25", "blur_cents: 5"))
    with pytest.raises(MajlError, match=r"blur_cents was 25\.0, now 5\.0"):
        train(edited)


def test_a_stored_run_in_which_shipped_meant_karaoke_resumes(run, tmp_path):
    keys = {"separator_args": None, "labelled_singers": 2, "max_steps": 1}
    run(**keys, separator_from="karaoke")
    path = tmp_path / "run/run.json"
    record = json.loads(path.read_text().replace('"karaoke"', '"shipped"'))
    write_text(path, json.dumps(record | {"format_version": 2, "began_in": 2}))
    for steps in (2, 3):
        results = run(**keys | {"max_steps": steps}, separator_from="shipped")
        assert results["stage2"]["steps"] == steps


def test_a_stored_run_keeps_the_sample_rate_that_was_guessed_for_it(tmp_path):
    header = {"model": {"separator_args": {"sample_rate": 8000, "n_blocks": 2}}}
    write_tensors(tmp_path / "stage1/model.safetensors", "model", 1, {}, header)
    keys = {"separator": "asteroid_dprnn", "separator_from": "a.pth", "separator_args": {"a": 1}}
    found = [older_meanings(tmp_path, {"began_in": version}, keys) for version in (2, 3)]
    assert found == [{"separator_args": {"sample_rate": 8000, "a": 1}}, {}]
