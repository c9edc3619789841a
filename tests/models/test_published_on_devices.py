from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from checkpoints import BANDS, SMALL_DEMUCS, SMALL_ROFORMER, song
from pretend_device import DEVICE

from majl_plugins import separate
from majl_plugins.core.optional import is_installed
from majl_plugins.models.adapters import roformer
from majl_plugins.models.building import build_model
from majl_plugins.nn.model import ModelSpec
from majl_plugins.nn.placement import mixed_precision
from majl_plugins.plugins.builtin import PACKAGES

OPEN_UNMIX = {"hidden_size": 8, "layers": 1, "heard_bins": 60, "fft_size": 256, "hop": 128}
RMVPE = {"width": 1, "blocks": 1, "middle_stages": 1, "gru_size": 4}
PAIRS = [
    ModelSpec(
        "htdemucs", "fcpe", SMALL_DEMUCS | {"segment": 0.1}, {"hidden_dims": 8, "n_layers": 1}
    ),
    ModelSpec("openunmix", "rmvpe", OPEN_UNMIX | {"sources": ["vocals"]}, RMVPE),
    ModelSpec(
        "bs_roformer",
        "crepe_tiny",
        SMALL_ROFORMER | BANDS["bs"] | {"chunk_seconds": 0.1},
        {"capacity": 1},
    ),
    ModelSpec("mel_roformer", "swiftf0", SMALL_ROFORMER | BANDS["mel"] | {"chunk_seconds": 0.1}),
]


@pytest.mark.parametrize("spec", PAIRS, ids=lambda spec: spec.separator)
def test_a_pair_separates_and_learns_on_another_device(gpu, spec):
    if not all(
        is_installed(PACKAGES.get(name, "torch")) for name in (spec.separator, spec.estimator)
    ):
        pytest.skip("an extra is not installed")
    model, audio = build_model(spec).eval(), song(0.06)
    here, there = (separate(audio, 44100, model.to(device)) for device in ("cpu", DEVICE))
    assert there.vocals == pytest.approx(here.vocals, abs=1e-4)
    with mixed_precision(model, "bf16", torch.device(DEVICE)):
        target, logits = model.train().predict(torch.randn(2, 2, 2646).to(DEVICE))
    (logits if model.estimator.differentiable else target).sum().backward()
    gradients = [p.grad.cpu() for p in model.separator.parameters() if p.requires_grad]
    assert all(g.isfinite().all() for g in gradients) and any(g.any() for g in gradients)


@pytest.mark.parametrize("kind", ["bs", "mel"])
def test_a_roformer_may_use_every_kernel_of_an_a100_in_silence(monkeypatch, capsys, kind):
    pytest.importorskip({"bs": "bs_roformer", "mel": "mel_band_roformer"}[kind])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    card = SimpleNamespace(major=8, minor=0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    network = roformer.RoFormer(kind, **SMALL_ROFORMER | BANDS[kind])
    layers = [layer for layer in network.modules() if hasattr(layer, "cuda_config")]
    assert len(layers) == 2 and all(layer.flash and all(layer.cuda_config) for layer in layers)
    assert not capsys.readouterr().out


def test_a_mel_roformer_runs_on_the_cpu_if_its_device_adds_no_complex_numbers(gpu, monkeypatch):
    pytest.importorskip("mel_band_roformer")
    scatter_add = torch.Tensor.scatter_add_

    def as_older_mps(tensor, *arguments):
        if tensor.is_complex() and tensor.device.type != "cpu":
            raise RuntimeError("scatter(): Yet not supported for complex")
        return scatter_add(tensor, *arguments)

    monkeypatch.setattr(torch.Tensor, "scatter_add_", as_older_mps)
    monkeypatch.setattr(roformer, "_can_add_complex", roformer._can_add_complex.__wrapped__)
    model, audio = build_model(replace(PAIRS[3], estimator="compact")).eval(), song(0.2)
    there, here = (separate(audio, 44100, model.to(device)) for device in (DEVICE, "cpu"))
    assert there.vocals == pytest.approx(here.vocals, abs=1e-4)
