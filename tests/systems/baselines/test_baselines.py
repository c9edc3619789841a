from math import log

import pytest
import torch
from torch import tensor

from majl_plugins.models.building import build_model
from majl_plugins.nn.model import ModelSpec
from majl_plugins.systems.baselines.class_loss import ClassLoss
from majl_plugins.systems.baselines.cnn_raw import CnnRaw
from majl_plugins.systems.baselines.hs_wp import HarmonicSeparator
from majl_plugins.systems.baselines.jdc import Jdc


def test_hs_wp_renders_the_harmonics_of_one_pitch():
    model = HarmonicSeparator(width=4, depth=2)
    logits = torch.full((1, 2, 360), -30.0)
    logits[0, 0, round(float(model.grid.to_position(torch.tensor(250.0))))] = 30
    voiced, unvoiced = model.render(logits)[0]
    assert (voiced[:100] > 0.8).nonzero().flatten().tolist() == [16, 32, 48, 64, 80, 96]
    assert unvoiced.max() < 1e-6


def test_jdc_has_the_papers_classes_size_and_loss():
    model = build_model(ModelSpec("none", "jdc", sample_rate=8000, hop=80))
    assert model.grid.bins + 1 == 722 and model.grid.highest_hz == pytest.approx(987.77, abs=0.01)
    convolutions = 9 * (64 + 64**2 + 192 * 128 + 320 * 192 + 448 * 256) + 64 * 128 + 192 * 384
    recurrent = 8 * 256 * (512 + 256) + 8 * 32 * (512 + 32) + 512 * 722 + 640 * 256
    count = sum(p.numel() for p in model.parameters())
    assert count == pytest.approx(convolutions + recurrent, rel=0.01)
    heads = {"pitch": tensor([0.1, 0.6, 0.3]).log(), "voicing": tensor([0.2, 0.8]).log()}
    terms = ClassLoss(model).terms(heads, tensor([0, 0.5, 0.5]))
    assert sum(terms.values()).item() == pytest.approx(-log(0.18) / 2 - 0.5 * log(0.8))


def test_jdc_decodes_by_a_five_frame_median():
    model, classes = Jdc(widths=[2] * 4, lstm_size=2).eval(), [9, 9, 300, 9, 0, 9, 9, 0, 0, 0]
    model.heads = lambda _: {"pitch": 20 * torch.eye(722)[classes][None]}
    peak, best = model(torch.zeros(1, 720))[0].max(-1)
    assert ((best + 1) * (peak > 0)).tolist() == [9, 9, 9, 9, 9, 9, 0, 0, 0, 0]


def test_cnn_raw_stays_finite_under_fp16_when_a_filter_rings():
    network = CnnRaw(filters=2, width=2, blocks=1).eval()
    torch.nn.init.constant_(network.filters.weight, 2)
    with torch.autocast("cpu", torch.float16):
        assert network(torch.ones(1, 800)).isfinite().all()
