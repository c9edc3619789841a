import json
import pickle

import mido
import numpy as np
import pytest
import soundfile
import torch
from helpers import QUICK, pitch_rows, tone, write_audio, write_text

from majl_plugins import (
    JointModel,
    MajlError,
    Options,
    PitchEstimator,
    Separator,
    evaluate,
    export_model,
    hookimpl,
    load_exported,
    load_model,
    separate,
    separate_files,
    train,
)
from majl_plugins.core.targets import parse_targets
from majl_plugins.inference.chunking import Chunking
from majl_plugins.systems.majl import teachers
from majl_plugins.systems.majl.pseudo_labels import by_level
from majl_plugins.systems.majl.teachers import build_teacher

STEMS = {
    "Bass DI": tone(55, 1.2) / 3,
    "Vox": tone(330, 1.2) / 3,
    "Kick": np.random.default_rng(0).normal(0, 0.05, 19200),
}
SONG = sum(STEMS.values()).astype(np.float32)


def make_songs(folder, labelled=("bass", "vocals")):
    for number, song in enumerate(("train/a", "train/b", "valid/c", "test/d")):
        for name, audio in STEMS.items():
            write_audio(folder / song / f"{name}.wav", audio)
        # Songs that sound alike count as one, and would not be scored.
        keys = np.concatenate(
            [tone(500 + 170 * number * step, 0.4, gains=[1]) for step in (1, 3, 2)]
        )
        write_audio(folder / song / "Keys.wav", keys)
        for name in labelled:
            write_text(
                folder / song / f"{name}.csv",
                "time,hz\n" + pitch_rows(55 if name == "bass" else 330, 1.2),
            )
    return folder


def run(folder, labelled=("bass", "vocals"), **keys):
    places = {"data_folder": make_songs(folder / "data", labelled), "output_folder": folder / "run"}
    brief = {"dataset": "custom", "max_steps": 2, "tensorboard": False}
    return train("majl.yaml", **QUICK | brief | places | keys)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    results = run(folder, targets={"bass": "*bass*", "vocals": "*vox*", "drums": "kick"})
    return folder, results, load_model(folder / "run")


def test_each_target_has_its_own_grid_losses_and_scores(three):
    folder, results, model = three
    bass, voice, drums = model.members
    assert model.stems == ("bass", "vocals", "drums", "accompaniment")
    assert (bass.grid.lowest_hz, voice.grid.lowest_hz, drums.gives_pitch) == (27.5, 49, False)
    assert 525 <= bass.grid.highest_hz < 600
    scores = results["stage1"]
    assert {"rpa/bass", "rpa/vocals", "sdr/drums"} <= scores.keys() and "rpa/drums" not in scores
    assert scores["sdr"] == pytest.approx(np.mean([scores[f"sdr/{n}"] for n in model.targets]))
    logged = (folder / "run/stage1/history.json").read_text()
    assert "pitch_loss/bass" in logged and "pitch_loss/vocals" in logged


def test_several_targets_write_a_stem_each_and_a_curve_for_each_pitch(three, tmp_path):
    song = write_audio(tmp_path / "song.wav", SONG, subtype="FLOAT")
    options = Options(voicing_threshold=0, plot=True)
    (outcome,) = separate_files(song, tmp_path / "out", three[2], options)
    stems = ["accompaniment.wav", "bass.wav", "drums.wav", "vocals.wav"]
    tables = ["bass.f0.csv", "vocals.f0.csv", "notes.csv", "notes.mid", "plot.png"]
    assert {path.name for path in outcome.folder.glob("[!.]*")} == {*stems, *tables}
    total = sum(soundfile.read(outcome.folder / name)[0] for name in stems)
    assert np.allclose(total, SONG, atol=1e-5)
    tracks = {track.name.lower() for track in mido.MidiFile(outcome.folder / "notes.mid").tracks}
    assert {"bass", "vocals"} <= tracks


def test_stems_chooses_targets_and_each_is_what_it_is_among_all(three):
    whole = separate(SONG, 16000, three[2])
    alone = separate(SONG, 16000, three[2], Options(stems="bass"))
    assert list(alone.stems) == ["bass", "accompaniment"] and alone.vocals is None
    assert np.array_equal(alone.stems["bass"], whole.stems["bass"])
    assert np.array_equal(alone.pitch.confidence, whole.curves["bass"].confidence)
    with pytest.raises(MajlError, match=r"Unknown stem 'bas'.*bass"):
        separate(SONG, 16000, three[2], Options(stems="bas"))


def test_an_export_keeps_every_target_under_its_name(three, tmp_path):
    export_model(three[2], tmp_path / "three.onnx")
    three[2].eval_precision = "fp32"
    sent = pickle.loads(pickle.dumps(load_exported(tmp_path / "three.onnx")))
    ours, exported = (separate(SONG, 16000, model) for model in (three[2], sent))
    assert list(exported.stems) == list(ours.stems) and list(exported.curves) == ["bass", "vocals"]
    assert np.allclose(exported.stems["drums"], ours.stems["drums"], atol=1e-4)


def test_evaluate_reads_a_dataset_for_the_models_targets(three):
    folder, results, model = three
    summary = evaluate("custom", folder / "data", model.members[0])["summary"]
    assert summary["sdr"] == pytest.approx(results["stage1"]["sdr/bass"], abs=0.05)


class Steady(PitchEstimator):
    """Hears 20 Hz under `fmin` if it is told one, and else 330 Hz."""

    def __init__(self, fmin=350):
        super().__init__()
        self.hz = fmin - 20

    def forward(self, audio):
        hz = torch.full((len(audio), audio.shape[-1] // self.hop + 1), float(self.hz))
        return self.grid.targets(hz) * 20 - 10


@pytest.fixture
def steady(registry):
    class Plugin:
        @hookimpl
        def majl_pitch_estimators(self):
            return {"steady": Steady}

    registry.add(Plugin(), "steady")


def test_any_estimator_labels_a_clean_stem_and_labels_off_the_grid_are_counted(
    tmp_path, steady, caplog
):
    run(tmp_path, (), targets="bass", teacher="steady", pitch_ranges={"bass": [60, 300]})
    report = json.loads((tmp_path / "run/pseudo_labels/report.json").read_text())
    assert report["labels_off_grid"] == 2 * 61
    assert "122 of the teacher's labels for 'bass' lie outside" in caplog.text
    assert load_model(tmp_path / "run").stems == ("bass", "accompaniment")


def test_the_voice_model_labels_only_voices_unless_it_is_named(
    tmp_path, shipped, steady, caplog, monkeypatch
):
    # pYIN would take a minute to compile.
    monkeypatch.setattr(teachers, "_ANY_SOURCE", "steady")
    violin, voice = (build_teacher([], None, 16000, 320, t) for t in parse_targets("violin,vocals"))
    assert (violin.estimator.hz, violin.stems) == (147 - 20, ())
    assert torch.equal(voice.estimator.first.weight, shipped.estimator.first.weight)
    run(tmp_path, (), targets="bass", teacher="karaoke")
    assert "'karaoke' has learned only voices, and may mislabel 'bass'" in caplog.text


def test_a_loud_frame_without_a_pitch_is_not_trusted_and_a_faint_one_is_unvoiced():
    levels, hz = torch.tensor([1.0, 1, 0.05, 0.01]), torch.tensor([55.0, 0, 0, 50])
    labels, confidence = by_level(hz, torch.full((4,), 0.75), levels)
    assert (labels.tolist(), confidence.tolist()) == ([55, 0, 0, 0], [0.75, 0, 0.75, 1])


class Band(Separator):
    """Knows each source of `SONG`'s kind by its band, and counts its runs."""

    sources, own_chunking, runs = ("vocals", "bass"), Chunking(0.8, 0.2), 0

    def forward(self, mixture):
        self.runs += 1
        spectrum, hz = torch.fft.rfft(mixture), torch.fft.rfftfreq(mixture.shape[-1], 1 / 16000)
        masks = (hz > 300) & (hz < 2000), hz <= 300
        return torch.stack([torch.fft.irfft(spectrum * m, mixture.shape[-1]) for m in masks], 1)


def test_a_separator_that_knows_a_stem_runs_once_and_ours_finds_the_pitch(shipped):
    separator = Band()
    model = JointModel(separator, shipped.estimator).eval()
    found = separate(SONG, 16000, model, Options(stems="vocals,bass,other"))
    assert separator.runs == 2
    assert list(found.stems) == ["vocals", "bass", "other"]
    assert sum(found.stems.values()) == pytest.approx(SONG, abs=1e-5)
    heard = {name: np.median(curve.frequencies) for name, curve in found.curves.items()}
    assert heard == pytest.approx({"vocals": 330, "bass": 55}, rel=0.02)
