"""MAJL's equations against values worked out by hand."""

from math import e, log

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import tensor

from majl_plugins import PitchGrid, TrainingStep
from majl_plugins.core.grid import is_correct
from majl_plugins.systems.majl.confidence import frame_confidence, is_trusted, task_confidences
from majl_plugins.systems.majl.dwhs import DynamicWeights, NaiveJoint, assign_cases, case_losses
from majl_plugins.systems.majl.frame_losses import separation_loss
from majl_plugins.systems.majl.objective import pitch_loss

GRID = PitchGrid(100, 100, 13)


def test_eq1_is_the_absolute_error_of_the_samples_nearest_each_frame():
    error = tensor([[1.0, -2, 3, 0, 0, 4, -5, 1]])
    losses = separation_loss(error + 1, torch.ones(1, 8), hop=4)
    assert losses[0].tolist() == pytest.approx([3 * 3 / 8, 7 * 3 / 8, 6 * 3 / 8])


@given(st.integers(1, 200), st.integers(1, 33))
def test_eq1_counts_every_sample_once(samples, hop):
    error = torch.arange(samples, dtype=torch.float)[None]
    losses = separation_loss(error, 0 * error, hop)
    assert losses.shape == (1, samples // hop + 1)
    assert losses.mean().item() == pytest.approx((samples - 1) / 2, abs=1e-3)


@pytest.mark.parametrize("weight", [1, 3])
def test_eq2_is_binary_cross_entropy(weight):
    loss = pitch_loss(tensor([[[0.8, 0.4]]]).logit(), tensor([[[1.0, 0]]]), weight)
    assert loss.item() == pytest.approx(-(weight * log(0.8) + log(0.6)) / 2)


def four_frames(trusted=(True,) * 4, progress=0.0):
    """One frame of each case, in order, labelled 100 Hz; 200 Hz is the wrong answer."""
    hz = torch.full((1, 4), 100.0)
    return TrainingStep(
        separation_loss=tensor([[1.0, 2, 3, 4]]),
        pitch_loss=tensor([[10.0, 20, 30, 40]]),
        trusted=tensor([trusted]),
        hz=hz,
        targets=GRID.targets(hz),
        activations=GRID.targets(tensor([[100.0, 100, 200, 200]])),
        clean_activations=lambda: GRID.targets(tensor([[100.0, 200, 100, 200]])),
        progress=progress,
    )


def test_eq3_is_the_plain_sum():
    assert NaiveJoint(GRID)(four_frames())[0].item() == 2.5 + 25


def test_eq4_is_the_peak_or_its_complement():
    activations = tensor([[0.1, 0.9], [0.2, 0.05], [0.5, 0.3]])
    assert frame_confidence(activations).tolist() == pytest.approx([0.9, 0.8, 0.5])


@pytest.mark.parametrize(
    ("stems", "pitch", "expected"),
    [
        (True, True, [1, 1]),
        (True, False, [1, 0.75]),
        (False, True, [0.75, 1]),
        (False, False, [0.75, 0.75]),
    ],
    ids=["eq5", "eq6", "eq7", "unlabelled"],
)
def test_true_labels_have_confidence_one(stems, pitch, expected):
    assert [value.item() for value in task_confidences(tensor(0.75), stems, pitch)] == expected


def test_eq8_keeps_frames_from_the_threshold_up():
    assert is_trusted(tensor([0.69, 0.7, 1.0]), 0.7).tolist() == [False, True, True]


def test_correct_means_the_same_voicing_and_within_fifty_cents():
    estimates, labels = tensor([452.0, 454, 0, 0, 440]), tensor([440.0, 440, 0, 440, 0])
    assert is_correct(estimates, labels).tolist() == [True, False, True, False, False]


def test_table1():
    separated, clean = tensor([True, True, False, False]), tensor([True, False, True, False])
    assert assign_cases(separated, clean).tolist() == [1, 2, 3, 4]


def test_eq9_to_eq12():
    separation, pitch = tensor([1.2, 0.9, 1.5, 0.7, 1.0]), tensor([0.7, 0.25, 1.1, 2.0, 1.1])
    expected = [
        (0.5 + 0.1) / 2,
        0.1 + log(1 + e**-0.75),
        log(1 + e**-0.5) + 0.1,
        0.3 + log(1 + e**-1),
    ]
    assert case_losses(separation, pitch, tensor([1, 2, 3, 4, 1])).tolist() == pytest.approx(
        expected
    )


def test_an_absent_case_has_no_loss():
    assert case_losses(tensor([1.5]), tensor([1.0]), tensor([1])).tolist() == [0.5, 0, 0, 0]


def with_fixed_weights(**arguments):
    method = DynamicWeights(GRID, **arguments)
    method.module.forward = lambda *_: (tensor([[[1.0, 1], [1, 0], [2, 1], [1, 2]]]), 0)
    return method


def test_eq13_and_eq14():
    total, statistics = with_fixed_weights()(four_frames())
    module_loss = 3 * log(1 + e**-1)
    assert statistics["dwhs_loss"].item() == pytest.approx(module_loss)
    assert total.item() == pytest.approx((1 + 2 + 6 + 4) / 4 + (10 + 0 + 30 + 80) / 4 + module_loss)
    assert statistics["case3_share"] == 0.25
    assert statistics["case3_separation_weight"] == 2


def test_eq15_gives_an_untrusted_frame_no_case_and_no_weight():
    step = four_frames(trusted=(True, True, False, True))
    step.pitch_loss[0, 2] = 0
    total, _ = with_fixed_weights()(step)
    assert total.item() == pytest.approx((1 + 2 + 3 + 4) / 4 + (10 + 80) / 4 + 2 * log(1 + e**-1))


def test_the_warm_up_is_naive():
    method = with_fixed_weights(warmup=0.5)
    assert method(four_frames(progress=0.49))[0].item() == 27.5
    assert method(four_frames(progress=0.5))[0].item() > 33


@pytest.mark.parametrize("cap", [2, 5])
def test_the_weights_start_at_one_and_end_at_the_cap(cap):
    method, step = DynamicWeights(GRID, cap=cap), four_frames()
    for bias, expected in (([0.0, 0], [1, 1]), ([30.0, -30], [cap, 0])):
        method.module.output.bias.data = tensor(bias)
        statistics = method(step)[1]
        weights = [statistics[f"case3_{task}_weight"].item() for task in ("separation", "pitch")]
        assert weights == pytest.approx(expected, abs=1e-5)


def test_a_saturated_module_comes_back():
    method = DynamicWeights(GRID)
    # The sigmoid's own gradient is exactly 0 here.
    method.module.output.bias.data.fill_(30)
    method(four_frames())[0].backward()
    assert (method.module.output.bias.grad > 1).all()
