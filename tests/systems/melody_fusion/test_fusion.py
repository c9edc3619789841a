"""Jing et al. 2025's equations, and its encoders."""

from math import exp, log

import numpy as np
import pytest
import torch
from helpers import FUSION, tone
from scipy.signal.windows import blackmanharris
from torch import tensor

from majl_plugins import Encoder, MajlError, PitchGrid, hookimpl, load_model, save_model
from majl_plugins.models.building import build_model
from majl_plugins.models.starting import start_model
from majl_plugins.nn.model import ModelSpec
from majl_plugins.systems.melody_fusion.network import CrossAttention, DecisionFusion, MelodyFusion
from majl_plugins.systems.melody_fusion.objective import (
    SelfConsistency,
    soft_divergence,
    softmax_bce,
)
from majl_plugins.systems.melody_fusion.spectrum_branch import Cfp, SelectiveFusion, SpectrumBranch


class Loudness(Encoder):
    width = 1536

    def forward(self, audio):
        return audio[:, :: self.hop, None].abs().expand(-1, -1, self.width)


def spec(**arguments):
    return ModelSpec("none", "melody_fusion", {}, FUSION | arguments)


def test_cfp_matches_a_direct_computation_and_peaks_at_the_pitch():
    grid, audio = PitchGrid(32.0, 20, 360), 5 * tone(200, 0.3, 8000)
    audio += np.random.default_rng(0).normal(0, 0.05, len(audio)).astype(np.float32)
    cfp = Cfp(grid, 80)
    features = cfp(torch.from_numpy(audio)[None])[0]
    window = blackmanharris(768) / np.linalg.norm(blackmanharris(768))
    spectrum = np.abs(np.fft.fft(audio[1200 - 384 : 1200 + 384] * window, 4000)) ** 0.24
    stages = [spectrum]
    for cut, exponent in ((4, 0.6), (16, 1)):
        transform = (np.fft.fft(stages[-1]).real / 4000**0.5).clip(0)
        transform[:cut] = transform[-cut + 1 :] = 0
        stages.append(transform**exponent)
    banks = cfp.by_frequency, cfp.by_frequency, cfp.by_lag
    for channel, (stage, bank) in enumerate(zip((0, 2, 1), banks, strict=True)):
        expected = np.log1p(stages[stage][: len(bank)] @ bank.numpy())
        assert np.corrcoef(expected, features[15, :, channel])[0, 1] > 0.99
    assert grid.to_hz(features[15].prod(-1).argmax()) == pytest.approx(200, rel=0.02)
    assert (features.amin((0, 1)) == 0).all() and (features.amax((0, 1)) == 1).all()


@pytest.mark.parametrize(
    ("arguments", "millions"),
    [
        ({"encoder": None}, 0.7),
        ({"spectrum": False}, 5.7),
        ({}, 8.8),
        ({"cross_attention": False}, 6.5),
        ({"decision_fusion": False}, 8.7),
        ({"cross_attention": False, "decision_fusion": False}, 6.4),
    ],
)
def test_sizes_are_near_those_of_table_3(arguments, millions):
    model = MelodyFusion(**{"encoder": Loudness()} | arguments)
    assert sum(p.numel() for p in model.parameters()) / 1e6 == pytest.approx(millions, abs=0.45)
    assert model.eval()(torch.randn(1, 800)).shape == (1, 6, 360)


def test_eq1_to_3_feed_each_block_the_sum_of_all_before():
    branch, inputs, outputs = SpectrumBranch(4, 2, 1, True), [], []
    for module in (branch.stem, *branch.blocks):
        module.register_forward_hook(
            lambda _, x, y: (inputs.append(x[0]), outputs.append(y))[2:] or None
        )
    branch(torch.rand(1, 5, 12, 3))
    assert all(torch.allclose(inputs[n], sum(outputs[:n]), atol=1e-5) for n in (1, 2, 3))


def test_selective_fusion_weighs_the_features_within_each_channel():
    fusion = SelectiveFusion(2, 3)
    torch.nn.init.zeros_(fusion.weigh[2].weight)
    fusion.weigh[2].bias.data = tensor([1.0, 6, 1, 1, 2, 1]).log()
    fused = fusion([torch.full((1, 2, 1, 1), value) for value in (8.0, 16.0, 32.0)])
    assert fused.flatten().tolist() == pytest.approx([2 + 4 + 16, 6 + 2 + 4])


def test_eq4_to_10_are_cross_attention():
    layer, own, other = CrossAttention(4, 2, 8), torch.randn(1, 3, 4), torch.randn(1, 5, 4)
    weights, biases = layer.attention.in_proj_weight.chunk(3), layer.attention.in_proj_bias.chunk(3)
    q, k, v = (x[0] @ w.T + b for x, w, b in zip((own, other, other), weights, biases, strict=True))
    heads = [(q[:, h] @ k[:, h].T / 2**0.5).softmax(-1) @ v[:, h] for h in (slice(2), slice(2, 4))]
    middle = torch.layer_norm(layer.attention.out_proj(torch.cat(heads, -1)) + own[0], (4,))
    expected = torch.layer_norm(layer.feedforward(middle) + middle, (4,))
    assert torch.allclose(layer(own, other)[0], expected, atol=1e-5)


def test_eq11_and_12_gate_the_branches():
    fusion = DecisionFusion(1)
    fusion.gate.weight.data, fusion.gate.bias.data = tensor([[1.0, -1]]), tensor([0.5])
    share = 1 / (1 + exp(-(2 - 3 + 0.5)))
    assert fusion(tensor([2.0]), tensor([3.0])).item() == pytest.approx(2 * share + 3 * (1 - share))


def test_eq16_and_17_by_hand():
    scores = tensor([0.5, 0.3, 0.2]).log()
    assert softmax_bce(scores, tensor([0.0, 1, 0])).item() == pytest.approx(-log(0.5 * 0.3 * 0.8))
    teacher = (3 * tensor([0.8, 0.2]).log()).requires_grad_()
    divergence = soft_divergence(torch.zeros(2, requires_grad=True), teacher, 3)
    assert divergence.item() == pytest.approx(0.8 * log(1.6) + 0.2 * log(0.4))
    divergence.backward()
    assert teacher.grad is None


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("soft", [False, True])
def test_table_4s_rows_choose_the_terms_of_eq18(labels, soft):
    objective = SelfConsistency(build_model(spec(encoder="crepe")), labels, soft, 2, 5)
    heads = {name: torch.randn(3) for name in ("pitch", "spectrum", "pretrained")}
    targets, branches = tensor([0.0, 1, 0]), [heads["spectrum"], heads["pretrained"]]
    expected = 2 * sum(softmax_bce(x, targets) for x in [heads["pitch"], *branches * labels])
    expected += 5 * soft * sum(soft_divergence(x, heads["pitch"], 3) for x in branches)
    assert sum(objective.terms(heads, targets).values()).item() == pytest.approx(expected.item())


def test_a_dasheng_checkpoint_gives_the_packages_features_and_is_not_needed_again(tmp_path):
    from dasheng.pretrained.pretrained import Dasheng

    config, path = {"embed_dim": 16, "depth": 1, "num_heads": 2}, tmp_path / "small.pt"
    original, audio = Dasheng(**config).eval(), torch.randn(1, 6400)
    torch.save({"config": config, "model": original.state_dict()}, path)
    save_model(start_model(spec(), None, None, str(path)), tmp_path / "model.safetensors")
    path.unlink()
    branch = load_model(tmp_path / "model.safetensors").train().estimator.pretrained
    expected = original(torch.nn.functional.pad(0.1 * audio, (0, 640)))
    assert torch.allclose(branch.encoder(audio), expected, atol=1e-5)
    assert not branch.encoder.training
    assert not any(p.requires_grad for p in branch.encoder.parameters())


def test_a_dasheng_of_a_published_width_has_the_published_size(tmp_path):
    from majl_plugins.systems.melody_fusion.pretrained_branch import DashengEncoder

    content = {"config": {"n_mels": 64}, "model": {"norm.weight": torch.ones(768)}}
    torch.save(content, tmp_path / "dasheng.pt")
    arguments, _ = DashengEncoder.read_checkpoint(tmp_path / "dasheng.pt")
    assert arguments["config"] == {"n_mels": 64, "embed_dim": 768, "depth": 12, "num_heads": 12}


def test_the_crepe_encoder_gives_what_torchcrepe_classifies():
    import torchcrepe

    audio = torch.from_numpy(tone(220, 0.2))[None]
    model = start_model(spec(encoder="crepe"), None, None, "torchcrepe/tiny")
    encoder = model.estimator.pretrained.encoder
    expected = torchcrepe.infer(next(torchcrepe.preprocess(audio, 16000, 640)), "tiny")
    assert torch.allclose(
        encoder.network.classifier(encoder(audio))[0].sigmoid(), expected, atol=1e-3
    )


def test_an_encoder_is_a_plugin_and_needs_weights(registry, tmp_path):
    class Offer:
        @hookimpl
        def majl_encoders(self):
            return {"loudness": Loudness}

    registry.add(Offer(), "test")
    with pytest.raises(MajlError, match="encoder_from"):
        start_model(spec(encoder="loudness"), None, None)
    torch.save({}, tmp_path / "none.pt")
    model = start_model(spec(encoder="loudness"), None, None, str(tmp_path / "none.pt"))
    assert isinstance(model.estimator.pretrained.encoder, Loudness)
