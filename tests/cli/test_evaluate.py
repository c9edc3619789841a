import json

import numpy as np
import pytest
import torch
from helpers import identity_model, tone, write_audio

from majl_plugins import (
    JointModel,
    MajlError,
    PitchEstimator,
    bss_eval_scores,
    evaluate,
    load_model,
    load_pair,
    load_track,
    save_model,
    separate,
)
from majl_plugins.cli.main import main
from majl_plugins.data.readers.mir1k import read_mir1k
from majl_plugins.data.readers.musdb18 import read_musdb18
from majl_plugins.evaluation import scoring
from majl_plugins.evaluation.labellers import labeller_name
from majl_plugins.evaluation.trained_tracks import trained_among, training_marks
from majl_plugins.inference.exported import open_model
from majl_plugins.models.separators.identity import Identity
from majl_plugins.nn.joint import NoPitch


def test_pyin_on_the_raw_mixture(mir1k, tmp_path, capsys):
    swaps = ["--separator", "identity", "--estimator", "pyin"]
    assert main(["evaluate", "mir1k", str(mir1k), *swaps, "-o", str(tmp_path / "scores.json")]) == 0
    summary = json.loads((tmp_path / "scores.json").read_text())["summary"]
    assert summary["rpa"] > 95 and abs(summary["gnsdr"]) < 1e-3
    assert f"RPA {summary['rpa']:.2f}%" in capsys.readouterr().out


def test_bss_eval_is_reported_under_its_own_name(mir1k, capsys):
    assert main(["evaluate", "mir1k", str(mir1k), "--split", "all"]) == 0
    line = capsys.readouterr().out
    assert line.startswith("6 clips: SDR") and "BSS SDR" in line


def test_an_untrained_network_is_not_scored(mir1k, capsys):
    assert main(["evaluate", "mir1k", str(mir1k), "--estimator", "crepe_small"]) == 1
    assert "needs training" in capsys.readouterr().err


def test_tracks_that_trained_the_model_are_left_out_unless_asked_for(mir1k, tmp_path, capsys):
    model = load_model("karaoke")
    model.trained_on = training_marks(read_mir1k(mir1k).train)
    save_model(model, tmp_path / "model.safetensors")
    words = ["evaluate", "mir1k", str(mir1k), "--model", str(tmp_path / "model.safetensors")]
    assert main([*words, "--split", "all", "-o", str(tmp_path / "a.json")]) == 0
    scores = json.loads((tmp_path / "a.json").read_text())
    assert [clip["singer"] for clip in scores["clips"]] == ["bug", "ariel"]
    assert len(scores["trained"]) == 4 and "4 more clips trained" in capsys.readouterr().out
    assert main([*words, "--split", "train"]) == 0 and "4 clips" in capsys.readouterr().out
    model.trained_on = training_marks(read_mir1k(mir1k).test)
    with pytest.raises(MajlError, match="has trained the model"):
        evaluate("mir1k", mir1k, model)


def test_the_packaged_weights_know_their_training_clips_and_no_others(real_data):
    splits = read_mir1k(real_data / "MIR-1K", "singer")
    # These two songs share a backing track.
    alike = [t for t in (*splits.train, *splits.test) if t.name.startswith(("leon_3", "khair_5"))]
    for name in ("shipped", "karaoke"):
        known = trained_among(alike, open_model(name).trained_on)
        assert known == [track for track in alike if track.singer == "leon"] != alike


@pytest.fixture
def stems(tmp_path):
    """A song with a voice at 220 Hz and a louder band at 330 Hz, and with no pitch labels."""
    voice = tone(220, 1, 32000, vibrato=0.3)
    write_audio(tmp_path / "song/vocals.wav", np.stack([voice, voice / 2], 1), 32000)
    write_audio(tmp_path / "song/accompaniment.wav", np.tile(tone(330, 1, 32000), (2, 1)).T, 32000)
    return tmp_path


@pytest.mark.parametrize("full_stems", [False, True])
@pytest.mark.parametrize(("hz", "rpa"), [(220, 100), (330, 0)])
def test_the_pitch_is_scored_against_a_models_labels_of_the_clean_stem(stems, hz, rpa, full_stems):
    class Steady(PitchEstimator):
        def forward(self, audio):
            frames = torch.full((len(audio), audio.shape[-1] // self.hop + 1), float(hz))
            return self.grid.targets(frames, 25).logit(1e-6)

    model = JointModel(Identity(), Steady())
    scores = evaluate("custom", stems, model, split="all", full_stems=full_stems)
    assert scores["summary"]["model_labelled_rpa"] == pytest.approx(rpa, abs=5)
    assert scores["labellers"] == {"vocals": "karaoke"} and "rpa" not in scores["summary"]


def test_no_model_makes_its_own_labels():
    assert labeller_name(open_model("shipped")) == "karaoke"
    assert labeller_name(load_pair("identity", model="karaoke")) == "shipped"
    assert labeller_name(open_model("bass")) == "pyin"


def test_a_narrow_band_model_is_not_spared_what_lies_above_it(tmp_path):
    low, high = tone(55, 1, gains=[1], vibrato=0.3), tone(3000, 1, gains=[0.5])
    write_audio(tmp_path / "song/bass.wav", low + high)
    write_audio(tmp_path / "song/drums.wav", tone(500, 1, gains=[0.01]))
    model = JointModel(Identity(), NoPitch(4000, 80), 4000, 80)
    model.target = "bass"
    # The high tone, which the model cannot give, is a fifth of the stem's energy.
    summary = evaluate("custom", tmp_path, model, split="all")["summary"]
    assert summary["sdr"] == pytest.approx(10 * np.log10(5), abs=0.1)


def test_musdb18_is_scored_at_its_own_rate_and_in_stereo(real_data):
    """The sample comes with museval's scores for seeded noise as the estimate of the vocals."""
    home = real_data / "formats/musdb18"
    targets = json.loads((home / "Music Delta - 80s Rock.json").read_text())["targets"]
    (frames,) = (target["frames"] for target in targets if target["name"] == "vocals")
    expected = np.median([frame["metrics"]["SDR"] for frame in frames])
    (track,) = read_musdb18(home / "MUSDB18-7-SAMPLE").train
    song = load_track(track, 44100, 2)
    noise = np.random.RandomState(0).random_sample(song.mixture.shape)
    found = bss_eval_scores(song.mixture, song.target, noise, 44100)["bss_sdr"]
    assert found == pytest.approx(expected, abs=0.01)
    scores = evaluate("musdb18", home / "MUSDB18-7-SAMPLE", split="all")
    vocals = separate(song.mixture, 44100).vocals
    by_hand = bss_eval_scores(song.mixture, song.target, vocals, 44100)["bss_sdr"]
    assert scores["summary"]["bss_sdr"] == pytest.approx(by_hand, abs=0.001)
    assert scores["protocol"]["stems"] == "at the song's rate, over all channels"


def test_a_song_whose_vocals_are_dither_changes_no_score(stems):
    before = evaluate("custom", stems, identity_model(), split="all")["summary"]
    dither = np.random.default_rng(0).integers(-1, 2, 16000) / 32768
    write_audio(stems / "instrumental/vocals.flac", dither)
    write_audio(stems / "instrumental/accompaniment.flac", tone(330, 1))
    assert evaluate("custom", stems, identity_model(), split="all")["summary"] == before != {}


def test_several_cores_give_the_scores_of_one(mir1k, monkeypatch):
    def clips(cores):
        monkeypatch.setattr(scoring, "usable_cores", lambda: cores)
        return evaluate("mir1k", mir1k, split="train")["clips"]

    assert clips(3) == clips(1)
