"""The plans in recipes/papers and their measuring scripts, for one step on generated data."""

import importlib
import json
import runpy
import sys

import numpy as np
import pytest
import soundfile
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
    train,
)
from majl_plugins.cli.main import main
from majl_plugins.tools.study.results import read_table
from majl_plugins.tools.study.study import Study
from majl_plugins.training import experiment

PLANS, FOLDER = ROOT / "recipes/papers", ROOT / "recipes/benchmarks"
ONE_STEP = BRIEF | {"max_steps": 1, "output_folder": "out"}
JEPOO = {"network_args": {"shared_widths": [4], "stack_widths": [4], "lstm_size": 4}}


@pytest.fixture(autouse=True)
def _in_the_data_folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("MAJL_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    # Drawing would take most of the time.
    monkeypatch.setattr(experiment, "draw_curves", lambda *_: b"")


@pytest.fixture
def script(monkeypatch, capsys):
    """The figures that a script prints, by the first cell of their row."""

    def run(*words):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["paper_tables.py", *words])
        runpy.run_path(str(FOLDER / "paper_tables.py"), run_name="__main__")
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return {row[0]: row[1:] for row in (line[2:-2].split(" | ") for line in lines)}

    return run


def study(recipe, plan, **settings):
    return main(["study", recipe, *flags(ONE_STEP | {"plan": PLANS / f"{plan}.yaml"} | settings)])


def scores_in(folder, plan):
    table = read_table(folder / "out/records" / plan / "results.csv")
    return {(run.arm, row.scored_on): row.scores for run in table for row in run.results}


def read(name):
    with open(f"out/{name}.json") as file:
        return json.load(file)


def tell_apart(folder):
    """The helpers give all songs one sound, and a model is not scored on what trained it."""
    for seed, path in enumerate(sorted(folder.rglob("*.wav"))):
        audio, rate = soundfile.read(path)
        mark = tone(300 * 2 ** (seed / 12), len(audio) / rate, rate, gains=[1])
        write_audio(path, (audio.T + mark * (audio.T != 0)).T / 2, rate)


def make_medleydb(folder, songs):
    for song in songs:
        add_medleydb_song(folder / "MedleyDB", song, ["piano", "female singer"], [2])


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_each_benchmark_imports_only_what_exists(name):
    runpy.run_path(str(FOLDER / f"{name}.py"))


@pytest.mark.parametrize(("size", "baselines"), [("paper", "paper"), ("small", ".")])
def test_every_row_of_majls_table_has_the_same_split_and_size(tmp_path, size, baselines):
    table = Study(PLANS / "majl_table2.yaml", f"{size}/resunet_crepe", {"dataset": "medleydb"})
    methods = []
    for hparams in (trial.recipe for trial in table.trials):
        settings = hparams.settings
        assert (settings.dataset, settings.dataset_args) == ("medleydb", {"split": "random"})
        assert (hparams.request.recipe.rpartition("/")[0] or ".") == (
            baselines if settings.objective else size
        )
        methods += [] if settings.objective else [(settings.method, len(settings.extra_datasets))]
    assert methods == [*[("pipeline", 0)] * 4, ("dwhs", 0), ("dwhs", 1), ("dwhs", 1), ("dwhs", 2)]


def test_the_arms_of_majls_table_5_differ_only_in_their_method():
    trials = Study(PLANS / "majl_table5.yaml", "paper/unet_harmof0.yaml", {}).trials
    arms = [trial.recipe.settings for trial in trials]
    assert [arm.method for arm in arms] == ["pipeline", "naive", "dwhs"]
    for arm in arms:
        assert (arm.model_spec, arm.dataset_args) == (arms[0].model_spec, {"split": "random"})
        assert (arm.separator, arm.estimator, arm.batch_size) == ("unet", "harmof0", 16)


def test_majls_table_scores_a_row_as_evaluate_does(mir1k, tmp_path, capsys):
    assert study("small/resunet_crepe", "majl_table2", arms=["jdc", "majl_both"]) == 1
    assert "MUSDB18-HQ is in neither" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert study("small/resunet_crepe", "majl_table2", arms="jdc") == 0
    model = load_model("out/majl_table2/runs/jdc-1")
    again = evaluate("mir1k", None, model, dataset_args={"split": "random"})
    found = scores_in(tmp_path, "majl_table2")["jdc", "main"]
    assert found == pytest.approx(again["summary"], abs=0.001)
    assert again["note"] in capsys.readouterr().out


def test_jing_trains_on_two_datasets_and_scores_three(tmp_path, capsys):
    make_mir1k(tmp_path / "MIR-1K", ("bug", "ariel"))
    make_medleydb(tmp_path, ["Creepoid_OldTree", "Wolf_DieBekherte", "MusicDelta_Rock", "A_B"])
    tell_apart(tmp_path / "MedleyDB")
    for clip in ("ADC2004/pop1", "MIREX05/train01"):
        write_audio(tmp_path / f"{clip}.wav", tone(220, 1))
        write_text(tmp_path / f"{clip}REF.txt", pitch_rows(220, 0.5) + "0.5,0\n1,0\n")
    assert study("melody_fusion", "jing_tables", arms="spectrum_based", estimator_args=FUSION) == 0
    # Both of MIR-1K's clips, and of MedleyDB the listed song that does not validate.
    assert "training on 3 tracks" in capsys.readouterr().out
    rows, model = (
        scores_in(tmp_path, "jing_tables"),
        load_model("out/jing_tables/runs/spectrum_based-1"),
    )
    assert model.spec.estimator_args["encoder"] is None
    for name, dataset in (("adc2004", "adc2004"), ("mirex05", "mirex05"), ("main", "medleydb")):
        again = evaluate(dataset, None, model)["summary"]["oa"]
        assert rows["spectrum_based", name]["oa"] == pytest.approx(again, abs=0.001)


def test_jansson_scores_every_clip_of_ikala(tmp_path):
    make_mir1k(tmp_path / "MIR-1K", ("amy", "bug"))
    for song, voiced in enumerate((0, 31, 31, 31)):
        stereo = np.stack([tone(330, 1), tone(220, 1)], 1)
        write_audio(tmp_path / f"iKala/Wavfile/{song}_verse.wav", stereo)
        write_text(
            tmp_path / f"iKala/PitchLabel/{song}_verse.pv", "57\n" * voiced + "0\n" * (31 - voiced)
        )
    own = {"arms": "pitch_only", "dataset": "mir1k", "objective_args": {"teacher": "karaoke"}}
    assert study("stacked_unet", "jansson_table2", **own, **UNET) == 0
    # After one step it hears no voice, which is right in one of the four clips.
    found = scores_in(tmp_path, "jansson_table2")["pitch_only", "ikala/all"]
    assert (found["oa"], found["rpa"]) == (pytest.approx(25, abs=3), 0)


def test_hungs_fine_tunings_share_their_start(script, tmp_path, capsys):
    make_duos(tmp_path / "scores")
    assert study("score_supervised", "hung_table2", dataset="scores", network_args=TCN) == 0
    assert capsys.readouterr().out.count("Stage II is already complete") == 2
    runs = [f"hung_table2/runs/fine_tune{ending}-1" for ending in ("", "_aml", "_atl")]
    losses = [read(f"{run}/stage3/history")[0]["train"] for run in runs]
    adversarial = [[name.split("_")[1] for name in x if "adversarial" in name] for x in losses]
    assert adversarial == [[], ["mixture"], ["transcription"]]
    header, row = script("hung", "--dataset", "scores", f"out/{runs[0]}/stage1").values()
    assert len(row) == 4 and "isolated bassoon" in header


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
    score_model = importlib.import_module("paper_tables").hung_row
    scores = score_model(HighNoteModel(), [Track("a", low + high, parts=parts)])
    # Of 50 frames, 25 are right for the low part, and 15 for the high one.
    expected = {"mixture low": 50, "mixture high": 30, "isolated low": 0, "isolated high": 30}
    assert scores == pytest.approx(expected)


def test_jepoo_is_scored_in_noise_in_proportions_and_by_instrument(script, tmp_path):
    make_maps(tmp_path / "MAPS")
    make_stem_synth(tmp_path, ["violin", "flute"])
    tell_apart(tmp_path)
    data = {"extra_datasets": {"mdb_stem_synth": None}}
    solos = train("paper/jepoo", **ONE_STEP, **JEPOO, **data)["other_test_sets"]["stage1"]
    rows = script("jepoo_mixed", "out")
    assert list(rows)[1:3] == ["SNR inf", "SNR 50"]
    assert rows["SNR inf"] == [f"{solos['mdb_stem_synth'][key]:.2f}" for key in ("vfa", "frame_f1")]
    assert list(rows)[4:] == [f"{percent}% piano" for percent in (0, 25, 50, 75, 100)]
    assert list(script("jepoo_instruments", "out"))[1:] == ["flute", "violin", "variance"]


def test_jepoos_noise_has_its_level_and_reaches_the_model(tmp_path):
    mixed, audio = importlib.import_module("paper_tables"), np.pad(tone(220, 1), (0, 16000))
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

    mixed = importlib.import_module("paper_tables").proportions(scores(80), scores(40))
    assert [row["onset_f1"] for row in mixed.values()] == [40, 50, 60, 70, 80]
    clips = [scores(90, name="a"), scores(50, name="b"), scores(70, name="c")]
    played = {"a": "oboe", "b": "tuba", "c": "oboe"}
    rows = importlib.import_module("paper_tables").by_instrument(clips, played)
    assert rows == {"oboe": scores(80), "tuba": scores(50), "variance": scores(225)}
