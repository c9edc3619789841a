"""A stereo 44.1 kHz separator hears the real channels, in training and in use."""

import numpy as np
import pytest
import soxr
import torch
from helpers import BRIEF, TINY, LoudnessEstimator, pitch_rows, tone, write_audio, write_text
from safetensors.torch import load_file

from majl_plugins import (
    JointModel,
    MajlError,
    Separator,
    evaluate,
    hookimpl,
    load_model,
    separate,
    train,
)
from majl_plugins.models.separators.identity import Identity
from majl_plugins.models.separators.mean import MeanSeparator
from majl_plugins.models.starting import start_model
from majl_plugins.nn.model import ModelSpec

RATE = 44100


class LeftOnly(Separator):
    """Takes the left channel for the voice, and keeps what it hears."""

    sample_rate, channels, pretrained = RATE, 2, True

    def __init__(self, heard=None):
        super().__init__()
        self.gains = torch.nn.Parameter(torch.tensor([[1.0], [0.0]]))
        self.heard = [] if heard is None else heard

    def forward(self, mixture):
        self.heard.append(mixture.detach())
        return mixture * self.gains


def stems(seconds=1, hz=220):
    """A voice on the left, and on the right a whistle that 16 kHz audio cannot hold."""
    voice, whistle = tone(hz, seconds, RATE), tone(12000, seconds, RATE, gains=(1,))
    return np.stack([voice, 0 * voice], 1), np.stack([0 * whistle, whistle], 1)


@pytest.fixture
def heard(registry):
    inputs = []

    class Plugin:
        @hookimpl
        def majl_separators(self):
            return {"left": lambda: LeftOnly(inputs)}

    registry.add(Plugin(), "test")
    return inputs


@pytest.fixture
def songs(tmp_path):
    for name, hz in {"test/c": 270, "valid/b": 350, "train/a": 220}.items():
        voice, backing = stems(hz=hz)
        write_audio(tmp_path / "songs" / name / "vocals.wav", voice, RATE, "FLOAT")
        write_audio(tmp_path / "songs" / name / "accompaniment.wav", backing, RATE, "FLOAT")
        write_text(tmp_path / "songs" / name / "f0.csv", pitch_rows(hz, 1))
    write_audio(tmp_path / "songs/train/unlabelled/mixture.wav", voice + backing, RATE, "FLOAT")
    return tmp_path / "songs"


def run(songs, **changes):
    place = {"dataset": "custom", "data_folder": songs, "output_folder": songs.parent / "run"}
    return train("majl.yaml", **BRIEF | place | changes)


def test_every_step_of_a_run_gives_the_separator_both_channels(songs, heard):
    run(songs, separator="left", estimator_args=TINY["estimator_args"], lr=0, matrix_lr=0)
    assert len(heard) > 6
    # The first batch is the noise on which the run tries the model.
    for batch in heard[1:]:
        energy = torch.fft.rfft(batch).abs().square()
        high = energy[..., int(energy.shape[-1] * 9000 / 22050) :].sum(-1) / energy.sum(-1)
        assert (high[:, 0] < 0.01).all() and (high[:, 1] > 0.99).all()
    labels = load_file(next(songs.parent.glob("run/pseudo_labels/*.safetensors")))
    assert np.abs(labels["target"].numpy() - stems()[0]).max() < 1e-5


@pytest.mark.parametrize("student", ["compact", "compact_stereo"])
def test_a_trained_separator_teaches_a_model_of_any_format(songs, heard, student):
    small = {"widths": [12, 12], "bands": [[512, 16]], "lstm_size": 8}
    results = run(songs, separator=student, separator_args=small, teacher="left", skip_stage1=True)
    assert list(results) == ["stage2"]
    target = load_file(next(songs.parent.glob("run/pseudo_labels/*.safetensors")))["target"].numpy()
    voice = stems()[0]
    expected = voice if student == "compact_stereo" else soxr.resample(voice.mean(1), RATE, 16000)
    assert np.std(target - expected) < 0.01 * np.std(expected)


def test_several_teachers_are_averaged():
    mixture = torch.tensor(np.stack([tone(220, 1, RATE)] * 2))[None]
    estimate = MeanSeparator([LeftOnly(), Identity()])(mixture)
    # The mid is the mean of 0.5 and 1. Only the first hears the side, which is 0.5.
    wanted = mixture * torch.tensor([[0.75 + 0.5], [0.75 - 0.5]])
    assert (estimate - wanted)[..., 500:-500].abs().max() < 1e-3


def test_an_untrained_separator_is_no_teacher(songs):
    with pytest.raises(MajlError, match="'unet' has no trained weights"):
        run(songs, teacher="unet", **TINY)


@pytest.mark.parametrize("seconds", [0.01, 24])
def test_streaming_keeps_each_channel_and_the_whole_band(seconds):
    voice, backing = (stem[:, ::-1] for stem in stems(seconds))
    result = separate(voice + backing, RATE, JointModel(LeftOnly(), LoudnessEstimator()))
    assert np.abs(result.vocals - backing).max() < 1e-5
    assert len(result.pitch.times) == int(seconds * 50) + 1


def test_a_mono_song_and_the_mono_interface_still_work():
    model, audio = JointModel(LeftOnly(), LoudnessEstimator()), tone(220, 1)
    assert np.abs(separate(audio, 16000, model).vocals - audio / 2)[99:-99].max() < 2e-3
    target, logits = model(torch.tensor(audio)[None])
    assert (target[0] - torch.tensor(audio) / 2)[99:-99].abs().max() < 2e-3
    assert logits.shape == (1, 51, 360)


def test_a_hop_of_no_whole_samples_raises_the_rate():
    assert JointModel(LeftOnly(), LoudnessEstimator(), hop=256).audio_format == (48000, 768, 2)


def test_a_voice_whose_channels_cancel_keeps_its_pitch():
    model = load_model("karaoke")
    model.separator = LeftOnly()
    model.separator.gains.data.fill_(1)
    voice = tone(220, 1, RATE, vibrato=0.3)
    hz = separate(np.stack([voice, -voice], 1), RATE, model).pitch.frequencies
    assert np.median(hz) == pytest.approx(220, rel=0.02)


def test_studio_is_scored_on_the_stems_that_a_user_gets(tmp_path):
    voice, backing = stems()
    voice[:, 1] = voice[:, 0] / 2
    write_audio(tmp_path / "test/a/vocals.wav", voice, RATE, "FLOAT")
    write_audio(tmp_path / "test/a/accompaniment.wav", backing, RATE, "FLOAT")
    summary = evaluate("studio", tmp_path, JointModel(LeftOnly(), LoudnessEstimator()))["summary"]
    # The right channel's quarter is lost, of 1.25 in all.
    assert summary["sdr"] == pytest.approx(10 * np.log10(5), abs=0.01)


def test_the_grown_separator_starts_where_the_small_one_ended():
    grown = start_model(ModelSpec("compact_stereo", "compact"), "karaoke", "karaoke").eval()
    mixture = torch.tensor(tone(220, 2, vibrato=0.4) + tone(65, 2))[None]
    with torch.no_grad():
        before, after = load_model("karaoke")(mixture).target, grown(mixture).target
    assert (after - before).std() < 0.15 * before.std() < (mixture - before).std()
