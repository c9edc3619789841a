"""Widening the estimator, and training it on stems that are separated once."""

import pytest
import torch
from helpers import QUICK, TINY_SPEC, same, weights

from majl_plugins import (
    CompactEstimator,
    CompactSeparator,
    MajlError,
    load_model,
    save_model,
    train,
)
from majl_plugins.models.building import build_model


def test_a_wider_estimator_starts_as_the_narrow_one_and_can_leave_it():
    narrow, wide, audio = (
        load_model("karaoke").estimator,
        CompactEstimator(40),
        torch.randn(1, 4000),
    )
    wide.load_state_dict(wide.grown(narrow.state_dict()))
    assert torch.allclose(wide(audio), narrow(audio), atol=1e-4)
    wide(audio).sum().backward()
    assert wide.output.weight.grad[0, 32:].any() and wide.second.weight.grad[:32, 32:].any()


def test_an_uneven_width_gets_the_gradients_of_float32_in_bfloat16():
    torch.manual_seed(0)
    estimator, audio = CompactEstimator(40), torch.randn(6, 31680)

    def gradient(in_bfloat16):
        with torch.autocast("cpu", torch.bfloat16, enabled=in_bfloat16):
            loss = estimator(audio).sigmoid().mean()
        return torch.autograd.grad(loss, estimator.third.weight)[0]

    exact = gradient(False)
    assert all((gradient(True) - exact).norm() < 0.2 * exact.norm() for _ in range(3))


def test_the_separator_runs_once_for_each_stem_and_only_the_estimator_learns(
    mir1k, tmp_path, monkeypatch
):
    heard, forward = [], CompactSeparator.forward
    monkeypatch.setattr(
        CompactSeparator, "forward", lambda own, x: heard.append(len(x)) or forward(own, x)
    )
    keys = QUICK | {"data_folder": mir1k, "objective": "pitch_on_stems", "tensorboard": False}
    keys |= {"objective_args": {"stems": 5}, "steps_per_epoch": 4}
    save_model(build_model(TINY_SPEC), start := tmp_path / "start.safetensors")
    keys, counts = keys | {"separator_from": start}, []
    for steps in (1, 4):
        train("majl.yaml", **keys | {"max_steps": steps, "output_folder": tmp_path / str(steps)})
        counts.append(sum(heard) - sum(counts))
    short, long = (weights(tmp_path / f"{steps}/stage1") for steps in (1, 4))
    assert counts[0] == counts[1] > 5
    assert same({key: short[key] for key in short if key.startswith("separator")}, long)
    with pytest.raises(MajlError, match="stems must be a whole number"):
        train("majl.yaml", **keys | {"objective_args": {"stems": 0}})
