import pickle

import pytest
import torch
from helpers import TINY_SPEC, LoudnessEstimator, tone

from majl_plugins import JointModel, MajlError, PitchEstimator, Separator
from majl_plugins.models.building import build_model
from majl_plugins.models.separators.identity import Identity


class StereoGain(Separator):
    sample_rate, channels = 44100, 2

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, mixture):
        assert mixture.shape[1:] == (2, 44100)
        return self.gain * mixture[..., :-7]


class Clock(PitchEstimator):
    """Each logit is its frame's time, plus a trace of the input."""

    sample_rate, hop = 8000, 70

    def forward(self, audio):
        times = torch.arange(audio.shape[-1] // self.hop + 1) * self.hop / self.sample_rate
        return (times[:, None] + 1e-6 * audio.square().mean()).expand(len(audio), -1, 360)


def test_rates_hops_lengths_and_channels_are_reconciled_differentiably():
    model, audio = JointModel(StereoGain(), Clock()), torch.from_numpy(tone(220, 1))[None]
    target, logits = model(audio)
    assert torch.allclose(target[:, 100:-100], audio[:, 100:-100] / 2, atol=1e-3)
    assert target.shape == (1, 16000)
    assert logits[0, :-1, 0].tolist() == pytest.approx([0.02 * i for i in range(50)], abs=1e-4)
    logits.sum().backward()
    assert model.separator.gain.grad > 0


def test_the_level_of_the_input_changes_only_the_level_of_the_target():
    model, audio = build_model(TINY_SPEC), torch.randn(1, 4000)
    loud, quiet = model(audio), model(audio / 4096)
    assert torch.allclose(loud.target, quiet.target * 4096, atol=1e-4)
    assert torch.allclose(loud.logits, quiet.logits, atol=1e-4)


def test_a_models_functions_of_arrays_can_go_to_a_worker(shipped):
    audio = torch.randn(1, 2, 4410).numpy()
    for network in (shipped.array_network(), shipped.dividing_network):
        assert (pickle.loads(pickle.dumps(network))(audio)[0] == network(audio)[0]).all()


def test_a_half_with_the_wrong_shape_is_named():
    class TwoSources(Identity):
        def forward(self, mixture):
            return torch.stack([mixture, mixture], 1)

    with pytest.raises(MajlError, match="TwoSources turned shape"):
        JointModel(TwoSources(), LoudnessEstimator())(torch.ones(1, 640))


@pytest.mark.parametrize("shape", [(1, -1), (1, 1, -1)])
def test_a_model_that_is_told_the_rate_hears_the_true_pitch(shipped, shape):
    audio = torch.from_numpy(tone(220, 0.6, 24000, vibrato=0.2)).reshape(shape)
    with torch.no_grad():
        stem, logits = shipped(audio, sample_rate=24000)
    assert stem.shape == audio.shape and logits.shape[1] == 31
    assert shipped.grid.decode(logits.sigmoid())[0].median() == pytest.approx(220, rel=0.02)
