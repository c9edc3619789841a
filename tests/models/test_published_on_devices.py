import pytest
import torch
from checkpoints import BANDS, SMALL_DEMUCS, SMALL_ROFORMER, song
from pretend_device import DEVICE

from majl_plugins import separate
from majl_plugins.models.building import build_model
from majl_plugins.models.published import PUBLISHED
from majl_plugins.nn.model import ModelSpec
from majl_plugins.nn.placement import mixed_precision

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
    halves = PUBLISHED["separator"][spec.separator], PUBLISHED["pitch estimator"][spec.estimator]
    if not all(half.is_installed for half in halves):
        pytest.skip("an extra is not installed")
    model, audio = build_model(spec).eval(), song(0.06)
    here, there = (separate(audio, 44100, model.to(device)) for device in ("cpu", DEVICE))
    assert there.vocals == pytest.approx(here.vocals, abs=1e-4)
    with mixed_precision(model, "bf16", torch.device(DEVICE)):
        target, logits = model.train().predict(torch.randn(2, 2, 2646).to(DEVICE))
    (logits if model.estimator.differentiable else target).sum().backward()
    gradients = [p.grad.cpu() for p in model.separator.parameters() if p.requires_grad]
    assert all(g.isfinite().all() for g in gradients) and any(g.any() for g in gradients)
