import numpy as np
import pytest
import torch
from helpers import tone
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import JointModel, PitchEstimator, PitchGrid
from majl_plugins.core.chunking import Chunking
from majl_plugins.inference.chunks import stream_model
from majl_plugins.models.adapters import htdemucs, roformer
from majl_plugins.models.separators.identity import Identity
from majl_plugins.tasks.melody.loudness import LoudnessMeter

cuts = st.lists(st.integers(0, 200), max_size=5).map(sorted)


@pytest.mark.parametrize("kind", [Chunking, htdemucs._Chunking, roformer._Chunking])
@given(samples=st.integers(1, 200), overlap=st.integers(0, 30), cuts=cuts)
def test_chunks_join_up_wherever_the_blocks_end(kind, samples, overlap, cuts):
    signal, heard = torch.randn(2, samples), []

    def doubled(chunk):
        heard.append(chunk.shape[-1])
        return 2 * chunk

    pieces = kind(4, overlap / 10).apply(doubled, signal.tensor_split(cuts, -1), 10)
    assert torch.allclose(torch.cat(list(pieces), -1), 2 * signal, atol=1e-5)
    assert max(heard) <= 40


class Echo(PitchEstimator):
    """Its one logit is the sample that is a frame later."""

    sample_rate, hop, grid = 1000, 4, PitchGrid(bins=1)
    own_chunking = Chunking(0.04, 0.016, level=0.5, mirrors_end=False)

    def forward(self, audio):
        return torch.nn.functional.pad(audio * 0.5, (-4, 5))[:, ::4, None]


@given(samples=st.integers(5, 200), cuts=cuts)
def test_an_estimator_hears_the_true_level_and_no_chunk_edge(samples, cuts):
    audio, separator = 1 + torch.rand(samples), Identity()
    separator.sample_rate, separator.own_chunking = 1000, Chunking(0.03, 0.01)
    model = JointModel(separator, Echo(), 1000, 4)
    stems, activations = zip(*stream_model(model, np.split(audio.numpy(), cuts)), strict=True)
    assert np.allclose(np.concatenate(stems), audio)
    expected = torch.cat([audio, torch.zeros(5)])[4::4].sigmoid()
    assert np.allclose(np.concatenate(activations)[:, 0], expected)


def test_loudness_keeps_time_with_a_fractional_hop():
    audio, meter = np.zeros(20 * 44100), LoudnessMeter(44100, 705.6)
    audio[round(1200 * 705.6) - 220 :][:441] = tone(1000, 0.01, 44100)
    for block in np.array_split(audio, 7):
        meter.add(block)
    loudness, _ = meter.finish(1251)
    assert len(loudness) == 1251 and loudness.argmax() == 1200
    assert loudness[1199] == pytest.approx(loudness[1201], abs=1)
