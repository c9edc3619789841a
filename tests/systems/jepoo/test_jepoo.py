"""JEPOO's losses and network."""

from math import exp, log

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch import tensor

from majl_plugins.systems.jepoo.network import TASKS, Jepoo, KeyFeatures, LogMel
from majl_plugins.systems.jepoo.objective import JepooLoss, focal_loss
from majl_plugins.systems.jepoo.pareto import ParetoWeights, min_norm_weights
from majl_plugins.tasks.notes.examples import NoteExample

SMALL = {"shared_widths": [2], "stack_widths": [2, 2], "lstm_size": 4, "fusion_size": 4}


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 8))
def test_the_solver_agrees_with_slsqp(seed, tasks, size):
    rng = np.random.default_rng(seed)
    gradients = rng.normal(size=(tasks, size)) * 10 ** rng.uniform(-1, 1, (tasks, 1))
    gram = gradients @ gradients.T / np.square(gradients).sum()
    other = minimize(
        lambda w: w @ gram @ w,
        np.full(tasks, 1 / tasks),
        method="SLSQP",
        bounds=[(0, 1)] * tasks,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )
    ours = min_norm_weights(torch.from_numpy(gram)).numpy()
    assert ours.min() >= 0 and ours.sum() == pytest.approx(1)
    assert ours @ gram @ ours == pytest.approx(other.fun, abs=1e-7)


def test_weights_start_at_one_and_are_solved_every_tenth_batch():
    x, weights = tensor([1.0, 1], requires_grad=True), ParetoWeights("ab", False, 10, 0)
    totals = [weights([x[0], 2 * x[1]], [x])[0].item() for _ in range(10)]
    # Orthogonal gradients of norm 1 and 2 balance at 4/5 and 1/5.
    assert totals == pytest.approx([3] * 9 + [1.6 + 0.4 * 2])
    assert x.grad is None


def test_eq2_to_4_by_hand():
    x, weights = tensor([1.0, 1], requires_grad=True), ParetoWeights("ab", True, 1, 0.04)
    first = 2 * exp(1.6) / (exp(1.6) + exp(0.4))
    total, logged = weights([x[0], 2 * x[1]], [x])
    assert total.item() == pytest.approx(first + 2 * (2 - first) + 0.04 * 2 * (first - 1) ** 2)
    assert logged["a_weight"].item() == pytest.approx(first)
    total.backward()
    assert weights.layer.weight.grad.any()


@pytest.mark.parametrize("factor", [0, float("nan")])
def test_a_task_without_a_usable_gradient_leaves_the_weights(factor):
    x, weights = torch.ones(2, requires_grad=True), ParetoWeights("ab", False, 1, 0)
    weights([x[0], factor * x[1]], [x])
    assert weights.solution.tolist() == [1, 1]


@pytest.mark.parametrize("focus", [0, 2])
def test_eq1s_focal_term(focus):
    expected = -(5 * 0.2**focus * log(0.8) + 0.4**focus * log(0.6)) / 2
    loss = focal_loss(tensor([0.8, 0.4]).logit(), tensor([1.0, 0]), 5, focus)
    assert loss.item() == pytest.approx(expected)


@pytest.mark.parametrize("per_key", [False, True])
@pytest.mark.parametrize(
    ("tasks", "weights", "focus"),
    [
        (3, "modulated", 0),
        (3, "pareto", 2),
        (3, "equal", 2),
        (3, "pareto", 0),
        (3, "equal", 0),
        (2, "equal", 0),
        (1, "equal", 0),
    ],
)
def test_each_row_of_table_2_trains_every_weight(per_key, tasks, weights, focus):
    model = Jepoo(TASKS[:tasks], per_key=per_key, **SMALL)
    objective = JepooLoss(model, weights, focus, interval=1)
    rolls = (torch.rand(2, 5, 1, 3, 88) < 0.1).float()
    total, logged = objective(NoteExample(torch.randn(2, 2048), rolls, None), 0)
    total.backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in objective.parameters())
    terms = [logged[f"{t}_loss"] * logged.get(f"{t}_weight", 1) for t in TASKS[:tasks]]
    assert (total.item() == pytest.approx(sum(terms).item())) == (weights != "modulated")


def test_pitch_is_fused_from_all_stacks_and_nothing_flows_back():
    model = Jepoo(**SMALL)
    for task, stacks in (("pitch", set(TASKS)), ("onset", {"onset"}), ("offset", {"offset"})):
        model.zero_grad()
        model.heads(torch.randn(1, 2048))[task].sum().backward()
        reached = {
            n.split(".")[0] for n, p in model.stacks.named_parameters() if p.grad is not None
        }
        assert reached == stacks


def test_the_papers_size():
    stack = Jepoo().stacks["onset"]
    assert stack.dense[1].weight.shape == (768, 128 * 57)
    assert (stack.sequence.lstm.input_size, stack.sequence.output.in_features) == (768, 768)


def test_the_mel_bands_are_librosas():
    import librosa

    audio = torch.randn(1, 4096)
    expected = librosa.feature.melspectrogram(
        y=audio[0].numpy(), sr=16000, hop_length=512, n_mels=229, fmin=30, htk=True, power=1
    )
    assert LogMel(16000, 512)(audio)[0, ..., 0].numpy() == pytest.approx(
        np.log(expected.T), abs=0.01
    )


def test_key_features_find_a_sine_under_its_key_and_the_octave_below():
    features = KeyFeatures(16000, 512)(
        torch.sin(torch.arange(4096) * 2 * torch.pi * 880 / 16000)[None]
    )
    centre = features[0, 4, :, 12:24]
    assert (centre[:, 2].argmax() + 21, centre[:, 4].argmax() + 21) == (81, 69)


def test_key_features_stay_finite_under_fp16():
    features, loud = KeyFeatures(16000, 512), torch.sin(torch.arange(4096) * 0.2)[None] * 1.4
    with torch.autocast("cpu", torch.float16):
        found = features(loud)
    assert torch.equal(found, features(loud))


def test_pareto_weights_see_gradients_that_fp16_would_round_to_zero():
    weights, layer = ParetoWeights("ab", False, 1, 0), torch.nn.Linear(1, 2, bias=False)
    with torch.autocast("cpu", torch.float16):
        first, second = layer(torch.ones(1)).float()
        weights([1e-8 * first, 2e-8 * second], layer.parameters())
    # For orthogonal gradients, the weights go as the inverse squares of their lengths.
    assert weights.solution.tolist() == pytest.approx([1.6, 0.4], abs=0.01)
