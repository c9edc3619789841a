"""The scripts in recipes/papers, for one step on generated data."""

import importlib
import json
import runpy
import sys

import numpy as np
import pytest
import torch
from helpers import (
    BRIEF,
    FUSION,
    ROOT,
    TCN,
    UNET,
    ChordModel,
    add_medleydb_song,
    flags,
    make_duos,
    make_maps,
    make_mir1k,
    make_stem_synth,
    pitch_rows,
    tone,
    write_audio,
    write_text,
)

from majl_plugins import (
    AudioSource,
    Note,
    Part,
    Prediction,
    Track,
    Transcriber,
    evaluate,
    load_model,
)
from majl_plugins.training import experiment
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams

FOLDER = ROOT / "recipes/papers"
JEPOO = {"network_args": {"shared_widths": [4], "stack_widths": [4], "lstm_size": 4}}


@pytest.fixture(autouse=True)
def _in_the_data_folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("MAJL_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    # Drawing would take most of the time.
    monkeypatch.setattr(experiment, "draw_curves", lambda *_: None)


@pytest.fixture
def script(monkeypatch):
    def run(name, *words, **settings):
        words = [*words, "--size", "cpu", "-o", "out", *flags(BRIEF | {"max_steps": 1} | settings)]
        monkeypatch.setattr(sys, "argv", [name, *words])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        return stop.value.code

    return run


def read(name):
    with open(f"out/{name}.json") as file:
        return json.load(file)


def make_medleydb(folder, songs):
    for song in songs:
        add_medleydb_song(folder / "MedleyDB", song, ["piano", "female singer"], [2])


def test_every_row_of_majls_table_has_the_same_split(tmp_path):
    table = importlib.import_module("majl_table2")
    runs, methods = table.TableRuns(tmp_path, "paper", {}), []
    for row in table.ROWS:
        recipe, own = table.recipe_of(runs, row, "medleydb", "random")
        settings = load_hparams(recipe, own, run_options.NAMES).settings
        assert (settings.dataset, settings.dataset_args) == ("medleydb", {"split": "random"})
        methods += [] if settings.objective else [(settings.method, len(settings.extra_datasets))]
    assert methods == [*[("pipeline", 0)] * 4, ("dwhs", 0), ("dwhs", 1), ("dwhs", 1), ("dwhs", 2)]


def test_majls_table_scores_its_rows_on_the_same_clips(script, mir1k, tmp_path, capsys):
    make_medleydb(tmp_path, ["Creepoid_OldTree", "A_B", "C_D"])
    assert script("majl_table2", "--rows", "cnn_raw", "jdc") == 0
    table = read("table2_random_split")
    for dataset in ("mir1k", "medleydb"):
        model = load_model(f"out/{dataset}-random/jdc")
        again = evaluate(dataset, None, model, dataset_args={"split": "random"})
        assert table["rows"]["jdc"][f"{dataset} rca"] == pytest.approx(again["summary"]["rca"])
        other = read(f"{dataset}-random/cnn_raw/stage1/scores")["clips"]
        assert [clip["name"] for clip in other] == [clip["name"] for clip in again["clips"]]
        assert again["note"] in table["notes"]
    assert "| mir1k rpa | mir1k rca | medleydb rpa | medleydb rca |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--rows", "jdc", "majl_both"], "MUSDB18-HQ is in neither"),
        (["--rows", "majl_stage1", "--method", "naive"], "the table sets it to dwhs"),
        (["--rows", "jdc", "--dataset_args", "{split: none}"], "--dataset_args cannot be changed"),
        (["--data_folder", "MIR-1K"], "--data_folder is not for a table"),
    ],
)
def test_a_table_refuses_before_it_trains(script, mir1k, tmp_path, capsys, words, message):
    assert script("majl_table2", "--datasets", "mir1k", *words) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_jing_trains_on_two_datasets_and_scores_three(script, tmp_path, capsys):
    make_mir1k(tmp_path / "MIR-1K", ("bug", "ariel"))
    make_medleydb(tmp_path, ["Creepoid_OldTree", "Wolf_DieBekherte", "MusicDelta_Rock", "A_B"])
    for clip in ("ADC2004/pop1", "MIREX05/train01"):
        write_audio(tmp_path / f"{clip}.wav", tone(220, 1))
        write_text(tmp_path / f"{clip}REF.txt", pitch_rows(220, 0.5) + "0.5,0\n1,0\n")
    assert script("jing_tables", "--rows", "spectrum_based", estimator_args=FUSION) == 0
    # Both of MIR-1K's clips, and of MedleyDB the listed song that does not validate.
    assert "training on 3 tracks" in capsys.readouterr().out
    row, model = read("tables2to4")["rows"]["spectrum_based"], load_model("out/spectrum_based")
    assert len(row) == 18 and model.spec.estimator_args["encoder"] is None
    for name in ("adc2004", "mirex05", "medleydb"):
        assert row[f"{name} oa"] == pytest.approx(evaluate(name, None, model)["summary"]["oa"])


def test_jansson_scores_every_clip_of_ikala(script, tmp_path):
    make_mir1k(tmp_path / "MIR-1K", ("amy", "bug"))
    for song, voiced in enumerate((0, 31, 31, 31)):
        stereo = np.stack([tone(330, 1), tone(220, 1)], 1)
        write_audio(tmp_path / f"iKala/Wavfile/{song}_verse.wav", stereo)
        write_text(
            tmp_path / f"iKala/PitchLabel/{song}_verse.pv", "57\n" * voiced + "0\n" * (31 - voiced)
        )
    words = "--rows", "pitch_only", "--dataset", "mir1k", "--teacher", "karaoke"
    assert script("jansson_table2", *words, **UNET) == 0
    # After one step it hears no voice, which is right in one of the four clips.
    expected = {"ikala oa": pytest.approx(25, abs=3), "ikala rpa": 0}
    assert read("table2_mir1k_to_ikala")["rows"] == {"pitch_only": expected}


def test_hungs_fine_tunings_share_their_start(script, tmp_path, capsys):
    make_duos(tmp_path / "scores")
    assert script("hung_table2", "--dataset", "scores", network_args=TCN) == 0
    assert capsys.readouterr().out.count("Stage II is already complete") == 2
    rows = read("table2_scores")["rows"]
    assert list(rows) == ["pre_train", "fine_tune", "fine_tune_aml", "fine_tune_atl"]
    assert all(len(row) == 4 and "isolated bassoon" in row for row in rows.values())
    losses = [read(f"scores/{row}/stage3/history")[0]["train"] for row in list(rows)[1:]]
    adversarial = [[name.split("_")[1] for name in x if "adversarial" in name] for x in losses]
    assert adversarial == [[], ["mixture"], ["transcription"]]


class HighNoteModel(Transcriber):
    """Gives each instrument an A3 in the first half second, if anything sounds above 1 kHz."""

    sample_rate, hop, instruments = 16000, 320, ("low", "high", "absent")

    def predict(self, mixture):
        logits = torch.full((1, mixture.shape[-1] // self.hop + 1, 3, 2, 88), -20.0)
        spectrum = torch.fft.rfft(mixture[0]).abs()
        if spectrum[len(spectrum) // 8 :].max() > spectrum.max() / 4:
            logits[:, :25, :, :, 57 - 21] = 20
        return Prediction(mixture, logits)


def test_hungs_accuracy_is_by_instrument_on_the_mixture_and_on_its_stem(tmp_path):
    low, high = (
        (AudioSource(write_audio(tmp_path / f"{hz}.wav", tone(hz, 1))),) for hz in (110, 1500)
    )
    parts = (
        Part("low", lambda: [Note(0, 1, 57)], low),
        Part("high", lambda: [Note(0.2, 1, 57)], high),
    )
    score_model = importlib.import_module("hung_table2").score_model
    scores = score_model(HighNoteModel(), [Track("a", low + high, parts=parts)])
    # Of 50 frames, 25 are right for the low part, and 15 for the high one.
    expected = {"mixture low": 50, "mixture high": 30, "isolated low": 0, "isolated high": 30}
    assert scores == pytest.approx(expected)


def test_jepoo_is_scored_in_noise_and_in_proportions(script, tmp_path):
    make_maps(tmp_path / "MAPS")
    make_stem_synth(tmp_path, ["violin"])
    assert script("jepoo_mixed", **JEPOO) == 0
    noise, mixed = (read(f"{name}_mdb_stem_synth")["rows"] for name in ("table3", "figure4"))
    solos = read("maps+mdb_stem_synth/results")["other_test_sets"]["stage1"]
    assert list(noise) == ["SNR inf", "SNR 50"] and list(solos) == ["mdb_stem_synth"]
    assert noise["SNR inf"] == {key: solos["mdb_stem_synth"][key] for key in ("vfa", "frame_f1")}
    assert list(mixed) == [f"{percent}% piano" for percent in (0, 25, 50, 75, 100)]


def test_jepoos_noise_has_its_level_and_reaches_the_model(tmp_path):
    mixed, audio = importlib.import_module("jepoo_mixed"), np.pad(tone(220, 1), (0, 16000))
    noise = mixed.with_noise(audio, 50, 0) - audio
    assert 20 * np.log10(audio.std() / noise.std()) == pytest.approx(50, abs=0.1)
    source = AudioSource(write_audio(tmp_path / "a.wav", audio))
    track = Track("a", (source,), parts=(Part("solo", lambda: [Note(0, 1, 57)]),))
    # Its chord fills the silent second, but counts only where there is sound.
    clean, noisy = (mixed.false_alarms(ChordModel(), [track], db)["vfa"] for db in (np.inf, 50))
    assert clean < 5 and noisy > 95


def test_jepoos_scores_are_mixed_and_grouped():
    def scores(value, **more):
        return dict.fromkeys(("frame_f1", "onset_f1", "offset_f1"), value) | more

    mixed = importlib.import_module("jepoo_mixed").proportions(scores(80), scores(40))
    assert [row["onset_f1"] for row in mixed.values()] == [40, 50, 60, 70, 80]
    clips = [scores(90, name="a"), scores(50, name="b"), scores(70, name="c")]
    played = {"a": "oboe", "b": "tuba", "c": "oboe"}
    rows = importlib.import_module("jepoo_instruments").by_instrument(clips, played)
    assert rows == {"oboe": scores(80), "tuba": scores(50), "variance": scores(225)}


def test_jepoo_is_scored_on_each_instrument(script, tmp_path):
    make_stem_synth(tmp_path, ["violin", "flute"])
    assert script("jepoo_instruments", **JEPOO) == 0
    figure = read("figure5")
    assert list(figure["rows"]) == ["flute", "violin", "variance"]
    assert "other stems of a test song" in figure["notes"][0]
