import numpy as np
import pytest
import torch
from helpers import tone
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import CompactEstimator, CompactSeparator, JointModel, PitchEstimator, PitchGrid
from majl_plugins.inference.chunking import Chunking
from majl_plugins.inference.chunks import stream_model
from majl_plugins.models.adapters import demucs, roformer
from majl_plugins.models.separators.identity import Identity
from majl_plugins.outputs.ruled_notes import LoudnessMeter

cuts = st.lists(st.integers(0, 200), max_size=5).map(sorted)


@pytest.mark.parametrize("kind", [Chunking, demucs._Chunking, roformer._Chunking])
@given(samples=st.integers(1, 200), overlap=st.integers(0, 30), cuts=cuts)
def test_chunks_join_up_wherever_the_blocks_end(kind, samples, overlap, cuts):
    signal, heard = torch.randn(2, samples).numpy(), []

    def doubled(chunk):
        heard.append(chunk.shape[-1])
        return 2 * chunk

    pieces = kind(4, overlap / 10).apply(doubled, np.split(signal, cuts, -1), 10)
    assert np.allclose(np.concatenate(list(pieces), -1), 2 * signal, atol=1e-5)
    assert max(heard) <= 40


@pytest.mark.parametrize("own_chunking", [None, Chunking(6, 1)], ids=["together", "in turn"])
def test_a_short_last_chunk_is_heard_after_what_leads_up_to_it(own_chunking):
    audio, separator, heard = np.arange(1, 7.5 * 16000 + 1, dtype=np.float32), Identity(), []
    separator.chunk_seconds, separator.own_chunking = (6.0, 1.0), own_chunking
    separator.register_forward_hook(lambda module, given, found: heard.append(found.flatten()))
    model = JointModel(separator, CompactEstimator(2)).eval()
    model.eval_precision = "fp32"
    assert np.allclose(np.concatenate([p.target for p in stream_model(model, [audio])]), audio)
    # The last 2.5 s are mirrored up to 3 s, which leaves room for the 3 s before them.
    assert [len(chunk) for chunk in heard] == [6 * 16000] * 2
    assert heard[1][0] / heard[1].max() == pytest.approx(2 / 7.5, rel=1e-3)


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


def test_an_estimator_with_chunks_of_its_own_leaves_the_stems_as_they_were():
    torch.manual_seed(0)
    separator, audio = CompactSeparator((8, 8), lstm_size=4), torch.randn(37000).numpy()
    separator.chunk_seconds, slow = (2.0, 0.3), CompactEstimator(2)
    slow.own_chunking = Chunking(300, 2)
    stems = []
    for estimator, hop in ((CompactEstimator(2), 320), (slow, 160)):
        model = JointModel(separator, estimator, hop=hop).eval()
        model.eval_precision = "fp32"
        stems.append(np.concatenate([piece.target for piece in stream_model(model, [audio])]))
    assert np.allclose(*stems, atol=1e-6)
