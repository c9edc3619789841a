"""Chunks in batches, as a GPU takes them. A CPU is made to take them so."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import tone
from hypothesis import given, settings
from hypothesis import strategies as st

from majl_plugins import (
    JointModel,
    MajlError,
    Options,
    PitchEstimator,
    PitchGrid,
    Prediction,
    Separator,
    load_model,
    sdr,
    separate,
)
from majl_plugins.data.synthesis.tones import accompany
from majl_plugins.inference.chunking import Chunking
from majl_plugins.models.adapters import demucs, roformer
from majl_plugins.nn import devices
from majl_plugins.nn.placement import run_model

CPU, RATE = torch.device("cpu"), 1000
OWN_CHUNKS = [None, *(kind(1, 0.2) for kind in (Chunking, demucs._Chunking, roformer._Chunking))]


class Smear(Separator):
    """Each output depends on all of its chunk before it. It has memory for `room` chunks."""

    sample_rate, channels, listens_to_mid, chunk_seconds = RATE, 2, True, (1.0, 0.2)

    def __init__(self, room=99):
        super().__init__()
        self.room, self.batches = room, []

    def forward(self, mixture):
        self.batches.append(len(mixture))
        if len(mixture) > self.room:
            raise torch.OutOfMemoryError("Tried to allocate 2.00 GiB")
        return mixture / 2 + mixture.cumsum(-1) / 100


class Samples(PitchEstimator):
    """Its one logit is the frame's sample."""

    sample_rate, hop, grid = RATE, 4, PitchGrid(bins=1)

    def forward(self, audio):
        return torch.nn.functional.pad(audio, (0, 1))[:, ::4, None]


def model_of(own_chunking=None, room=99):
    model = JointModel(Smear(room), Samples(), RATE, 4)
    model.separator.own_chunking = own_chunking
    model.estimator.own_chunking = own_chunking and Chunking(0.6, 0.1)
    return model


@contextmanager
def as_a_gpu(batch, model=None):
    """With batches of that size, and with the model's network in other threads."""
    kind = type(model) if model else JointModel
    with (
        patch.dict(devices._smaller_batches, {CPU: batch}),
        patch.object(kind, "runs_beside", model is not None),
        patch("majl_plugins.inference.side_by_side.usable_cores", lambda: 2),
    ):
        yield


def song(samples):
    """Its level changes, and its channels are in turn alike, unrelated and upside down."""
    left, other = np.random.default_rng(samples).normal(size=(2, samples))
    right = np.choose(np.arange(samples) // 1500 % 3, [left, other, -left + other / 9])
    return np.float32(np.stack([left, right], 1) * np.linspace(0.1, 2, samples)[:, None])


@settings(max_examples=25)
@given(
    st.integers(1, 7000), st.integers(2, 5), st.sampled_from(OWN_CHUNKS), st.sampled_from([1, 4])
)
def test_batches_give_what_single_chunks_do(samples, batch, own_chunking, passes):
    model, audio = model_of(own_chunking), song(samples)
    alone = run_model(model, audio, passes=passes)
    assert set(model.separator.batches) == {1}
    with as_a_gpu(batch, model):
        together = run_model(model, audio, passes=passes)
    assert max(model.separator.batches) == batch or samples < 1000 * batch
    assert all(torch.allclose(*pair, atol=1e-5) for pair in zip(alone, together, strict=True))


@settings(max_examples=15)
@given(st.integers(1, 7000), st.integers(1, 5))
def test_each_chunk_of_a_batch_is_handed_its_own_truth(samples, batch):
    model, truth = model_of(), song(samples)[::-1]

    def predict(chunk):
        known = torch.from_numpy(truth[chunk.positions].swapaxes(1, 2)) / chunk.level
        return Prediction(known, model.estimate(known))

    with as_a_gpu(batch):
        assert np.allclose(run_model(model, song(samples), predict).target, truth, atol=1e-5)


@pytest.mark.parametrize("own_chunking", OWN_CHUNKS[:2], ids=["together", "in turn"])
def test_a_lack_of_memory_halves_the_batch_for_good(own_chunking):
    model, audio = model_of(own_chunking, room=3), song(1400).repeat(10, 0)
    with as_a_gpu(8):
        found = run_model(model, audio).target
        assert model.batch_size == 2
    assert model.separator.batches[:3] == [8, 4, 2] and max(model.separator.batches[3:]) == 2
    assert torch.allclose(found, run_model(model, audio).target, atol=1e-5)
    with as_a_gpu(8), pytest.raises(MajlError, match="Out of memory"):
        run_model(model_of(own_chunking, room=0), audio)


@pytest.mark.parametrize(("gigabytes", "chunks"), [(1, 1), (8, 4), (80, 16)])
def test_the_batch_follows_the_card_s_memory(gigabytes, chunks):
    with patch("torch.cuda.get_device_properties") as properties:
        properties.return_value.total_memory = gigabytes << 30
        assert (devices.batch_size(torch.device("cuda")), devices.batch_size(CPU)) == (chunks, 1)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_a_gpu_s_stems_and_pitch_agree_with_the_cpu_s(device):
    """Without a GPU, this rehearses its batches and threads."""
    model, options = load_model(), Options(stems="lead_vocals,backing_vocals")
    model.eval_precision, model.separator.chunk_seconds = "fp32", (1.0, 0.2)
    audio = tone(220, 3, vibrato=0.3) + 0.2 * accompany(np.random.default_rng(0), 3)
    expected = separate(audio, 16000, model, options)
    batches = []
    model.estimator.register_forward_hook(lambda _, __, logits: batches.append(len(logits)))
    with as_a_gpu(2, model), patch.dict(devices._smaller_batches, {torch.device("cuda:0"): 2}):
        found = separate(audio, 16000, model.to(device), options)
    assert max(batches) == 2
    # A card multiplies in TF32, whose errors are about 60 dB down.
    assert all(
        sdr(expected.stems[n], found.stems[n]) > 40 for n in ("lead_vocals", "accompaniment")
    )
    assert np.isclose(found.pitch.frequencies, expected.pitch.frequencies, 0.003).mean() > 0.98
