from dataclasses import replace

import pytest
import torch
from helpers import TINY_SPEC, identity_model

from majl_plugins.models.building import build_model
from majl_plugins.systems.majl.objective import JointObjective
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.tasks.melody.examples import Example

SURE, UNSURE = torch.ones(2, 11), torch.full((2, 11), 0.69)


def objective(method, spec=TINY_SPEC):
    return JointObjective(build_model(spec), MajlSettings(method=method))


def batch(separation=SURE, pitch=SURE):
    target = torch.randn(2, 3200)
    return Example(
        target + torch.randn(2, 3200),
        target,
        torch.full((2, 11), 220.0),
        separation,
        pitch,
        0 * SURE,
    )


def gradient_size(module):
    return sum(float(p.grad.abs().sum()) for p in module.parameters() if p.grad is not None)


@pytest.mark.parametrize(
    ("method", "reaches"), [("naive", True), ("dwhs", True), ("pipeline", False)]
)
def test_the_pitch_loss_reaches_the_separator_in_joint_methods_only(method, reaches):
    subject = objective(method)
    subject(batch(separation=UNSURE), 0)[0].backward()
    assert gradient_size(subject.model.estimator) > 0
    assert (gradient_size(subject.model.separator) > 0) == reaches


@pytest.mark.parametrize("method", ["naive", "dwhs", "dwhs_plus", "pareto", "pipeline"])
def test_frames_below_the_threshold_give_exactly_no_gradient(method):
    subject, separation, pitch = objective(method), SURE.clone(), SURE.clone()
    separation[:, 2:4], pitch[:, 6:9] = 0.69, 0.69
    waveform = torch.randn(2, 3200, requires_grad=True)
    logits = torch.randn(2, 11, subject.model.grid.bins, requires_grad=True)
    subject.model.separate, subject.model.estimate = lambda _: waveform, lambda _: logits
    subject(batch(separation, pitch), 0)[0].backward()
    assert (waveform.grad[0] == 0).nonzero().flatten().tolist() == list(range(480, 1120))
    assert (logits.grad[0] == 0).all(-1).nonzero().flatten().tolist() == [6, 7, 8]


def test_the_clean_pass_cuts_no_gradient_under_autocast():
    subject = objective("dwhs_plus")
    with torch.autocast("cpu", torch.bfloat16):
        loss = subject(batch(), 0)[0]
    loss.backward()
    assert all(tensor.grad is not None for tensor in subject.model.estimator.parameters())


def test_labels_off_the_grid_are_not_taught_as_silence():
    subject = objective("naive")
    _, statistics = subject(batch()._replace(hz=torch.full((2, 11), 4000.0)), 0)
    assert not statistics["pitch_loss"].any()


def test_task_losses_do_not_train_the_weight_module():
    subject = objective("dwhs")
    example, gradients = batch(), []
    for weight in (1, 100):
        subject.settings = MajlSettings(pitch_loss_weight=weight)
        subject.zero_grad()
        subject(example, 0)[0].backward()
        gradients.append(subject.weighting.module.output.weight.grad.clone())
    assert gradients[0].any()
    assert torch.equal(*gradients)


@pytest.mark.parametrize("silent", ["vocals", "everything"])
@pytest.mark.parametrize("method", ["dwhs", "dwhs_plus", "pareto"])
def test_silent_batches_give_finite_gradients(silent, method):
    subject, example = objective(method), batch()
    mixture = example.mixture * (silent == "vocals")
    subject(Example(mixture, 0 * mixture, 0 * example.hz, SURE, SURE, 0 * SURE), 0)[0].backward()
    assert all(parameter.grad.isfinite().all() for parameter in subject.parameters())


@pytest.mark.parametrize(("frozen", "updates"), [(False, 1), (True, 0)])
def test_neither_the_clean_pass_nor_a_frozen_half_moves_batch_statistics(frozen, updates):
    subject = objective("dwhs", replace(TINY_SPEC, estimator="harmof0_small", estimator_args={}))
    subject.model.estimator.requires_grad_(not frozen)
    subject.train()(batch(), 0)[0].backward()
    norm = subject.model.estimator.layers[4]
    assert (norm.num_batches_tracked, norm.training) == (updates, not frozen)


@pytest.mark.parametrize("method", ["dwhs", "dwhs_plus"])
def test_perfect_separation_leaves_no_case_2_or_3_despite_dropout_and_batch_norm(method):
    crepe = replace(TINY_SPEC, estimator="crepe", estimator_args={"capacity": 4})
    subject, example = objective(method, crepe).train(), batch()
    subject.model.separate = lambda _: example.target
    subject.model.estimator.classifier.bias.data.zero_()
    # The first example's labels are what the separated pass will say, so it is right there.
    torch.manual_seed(1)
    hz = subject.model.grid.decode(subject.model.estimate(example.target).detach().sigmoid())[0]
    hz[1] = 0
    torch.manual_seed(1)
    logged = subject(example._replace(hz=hz), 0)[1]
    assert [round(22 * float(logged[f"case{case}_share"])) for case in (1, 2, 3, 4)] == [
        11,
        0,
        0,
        11,
    ]


@pytest.mark.parametrize("method", ["dwhs", "dwhs_plus"])
def test_the_clean_pass_hears_the_true_source(method):
    # The estimator finds a pitch in whatever is loud: the accompaniment, as the voice is silent.
    model = identity_model()
    model.separate = lambda mixture: mixture
    loud = torch.ones(2, 3200)
    example = Example(loud, 0 * loud, 0 * SURE, SURE, SURE, 0 * SURE)
    logged = JointObjective(model, MajlSettings(method=method))(example, 0)[1]
    # The last frame lies past the end, where both passes hear silence.
    assert [round(22 * float(logged[f"case{case}_share"])) for case in (1, 2, 3, 4)] == [
        2,
        0,
        20,
        0,
    ]


def test_a_frozen_half_drops_nothing_out_of_its_recurrent_layers():
    subject = objective("naive")
    layers = subject.model.separator.layers = torch.nn.LSTM(4, 4, num_layers=2, dropout=0.5)
    subject.model.separator.requires_grad_(False)
    subject.train()
    sequence = torch.randn(20, 4)
    assert layers.training and torch.equal(layers(sequence)[0], layers(sequence)[0])
