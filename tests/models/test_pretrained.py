"""Each library's own checkpoint must give that library's own output."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import BRIEF, TINY_SPEC, tone, write_text

from majl_plugins import MajlError, load_model, load_pair, save_model, train
from majl_plugins.models import model_file
from majl_plugins.models.building import build_model
from majl_plugins.models.starting import start_model
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.model import ModelSpec


def separator_from(name, path, **arguments):
    return start_model(ModelSpec(name, "compact", arguments), str(path), None).eval()


def fitted(output, mixture):
    """By NumPy's least squares, for one example."""
    return output * np.linalg.lstsq(output.detach().numpy().T, mixture.numpy().T)[0].item()


def save_low_pass(path, gain):
    """A Conv-TasNet that keeps all below 2 kHz, and little else, times `gain`."""
    network = pytest.importorskip("asteroid.models").ConvTasNet(
        1, n_blocks=1, n_repeats=1, n_filters=32, kernel_size=64, stride=32, sample_rate=16000
    )
    times, bins = torch.arange(64) + 16.5, torch.arange(32)[:, None] + 0.5
    window = (torch.pi * (torch.arange(64) + 0.5) / 64).sin()
    # The filters of an MDCT, whose overlapping frames add up to the input.
    filters = window * (torch.pi / 32 * times * bins).cos() / 4
    state = network.state_dict()
    state["encoder.filterbank._filters"] = filters[:, None]
    state["decoder.filterbank._filters"] = gain * filters[:, None]
    state["masker.mask_net.1.weight"].zero_()
    state["masker.mask_net.1.bias"] = torch.where(bins[:, 0] < 8, 9.0, -5.0)
    torch.save({"state_dict": state, "model_args": network.get_model_args()}, path)
    return path


@pytest.mark.parametrize("gain", [-300, 0.01])
def test_a_free_gain_is_fitted_and_a_pause_stays_quiet(server, tmp_path, gain):
    file = save_low_pass(tmp_path / "a.pth", gain)
    server.push("ann/tasnet", {"pytorch_model.bin": file.read_bytes()})
    voice, whistle = tone(220, 0.5), tone(5000, 0.5, gains=[1])
    in_use = load_pair("asteroid_convtasnet", separator_weights="hf://ann/tasnet")
    for model in (in_use, separator_from("asteroid_convtasnet", file).train()):
        model.eval_precision = "fp32"
        sung, pause = (
            model(torch.tensor(mixture)[None]).target[0, 100:-100].detach().numpy()
            for mixture in (voice + whistle, whistle)
        )
        assert np.abs(sung - voice[100:-100]).max() < 0.01
        assert np.abs(pause).max() < 0.03 * whistle.max()
    raw = separator_from("asteroid_convtasnet", file, fit_gain=False).separator
    assert raw(torch.tensor(voice)[None]).std().item() == pytest.approx(
        abs(gain) * voice.std(), rel=0.03
    )


def test_a_fine_tune_from_a_hub_starts_at_the_fitted_gain(server, mir1k, tmp_path):
    server.push("ann/tasnet", {"a.bin": save_low_pass(tmp_path / "a.pth", -300).read_bytes()})
    half = {"separator": "asteroid_convtasnet", "separator_from": "hf://ann/tasnet"}
    settings = BRIEF | half | {"estimator_args": {"width": 2}, "max_steps": 1}
    results = train("majl.yaml", **settings, data_folder=mir1k, output_folder=tmp_path / "run")
    # Unfitted, the voice would be at -50 dB.
    assert json.loads((tmp_path / "run/stage1/start.json").read_text())["sdr"] > 3
    assert results["stage1"]["sdr"] > 3


def test_a_network_that_was_trained_here_keeps_its_stored_form():
    model = build_model(ModelSpec("speechbrain_convtasnet", "compact", {"blocks": 1, "repeats": 1}))
    assert "fit_gain" not in model.spec.separator_args
    assert "gain_limit" not in model.separator.state_dict()


def test_an_asteroid_checkpoint_brings_its_arguments(tmp_path):
    models = pytest.importorskip("asteroid.models")
    network, audio = (
        models.ConvTasNet(2, n_blocks=2, n_repeats=1, n_filters=32),
        torch.randn(1, 4800),
    )
    content = {
        "model_name": "ConvTasNet",
        "state_dict": network.state_dict(),
        "model_args": network.get_model_args(),
    }
    metrics = {"si_sdr": np.float64(15.3), "stoi": np.float32(0.9), "files": np.int64(3)}
    infos = {"torch_version": torch.__version__, "final_metrics": metrics}
    torch.save(content | {"infos": infos}, tmp_path / "model.pth")
    save_model(
        separator_from("asteroid_convtasnet", tmp_path / "model.pth", source=1),
        tmp_path / "m.safetensors",
    )
    with pytest.raises(MajlError, match="holds Asteroid's ConvTasNet, not DPTNet"):
        separator_from("asteroid_dptnet", tmp_path / "model.pth")
    (tmp_path / "model.pth").unlink()
    separator = load_model(tmp_path / "m.safetensors").separator
    assert separator.sample_rate == 8000
    assert torch.allclose(separator(audio), fitted(network(audio)[:, 1], audio), atol=1e-5)


@pytest.mark.parametrize(
    ("infos", "given", "rate"),
    [
        ({}, {"sample_rate": 44100}, 44100),
        ({"training_config": {"data": {"sample_rate": 16000}}}, {}, 16000),
    ],
)
def test_an_older_asteroid_checkpoint_without_a_rate(tmp_path, infos, given, rate):
    network = pytest.importorskip("asteroid.models").ConvTasNet(1, n_blocks=1, n_repeats=1)
    arguments = network.get_model_args() | {"n_src": np.int64(1)}
    del arguments["sample_rate"]
    content = {"state_dict": network.state_dict(), "model_args": arguments, "infos": infos}
    torch.save(content, tmp_path / "old.pth")
    model = separator_from("asteroid_convtasnet", tmp_path / "old.pth", **given)
    assert model.separator.sample_rate == rate
    if not infos:
        with pytest.raises(MajlError, match="states no sample rate"):
            separator_from("asteroid_convtasnet", tmp_path / "old.pth")


def test_a_scalar_that_numpy_1_saved(tmp_path):
    torch.save({"sdr": np.float64(1.5)}, tmp_path / "a.pth", _use_new_zipfile_serialization=False)
    written = (tmp_path / "a.pth").read_bytes()
    assert b"numpy._core" in written
    (tmp_path / "a.pth").write_bytes(written.replace(b"numpy._core", b"numpy.core"))
    assert read_torch_file(tmp_path / "a.pth") == {"sdr": 1.5}


SPEECHBRAIN_YAML = """
trap: !apply:os.mkdir [{trap}]
sample_rate: "8000"
speakers: 2
Encoder: !new:speechbrain.lobes.models.dual_path.Encoder
  {{kernel_size: 16, out_channels: 16}}
Block: !new:speechbrain.lobes.models.dual_path.SBTransformerBlock
  {{num_layers: 1, d_model: 16, nhead: 2, d_ffn: 32, norm_before: true}}
MaskNet: !new:speechbrain.lobes.models.dual_path.Dual_Path_Model
  num_spks: !ref <speakers>
  out_channels: 16
  num_layers: 2
  K: 250
  intra_model: !ref <Block>
modules:
  encoder: !ref <Encoder>
"""


def test_a_speechbrain_folder(tmp_path, server):
    from speechbrain.lobes.models import dual_path
    from speechbrain.utils.checkpoints import Checkpointer

    block = dual_path.SBTransformerBlock(
        1, 16, 2, 32, dropout=0, use_positional_encoding=True, norm_before=True
    )
    encoder, decoder = dual_path.Encoder(16, 16), dual_path.Decoder(16, 1, 16, 8, bias=False)
    masknet = dual_path.Dual_Path_Model(
        16, 16, block, block, 2, K=250, linear_layer_after_inter_intra=False
    )
    saved = Checkpointer(
        tmp_path / "save", {"encoder": encoder, "masknet": masknet, "decoder": decoder}
    ).save_checkpoint()
    sizes = {"filters": 16, "width": 16, "layers": 1, "heads": 2, "feedforward": 32, "sources": 2}
    with pytest.raises(MajlError, match="states no sample rate"):
        separator_from("speechbrain_sepformer", saved.path, **sizes)
    model = separator_from("speechbrain_sepformer", saved.path, **sizes, sample_rate=16000)
    audio = torch.randn(1, 800)
    theirs = fitted(decoder(encoder(audio) * masknet(encoder(audio))[0]), audio)
    assert torch.allclose(model.separator(audio), theirs, atol=1e-5)

    text = SPEECHBRAIN_YAML.format(trap=tmp_path / "ran")
    write_text(tmp_path / "hyperparams.yaml", text)
    files = {file.name: file.read_bytes() for file in saved.path.iterdir()}
    server.push("speechbrain/small", files | {"hyperparams.yaml": text.encode()})
    for source in (saved.path, "hf://speechbrain/small"):
        separator = load_pair("speechbrain_sepformer", separator_weights=source).separator
        assert separator.sample_rate == 8000
        assert torch.allclose(separator(audio), theirs, atol=1e-5)
    assert not (tmp_path / "ran").exists()


def test_a_torchaudio_state_dict(tmp_path):
    from torchaudio.models import HDemucs

    sizes = {"sources": ["drums", "vocals"], "channels": 8, "nfft": 1024, "depth": 5}
    network, audio = HDemucs(**sizes).eval(), torch.randn(1, 2, 2048)
    torch.save(network.state_dict(), tmp_path / "model.pt")
    model = separator_from("hdemucs", tmp_path / "model.pt", **sizes)
    assert torch.allclose(model.separate(audio), network(audio)[:, 1], atol=1e-5)
    with pytest.raises(MajlError, match=r"model\.pt: does not fit"):
        separator_from("hdemucs", tmp_path / "model.pt", **sizes | {"channels": 4})


def test_one_half_of_another_run(tmp_path):
    trained = build_model(TINY_SPEC)
    save_model(trained, tmp_path / "model.safetensors")
    model = start_model(ModelSpec("compact", "compact"), None, str(tmp_path))
    assert torch.equal(model.estimator.first.weight, trained.estimator.first.weight)
    assert model.spec.separator_args != trained.spec.separator_args
    with pytest.raises(MajlError, match="its estimator is 'compact', not 'crepe'"):
        start_model(replace(TINY_SPEC, estimator="crepe"), None, str(tmp_path))


def test_a_checkpoint_with_code_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"weight": Trap()}, tmp_path / "model.pt")
    with pytest.raises(MajlError, match=r"pickles _?io\.open, and MAJL reads tensors"):
        separator_from("compact", tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()


def test_shipped_is_not_taken_for_another_model():
    with pytest.raises(MajlError, match=r"is 'compact_stereo', not 'compact'.*`karaoke`"):
        separator_from("compact", "shipped")


def test_a_pair_reads_each_file_once(monkeypatch):
    read, real = [], model_file.read_tensors
    monkeypatch.setattr(model_file, "read_tensors", lambda *a: read.append(a[0].stem) or real(*a))
    load_pair(model="bass", separator_weights="shipped", estimator_weights="karaoke")
    assert read == ["bass", "vocals", "karaoke"]
