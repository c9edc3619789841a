"""The paper's four networks against their published descriptions and code."""

import math

import numpy as np
import pytest
import torch
from helpers import ROOT, tone

from majl_plugins.models.adapters.pyin import Pyin
from majl_plugins.models.estimators.harmof0 import HarmonicConvolution
from majl_plugins.models.separators.resunet import apply_maps
from majl_plugins.models.starting import start_model
from majl_plugins.nn.model import ModelSpec
from majl_plugins.plugins.registry import installed
from majl_plugins.tasks.melody.examples import Example
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.start import build_objective


@pytest.mark.parametrize(
    ("kind", "name", "millions"),
    [
        ("separator", "resunet", 102),
        ("separator", "unet", 9.8),
        ("pitch estimator", "crepe", 22.2),
        ("pitch estimator", "harmof0", (13056 + 30976 + 123392 + 197120 + 8321) / 1e6),
    ],
)
def test_the_default_sizes_are_the_papers(kind, name, millions):
    with torch.device("meta"):
        network = installed().create(kind, name, {})
    assert sum(p.numel() for p in network.parameters()) / 1e6 == pytest.approx(millions, rel=0.01)


@pytest.mark.parametrize("size", ["tiny", "full"])
def test_crepe_gives_torchcrepes_activations(size):
    torchcrepe = pytest.importorskip("torchcrepe")
    audio = torch.from_numpy(tone(220, 0.2, vibrato=0.5))[None] + 0.01 * torch.randn(1, 3200)
    model = start_model(ModelSpec("identity", "crepe"), None, f"torchcrepe/{size}").eval()
    with torch.no_grad():
        expected = torchcrepe.infer(next(torchcrepe.preprocess(audio.clone(), 16000, 320)), size)
        assert torch.allclose(model(audio).logits[0].sigmoid(), expected, atol=1e-4)
    assert expected.max() > 0.8


def test_pyin_follows_a_tone_and_its_end():
    audio = torch.from_numpy(np.pad(tone(220, 0.5), (0, 8000)))[None]
    estimator = Pyin(fmin=150, fmax=400)
    hz = estimator.grid.decode(estimator(audio).sigmoid())[0][0]
    assert hz[3:23].tolist() == pytest.approx([220] * 20, rel=0.01)
    assert not hz[30:].any()


def test_harmof0_reads_the_first_twelve_harmonics():
    spectrum = torch.zeros(1, 4, 1, 352, requires_grad=True)
    HarmonicConvolution(4)(spectrum)[..., 10].sum().backward()
    read = spectrum.grad[0, 0, 0].nonzero().flatten() - 10
    assert read.tolist() == [0, 48, 76, 96, 111, 124, 135, 144, 152, 159, 166, 172]


def test_resunet_decouples_magnitude_and_phase():
    """Half of magnitude 5, plus 1, turned by a right angle; and a negative magnitude."""
    maps = torch.tensor([[0.0, 0], [0, 1], [2, 0], [1, -9]]).reshape(1, 4, 1, 2)
    result = apply_maps(torch.full((1, 1, 2), 3 + 4j), maps)
    assert result.flatten().tolist() == pytest.approx([3.5 * (3 + 4j) / 5 * 1j, 0])


@pytest.mark.parametrize(
    "path", sorted((ROOT / "hparams/paper").glob("*unet_*.yaml")), ids=lambda path: path.stem
)
def test_each_paper_size_pair_takes_a_step(path):
    settings = load_hparams(str(path), {}).settings
    assert (settings.batch_size, settings.separator_args["fft_size"], settings.hop) == (
        16,
        2048,
        320,
    )
    objective, target = build_objective(settings), torch.from_numpy(tone(220, 0.1))[None]
    optimizer, sure = settings.opt_class(objective.parameters()), torch.ones(1, 6)
    halves = (objective.model.separator, objective.model.estimator)
    before = [next(half.parameters()).clone() for half in halves]
    loss, _ = objective(
        Example(target + torch.randn(1, 1600), target, 220 * sure, sure, sure, 0 * sure), 0
    )
    loss.backward()
    optimizer.step()
    assert math.isfinite(loss.item()) and optimizer.defaults["lr"] == 0.001
    assert not any(
        torch.equal(old, next(half.parameters())) for old, half in zip(before, halves, strict=True)
    )
