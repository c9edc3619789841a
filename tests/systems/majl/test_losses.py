import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import QUICK, TINY_SPEC, write_text
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import get_window

from majl_plugins import Example, MajlError, hookimpl, train
from majl_plugins.models.building import build_model
from majl_plugins.systems.majl.frame_losses import FrameLoss
from majl_plugins.systems.majl.losses import with_frames
from majl_plugins.systems.majl.objective import joint_objective
from majl_plugins.systems.majl.settings import MajlSettings

HOP, FRAMES = 320, 11
NAMES = ["l1", "mse", "snr", "si_sdr", "multi_stft"]


def signals(shape=(3,)):
    target = torch.randn(*shape, (FRAMES - 1) * HOP)
    target -= target.mean(-1, keepdim=True)
    errors = torch.randn_like(target) * torch.tensor([0.2, 0.5, 1]).view(-1, *[1] * len(shape))
    return (0.8 * target + errors - errors.mean(-1, keepdim=True)).requires_grad_(), target


def by_example(key, estimate, target):
    values = FrameLoss(key)(estimate, target, torch.ones(3, FRAMES, dtype=torch.bool), HOP)
    assert values.shape == (3, FRAMES)
    return values.mean(1).detach().numpy()


def by_definition(name, estimate, target):
    found = []
    for ours, true in zip(
        estimate.detach().flatten(1).numpy(), target.flatten(1).numpy(), strict=True
    ):
        true = true * (ours @ true) / (true @ true) if name == "si_sdr" else true
        error = ours - true
        ratio = 10 * np.log10((error @ error) / (true @ true))
        found.append({"l1": np.abs(error).mean(), "mse": (error**2).mean()}.get(name, ratio))
    return np.array(found)


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_the_built_in_losses_and_their_weighted_sum(shape):
    pair = signals(shape)
    for name in NAMES[:4]:
        assert by_example(name, *pair) == pytest.approx(by_definition(name, *pair), abs=0.015)
    both = 2 * by_definition("l1", *pair) + 0.1 * by_definition("snr", *pair)
    assert by_example({"l1": 2, "snr": 0.1}, *pair) == pytest.approx(both, abs=0.005)


def test_multi_stft_is_the_mean_distance_of_five_spectrograms():
    estimate, target = signals()
    error, distances = (estimate - target).detach().numpy(), []
    for size in (256, 512, 1024, 2048, 4096):
        window, padded = get_window("hann", size), np.pad(error, [(0, 0), (size // 2, size // 2)])
        frames = np.lib.stride_tricks.sliding_window_view(padded, size, -1)[:, :: size // 4]
        distances.append(np.abs(np.fft.rfft(frames * window)).mean((1, 2)) / np.linalg.norm(window))
    expected = np.mean(distances, 0)
    assert by_example("multi_stft", estimate, target) == pytest.approx(expected, rel=1e-3)


@given(st.integers(1, 40), st.integers(1, 40))
def test_values_move_to_other_frames_by_their_share_of_the_time(count, frames):
    values = np.random.default_rng(count).normal(size=count)
    expected = np.repeat(values, frames).reshape(frames, count).mean(1)
    found = with_frames(torch.tensor(values, dtype=torch.float32)[None], frames)[0]
    assert found.numpy() == pytest.approx(expected, abs=1e-3)


def test_other_libraries_losses_get_their_own_axes_and_order():
    theirs = pytest.importorskip("asteroid.losses")
    from speechbrain.nnet import losses
    from speechbrain.nnet.loss.si_snr_loss import si_snr_loss

    same_as = {
        "l1": [losses.l1_loss, torch.nn.L1Loss, torch.nn.functional.l1_loss],
        "mse": [
            theirs.singlesrc_mse,
            theirs.multisrc_mse,
            partial(losses.mse_loss, reduction="batch"),
        ],
        "snr": [theirs.singlesrc_neg_snr, losses.get_snr_with_pitwrapper, losses.cal_snr],
        "si_sdr": [
            *(theirs.singlesrc_neg_sisdr, theirs.pairwise_neg_sisdr, theirs.multisrc_neg_sisdr),
            theirs.PITLossWrapper(theirs.pairwise_neg_sisdr),
            *(losses.get_si_snr_with_pitwrapper, losses.cal_si_snr, si_snr_loss),
            losses.PitWrapper(losses.cal_si_snr),
        ],
    }
    for name, functions in same_as.items():
        for function in functions:
            pair = signals()
            expected = by_definition(name, *pair)
            assert by_example(function, *pair) == pytest.approx(expected, abs=0.01), function
            stereo = [signal.unsqueeze(1).expand(-1, 2, -1) for signal in pair]
            assert by_example(function, *stereo) == pytest.approx(expected, abs=0.01), function


def unguarded_ratio(estimate, target):
    return ((estimate - target).square().sum(-1) / target.square().sum(-1)).log()


@pytest.mark.parametrize("key", [*NAMES, unguarded_ratio])
def test_no_loss_learns_from_a_frame_in_doubt(key):
    estimate, target = signals()
    trusted = torch.ones(3, FRAMES, dtype=torch.bool)
    trusted[0, 5:], trusted[1] = False, False
    values = FrameLoss(key)(estimate, target, trusted, HOP)
    values.mean().backward()
    edge = 5 * HOP - HOP // 2
    assert not (estimate.grad[0, edge:].any() or estimate.grad[1].any() or values[~trusted].any())
    assert estimate.grad[0, :edge].all() and estimate.grad.isfinite().all()
    target[0, edge:] = 9
    assert torch.equal(FrameLoss(key)(estimate, target, trusted, HOP), values)


@pytest.mark.parametrize("name", ["snr", "si_sdr"])
def test_a_silent_target_asks_for_silence(name):
    noise = torch.randn(1, 3200) * torch.tensor([[1], [0.1], [0]])
    loud, soft, silent = by_example(name, noise, torch.zeros(3, 3200))
    assert (loud - soft, silent) == pytest.approx((20, 0), abs=0.1)


def test_rms_by_hand():
    error = torch.tensor([[3.0, -4], [0, 0]]).repeat(1, 1600)
    # The floor of 40 dB under the mixture keeps a perfect estimate's gradient finite.
    values = FrameLoss("rms")(error, 0 * error, torch.ones(2, 11, dtype=torch.bool), 320)
    assert values.mean(1).tolist() == pytest.approx([12.5001**0.5, 0.01])


@pytest.mark.parametrize("method", ["pipeline", "naive", "dwhs", "dwhs_plus", "pareto"])
def test_every_method_minimises_the_chosen_loss(method):
    model, (mixture, target) = build_model(TINY_SPEC), signals()
    sure = torch.ones(3, FRAMES)
    batch = Example(mixture.detach(), target, 220 * sure, sure, sure, 0 * sure)
    settings = MajlSettings(method=method, separation_loss="snr", pitch_loss_weight=0)
    loss, statistics = joint_objective(model, settings)(batch, 0.0)
    expected = by_definition("snr", model.separate(batch.mixture), target).mean()
    assert (loss - statistics.get("dwhs_loss", 0)).item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("sisdr", "si_sdr"),
        ({"l1": 0}, "weight above 0"),
        (lambda estimate, target: (estimate - target).mean(0), "a value for each example"),
    ],
)
def test_an_unfit_loss_is_refused(key, message):
    with pytest.raises(MajlError, match=message):
        by_example(key, *signals())


@pytest.mark.parametrize(
    ("written", "logged"),
    [
        ("{seven: 2, l1: 0}", 14),
        ("!new:torch.nn.HuberLoss {delta: 0.000001}", 0),
        ("!name:speechbrain.nnet.losses.l1_loss", None),
    ],
)
def test_a_recipe_names_its_loss(mir1k, tmp_path, registry, written, logged):
    def seven():
        return lambda estimate, target: 7 + 0 * estimate.sum(-1)

    registry.add(SimpleNamespace(majl_losses=hookimpl(lambda: {"seven": seven})), "test")
    recipe = write_text(tmp_path / "mine.yaml", f"extends: majl.yaml\nseparation_loss: {written}")
    train(
        str(recipe), **QUICK | {"max_steps": 1}, data_folder=mir1k, output_folder=tmp_path / "run"
    )
    (epoch,) = json.loads((tmp_path / "run/stage1/history.json").read_text())
    found = epoch["train"]["separation_loss"]
    assert 0.05 < found < 1 if logged is None else found == pytest.approx(logged, abs=1e-4)
