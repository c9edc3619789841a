"""The machinery around the model, with models whose right answers are known."""

import tracemalloc

import numpy as np
import pytest
import torch
from helpers import LoudnessEstimator, identity_model, tone, write_audio
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from majl_plugins import (
    JointModel,
    MajlError,
    Separator,
    separate,
    separate_files,
)
from majl_plugins.inference.chunks import stream_model

CHUNK, STRIDE = 12 * 16000, 11 * 16000


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, shape).astype(np.float32)


def ratio_db(reference, estimate):
    return 10 * np.log10(np.sum(reference**2) / np.sum((reference - estimate) ** 2))


@settings(max_examples=20)
@given(
    st.sampled_from([2, 800, CHUNK, CHUNK + STRIDE]), st.integers(-1, 1), st.integers(500, 400000)
)
def test_chunks_add_up_to_the_input_however_it_arrives(samples, extra, block):
    audio = noise(samples + extra)
    pieces = list(stream_model(identity_model(), np.split(audio, range(block, len(audio), block))))
    assert np.allclose(np.concatenate([piece.target for piece in pieces]), audio, atol=1e-6)
    assert sum(len(piece.activations) for piece in pieces) == len(audio) // 320 + 1


@given(
    st.integers(1, 9000),
    st.sampled_from([8000, 11025, 16000, 44100, 192000]),
    st.sampled_from([1, 2, 6]),
)
def test_stems_have_the_inputs_shape_and_add_up(samples, rate, channels):
    audio = noise(samples, channels)
    result = separate(audio, rate, identity_model())
    assert result.vocals.shape == audio.shape
    assert np.allclose(result.vocals + result.accompaniment, audio, atol=1e-6)


@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (44100, 2), (8000, 1)])
def test_a_tone_over_three_chunks_has_no_seam(rate, channels):
    audio = np.stack([tone(220 + 70 * channel, 30, rate) for channel in range(channels)], 1)
    error = np.abs(separate(audio, rate, identity_model()).vocals - audio)
    assert error[rate // 10 : -rate // 10].max() < 1e-4
    assert error.max() < 0.05


def test_beeps_stay_on_time_over_ten_minutes():
    rate = 11025
    audio = np.zeros(600 * rate + 1, np.float32)
    for start in (1, 590):
        audio[round((start - 0.01) * rate) : round((start + 0.19) * rate)] = 0.5
    result = separate(audio, rate, identity_model())
    assert len(result.vocals) == len(audio) and result.pitch.times[-1] == pytest.approx(600)
    assert [note.onset for note in result.notes] == pytest.approx([0.99, 589.99], abs=0.001)


def test_a_long_song_is_never_held_whole(tmp_path):
    peaks = []
    for minutes in (1, 8):
        song = write_audio(tmp_path / f"{minutes}.wav", noise(minutes * 60 * 22050, 2), 22050)
        tracemalloc.start()
        separate_files(song, tmp_path, identity_model())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (tmp_path / str(minutes) / "vocals.wav").stat().st_size > song.stat().st_size
    assert peaks[1] < 1.2 * peaks[0]


class Oracle(Separator):
    """Knows the voice's share of the mono mixture, at the model's rate."""

    def __init__(self, voice, mixture):
        super().__init__()
        low = [signal.resample_poly(audio.mean(1), 1, 3) for audio in (voice, mixture)]
        self.voice = torch.from_numpy(low[0] / low[1].std()).float()

    def forward(self, mixture):
        return self.voice[None]


def test_the_voice_keeps_its_place_and_its_high_band():
    """A hiss on the right takes turns with one on the left, over a bass note on the left."""
    turn = (np.arange(96000) // 24000 % 2)[:, None]
    voice = noise(96000, 1) * turn * [0.2, 1]
    backing = (noise(96000, 1, seed=1) * (1 - turn) + tone(80, 2, 48000)[:, None]) * [1, 0.1]
    model = JointModel(Oracle(voice, voice + backing), LoudnessEstimator())
    vocals = separate(voice + backing, 48000, model).vocals
    high = signal.butter(8, 9000, "high", fs=48000, output="sos")
    assert ratio_db(voice, vocals) > 15
    assert ratio_db(*(signal.sosfilt(high, audio, axis=0) for audio in (voice, vocals))) > 15


@pytest.mark.parametrize("audio", [np.zeros(0), np.zeros((2, 16000)), np.array([0, np.nan])])
def test_bad_arrays_are_refused(audio):
    with pytest.raises(MajlError, match="udio"):
        separate(audio, 16000, identity_model())
