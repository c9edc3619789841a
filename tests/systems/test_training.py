"""The systems, from their YAML files to their commands."""

import json
import runpy
import shutil
import sys
from itertools import cycle

import numpy as np
import pytest
import soundfile
import torch
from helpers import (
    BRIEF,
    FUSION,
    ROOT,
    TCN,
    TINY,
    UNET,
    flags,
    make_duos,
    make_maps,
    make_mir1k,
    play,
    tone,
    write_audio,
    write_midi,
)
from pretend_device import DEVICE
from safetensors.torch import load_file

from majl_plugins import MajlError, evaluate, load_model, separate, separate_files, train
from majl_plugins.cli.main import main
from majl_plugins.data import loading
from majl_plugins.labels.midi import read_midi, read_midi_notes
from majl_plugins.systems.score_supervised.objectives import ScoreSupervision
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.monitor import Monitor
from majl_plugins.training.start import build_objective

PITCH, STEMS = ["f0.csv", "notes.csv", "notes.mid"], ["accompaniment.wav", "vocals.wav"]


def outputs(run, song, *words, command="separate"):
    model, out = run / "model.safetensors", run / "out"
    assert main([command, str(song), "--model", str(model), "-o", str(out), "-q", *words]) == 0
    return sorted(path.name for path in (out / song.stem).glob("[!.]*"))


def keys_when_forced(run):
    """The keys in notes.mid, from a barely trained model that may only hear an A3, and must."""
    song = write_audio(run / "forced.wav", tone(220, 0.5))
    outputs(run, song, "--fmin", "216", "--fmax", "224", "--voicing-threshold", "1e-9")
    return {note.pitch for note in read_midi_notes(run / "out/forced/notes.mid")}


def through_every_step(gpu, capsys, run, name, settings):
    """Train a step, resume for another in bf16, and separate, all on the pretend device."""
    settings = BRIEF | {"device": DEVICE, "output_folder": run} | settings
    train(name, **settings | {"max_steps": 1})
    results = train(name, **settings | {"precision": "bf16"})
    last, before = results[max(results)], gpu.operations
    assert f"Resuming {max(results)} from step 1" in capsys.readouterr().out
    assert (last["steps"], last["skipped_steps"]) == (2, 0)
    song = write_audio(run / "a.wav", tone(220, 0.3, 44100), 44100)
    files = outputs(run, song, "--device", DEVICE)
    assert gpu.operations > before > 0
    return last, files


@pytest.fixture
def clips(tmp_path):
    return make_mir1k(tmp_path / "MIR-1K", ("amy", "Ani", "leon", "bug", "ariel"))


TWO_STAGES = TINY | {"labelled_singers": 1}
STEREO = {"widths": [12, 12], "bands": [[512, 32]], "lstm_size": 4, "context_layers": 1}
RESUNET = {"widths": [2, 2], "blocks": 1, "middle_stages": 1, "fft_size": 1024}
TEACHER = {"labelled_singers": 1, "objective_args": {"teacher": "karaoke"}}


@pytest.mark.parametrize(
    ("name", "changes", "files"),
    [
        ("majl", TWO_STAGES | {"calibrate_confidence": True}, PITCH + STEMS),
        (
            "majl",
            TWO_STAGES
            | {"separator": "compact_stereo", "separator_args": STEREO}
            | {"method": "pareto", "method_args": {"interval": 1}},
            PITCH + STEMS,
        ),
        (
            "paper/resunet_harmof0",
            {"separator_args": RESUNET, "estimator_args": {"widths": [2, 2], "head_width": 2}}
            | {"dataset_args": {"split": "singer"}, "steps_per_epoch": 2},
            PITCH + STEMS,
        ),
        ("stacked_unet", UNET | TEACHER, PITCH + STEMS),
        ("hs_wp", UNET, PITCH + STEMS),
        ("jdc", {"labelled_singers": 1, "estimator_args": {"widths": [2, 2, 2, 2]}}, PITCH),
        ("cnn_raw", {"estimator_args": {"filters": 16, "width": 16, "blocks": 1}}, PITCH),
        ("melody_fusion", {"estimator_args": FUSION}, PITCH),
    ],
)
def test_a_melody_system_trains_resumes_and_separates_on_a_second_device(
    gpu, capsys, clips, tmp_path, name, changes, files
):
    run = tmp_path / "run"
    last, found = through_every_step(gpu, capsys, run, name, changes | {"data_folder": clips})
    assert found == sorted(files) and keys_when_forced(run) == {57}
    assert ("sdr" in last, "roa" in last) == ("vocals.wav" in files, "f0.csv" in files)
    assert len(list(run.glob("pseudo_labels/*.safetensors"))) == (2 if name == "majl" else 0)
    model = load_model(run / "model.safetensors")
    model.eval_precision = "fp32"
    on_the_cpu = evaluate("mir1k", clips, model)["summary"]
    assert on_the_cpu == pytest.approx({key: last[key] for key in on_the_cpu}, abs=0.01)


@pytest.mark.parametrize(
    ("name", "changes", "files"),
    [
        (
            "jepoo",
            {"extra_datasets": None, "objective_args": {"interval": 1}},
            ["notes.csv", "notes.mid"],
        ),
        (
            "score_supervised",
            {"network_args": TCN},
            ["bassoon.wav", "notes.csv", "notes.mid", "violin.wav"],
        ),
    ],
)
def test_a_note_system_trains_resumes_and_separates_on_a_second_device(
    gpu, capsys, tmp_path, name, changes, files
):
    data = {"dataset": "scores", "data_folder": make_duos(tmp_path / "duos")}
    assert through_every_step(gpu, capsys, tmp_path / "run", name, changes | data)[1] == files


def test_the_piano_recipe_trains_resumes_and_transcribes_on_a_second_device(gpu, capsys, tmp_path):
    rendered = {"into": str(tmp_path / "takes"), "takes": 1, "fonts": [], "valid_font": None}
    settings = {"data_folder": make_maps(tmp_path / "MAPS"), "network_args": {"width": 4}}
    settings["extra_datasets"] = {"maps_replayed": rendered}
    recipe, run = ROOT / "recipes/piano/piano.yaml", tmp_path / "run"
    assert "notes.mid" in through_every_step(gpu, capsys, run, recipe, settings)[1]
    model = load_model(run)
    assert model.task_name == "performance" and np.all(model.position.detach().numpy().any(-1))


@pytest.mark.parametrize(
    ("name", "changes", "files"),
    [
        ("stacked_unet", UNET | {"topology": "source_only"}, STEMS),
        ("stacked_unet", UNET | {"topology": "pitch_only"}, PITCH),
        ("stacked_unet", UNET | {"topology": "oracle_vocals"}, PITCH),
        ("stacked_unet", UNET | {"topology": "separately_trained"}, PITCH + STEMS),
        ("small/compact_spectrum_branch", {"estimator_args": FUSION}, PITCH + STEMS),
    ],
)
def test_a_variant_trains_and_gives_the_outputs_that_it_has(mir1k, tmp_path, name, changes, files):
    run = tmp_path / "run"
    results = train(name, data_folder=mir1k, output_folder=run, **BRIEF | changes)
    last = results[max(results)]
    assert ("sdr" in last, "roa" in last) == ("vocals.wav" in files, "f0.csv" in files)
    again = evaluate("mir1k", mir1k, load_model(run / "model.safetensors"))["summary"]
    assert again == pytest.approx({key: last[key] for key in again})
    assert outputs(run, write_audio(tmp_path / "a.wav", tone(220, 0.3, 44100), 44100)) == sorted(
        files
    )
    assert "notes.mid" not in files or keys_when_forced(run) == {57}


def test_the_pitch_oracle_is_scored_but_separates_no_song(mir1k, tmp_path, capsys):
    changes = UNET | {"topology": "oracle_pitch", "data_folder": mir1k, "output_folder": tmp_path}
    assert "sdr" in train("stacked_unet", **BRIEF | changes)["stage1"]
    assert main(["separate", str(mir1k), "--model", str(tmp_path / "model.safetensors")]) == 1
    assert "needs true pitch labels" in capsys.readouterr().err


def test_polyphonic_output_starts_with_the_melody(tmp_path):
    song = write_audio(tmp_path / "a.wav", tone(220, 1, vibrato=0.3))
    assert main(["separate", str(song), "-o", str(tmp_path), "-q", "--polyphonic"]) == 0
    melody, voices = (
        np.loadtxt(tmp_path / "a" / name, delimiter=",", skiprows=1)
        for name in ("f0.csv", "multi_f0.csv")
    )
    assert voices.shape == (51, 5) and voices[:, :2] == pytest.approx(melody[:, :2], abs=0.01)
    assert [note.pitch for note in read_midi_notes(tmp_path / "a/notes.mid")] == [57]


@pytest.mark.parametrize(
    "name", ["stacked_unet", "hs_wp", "jdc", "cnn_raw", "jepoo", "score_supervised"]
)
def test_the_paper_size_files_build_and_hear(name):
    settings = load_hparams(f"paper/{name}", {}).settings
    model = build_objective(settings).model.eval()
    logits = model.predict(torch.randn(1, 3 * model.hop)).logits
    assert logits.shape[1] == 4 and logits.isfinite().all()


@pytest.mark.parametrize("name", ["resunet_crepe", "stacked_unet", "hs_wp", "jdc", "cnn_raw"])
def test_the_presets_of_majls_table_2_share_the_random_split_on_both_datasets(name):
    def arguments(**overrides):
        return load_hparams(f"paper/{name}", overrides).settings.dataset_args

    assert arguments() == arguments(dataset="medleydb") == {"split": "random"}
    assert arguments(dataset="custom") == {}


def test_jepoo_learns_chords_and_transcribes_them(tmp_path, monkeypatch):
    data, run = make_duos(tmp_path / "duos"), tmp_path / "run"
    settings = {
        "dataset": "scores",
        "data_folder": data,
        "output_folder": run,
        "extra_datasets": "null",
    }
    settings |= BRIEF | {
        "max_steps": 200,
        "segment_seconds": 0.5,
        "lr": 0.03,
        "augmentation": "null",
    }
    settings["network_args"] = {"shared_widths": [16], "lstm_size": 4}
    script = str(ROOT / "recipes/maps/train.py")
    monkeypatch.setattr(sys, "argv", [script, str(ROOT / "hparams/jepoo.yaml"), *flags(settings)])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(script, run_name="__main__")
    assert json.loads((run / "results.json").read_text())["stage1"]["frame_f1"] > 80
    notes = [(13.0, 13.45, 48), (13.0, 13.45, 76)]
    stereo = np.repeat(play(notes, 14), 2)[:, None].repeat(2, 1)
    song = write_audio(tmp_path / "歌 v1.2.flac", 0.01 * stereo, 32000)
    assert outputs(run, song, command="transcribe") == ["notes.csv", "notes.mid"]
    found = read_midi_notes(run / "out" / song.stem / "notes.mid")
    assert {48, 76} <= {note.pitch for note in found}
    assert all(note.onset > 12.9 for note in found)


@pytest.fixture
def from_scores(tmp_path):
    make_duos(tmp_path / "duos")

    def start(folder="run", name="score_supervised", **changes):
        place = {
            "dataset": "scores",
            "data_folder": tmp_path / "duos",
            "output_folder": tmp_path / folder,
        }
        return train(name, **BRIEF | {"network_args": TCN} | place | changes)

    return start


def test_scores_alone_teach_separation_and_each_instrument_gets_a_stem(from_scores, tmp_path):
    results = from_scores(max_steps=60, augmentation={"shift_semitones": 0})
    assert list(results) == ["stage1", "stage2", "stage3"]
    assert results["stage1"]["si_sdr_gain"] < 1 and results["stage3"]["si_sdr_gain"] > 6
    stereo = np.stack([tone(110, 0.5, 44100), tone(660, 0.5, 44100)], 1)
    song, run = write_audio(tmp_path / "song.wav", stereo, 44100, "FLOAT"), tmp_path / "run"
    assert outputs(run, song) == ["bassoon.wav", "notes.csv", "notes.mid", "violin.wav"]
    stems = {
        name: soundfile.read(run / f"out/song/{name}.wav")[0] for name in ("violin", "bassoon")
    }
    assert sum(stems.values()) == pytest.approx(stereo, abs=1e-6)
    in_memory = separate(stereo, 44100, load_model(run / "model.safetensors"))
    assert in_memory.stems["violin"] == pytest.approx(stems["violin"], abs=1e-6)
    outputs(run, tmp_path / "duos/test/e.wav")
    found = {part.name: part.notes for part in read_midi(run / "out/e/notes.mid")}
    for name, part in zip(stems, read_midi(tmp_path / "duos/test/e.mid"), strict=True):
        assert np.array(found[name])[:, :3] == pytest.approx(np.array(part.notes)[:, :3], abs=0.07)


def test_each_stage_stops_early_and_halves_its_rate_by_the_validation_loss(
    from_scores, tmp_path, monkeypatch
):
    # Each stage's third epoch is its best.
    losses, rates, log = cycle([9, 8, 5, 7, 6, 6]), [], Monitor.log_epoch
    monkeypatch.setattr(ScoreSupervision, "validation_loss", lambda *_: next(losses))
    monkeypatch.setattr(Monitor, "log_epoch", lambda *x: rates.append(x[2]) or log(*x))
    budget = {"max_steps": 20, "steps_per_epoch": 1, "early_stopping_patience": 3}
    results = from_scores("run", "paper/score_supervised", **budget)
    assert [results[f"stage{number}"]["steps"] for number in (1, 2, 3)] == [6, 6, 6]
    assert rates == 3 * [0.001, 0.001, 0.001, 0.001, 0.001, 0.0005]


@pytest.mark.parametrize("name", ["score_supervised", "activity_supervised"])
def test_training_never_reads_an_isolated_stem(from_scores, tmp_path, monkeypatch, name):
    read, original = set(), loading.read_mono

    def spy(sources, rate):
        read.update(source.path.relative_to(tmp_path / "duos").as_posix() for source in sources)
        return original(sources, rate)

    monkeypatch.setattr(loading, "read_mono", spy)
    from_scores("first", name)
    assert {path for path in read if path.count("/") > 1} == {
        "test/e/violin.wav",
        "test/e/bassoon.wav",
    }
    for stems in (tmp_path / "duos").glob("*/?"):
        shutil.rmtree(stems)
    from_scores("second", name)
    first, second = (load_file(tmp_path / run / "model.safetensors") for run in ("first", "second"))
    assert all(torch.equal(first[key], second[key]) for key in first)


def test_stems_without_a_midi_file_are_not_taken_for_new_songs(from_scores, tmp_path):
    from_scores("run", "stem_supervised")
    model, songs = load_model(tmp_path / "run/model.safetensors"), tmp_path / "songs"
    song = write_audio(songs / "violin.wav", tone(220, 0.3))
    for kept in (False, True):
        outcomes = separate_files(songs, songs / "out", model)
        assert [(outcome.source, outcome.kept) for outcome in outcomes] == [(song, kept)]


def test_the_supervised_baseline_needs_stems(from_scores, tmp_path):
    assert "si_sdr/violin" in from_scores("first", "stem_supervised")["stage1"]
    (tmp_path / "duos/train/b/violin.wav").unlink()
    with pytest.raises(MajlError, match="train/b: this objective needs a stem"):
        from_scores("second", "stem_supervised")


@pytest.mark.parametrize(
    ("parts", "changes", "message"),
    [
        (None, {}, "b.mid: cannot be read as MIDI"),
        (
            {("Violin", 40): [(0, 9, 70)]},
            {},
            "b.mid: the score ends at 9.00 s, but the audio lasts 2.00",
        ),
        ({("Violin", 40): [(0, 0.5, 70)]}, {}, "b.mid: the score ends at 0.50 s"),
        ({("Violin", 40): [(0, 2, 5)]}, {}, "b.mid: 1 of 1 notes, such as 5, lie outside"),
        (
            {("Kazoo", 110): [(0, 2, 70)]},
            {"instruments": ["violin", "bassoon"]},
            "b.mid: has an unknown instrument: the track 'Kazoo'",
        ),
        (
            {("Violin", 40): [(0, 2, 70)]},
            {"instruments": ["violin", "bassoon", "harp"]},
            "Unknown instrument 'harp'",
        ),
        ({("Violin", 40): [(0, 2, 70)]}, {"instruments": ["violin", "../x"]}, "cannot name a file"),
    ],
)
def test_a_bad_score_stops_the_run_before_training(from_scores, tmp_path, parts, changes, message):
    path = tmp_path / "duos/train/b.mid"
    write_midi(path, parts) if parts else path.write_text("not MIDI at all")
    with pytest.raises(MajlError, match=message):
        from_scores(**changes)
    assert not (tmp_path / "run/stage1").exists()


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("stacked_unet", {"topology": "psps"}, "Did you mean 'spsp'"),
        ("stacked_unet", {"objective": None}, "needs an `objective`"),
        ("stacked_unet", {"objective": "jepoo"}, "it trains the network jepoo"),
        ("stacked_unet", {"freeze_separator": True}, "not for the network"),
        ("jdc", {"separator": "compact"}, "separator: none"),
        ("jepoo", {"dataset": "mir1k", "extra_datasets": None}, "has no notes"),
    ],
)
def test_parts_that_do_not_fit_are_named(mir1k, tmp_path, name, changes, message):
    with pytest.raises(MajlError, match=message):
        train(name, data_folder=mir1k, output_folder=tmp_path / "run", **BRIEF | changes)
