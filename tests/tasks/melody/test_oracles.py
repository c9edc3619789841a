"""An oracle's truth has to stay in step with the mixture, chunk after chunk."""

import numpy as np
import pytest
import torch
from helpers import identity_model

from majl_plugins import (
    MelodyModel,
    PitchCurve,
    PitchGrid,
    Prediction,
)
from majl_plugins.data.loading import LoadedTrack
from majl_plugins.tasks.melody.scoring import run_for_scoring, run_on_stem


class Echo(MelodyModel):
    """Returns the target that it is given, or the pitch as a bin."""

    sample_rate, hop, grid = 1000, 20, PitchGrid(100, 100, 25)

    def predict_from_target(self, target):
        return Prediction(target, torch.zeros(1, target.shape[-1] // self.hop + 1, 25))

    def predict_from_pitch(self, mixture, hz):
        return Prediction(mixture, 40 * self.grid.targets(hz) - 20)


def run(oracle):
    model, times = Echo(), np.arange(1516) * 0.02
    model.oracle = oracle
    mixture, target = np.random.default_rng(0).normal(size=(2, 30300)).astype(np.float32)
    pitch = PitchCurve(times, np.where(times < 24.99, 200.0, 400.0))
    return target, run_for_scoring(model, LoadedTrack(mixture, target, pitch))


def test_the_true_target():
    target, piece = run("target")
    assert piece.target.numpy() == pytest.approx(target, abs=1e-5)


def test_the_true_pitch():
    assert run("pitch")[1].activations.argmax(-1).tolist() == [12] * 1250 + [24] * 266


def test_a_known_target_goes_straight_to_the_estimator():
    mixture = np.ones(6400, np.float32)
    target = mixture * (np.arange(6400) >= 3200)
    piece = run_on_stem(identity_model(), LoadedTrack(mixture, target, None))
    assert (piece.activations.amax(-1) > 0.5).nonzero().flatten().tolist() == list(range(10, 21))
