"""Each library's own checkpoint must give that library's own output."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import TINY_SPEC

from majl_plugins import MajlError, load_model, save_model
from majl_plugins.models.building import build_model
from majl_plugins.models.pretrained import start_model
from majl_plugins.models.tensor_file import read_torch_file
from majl_plugins.nn.model import ModelSpec


def separator_from(name, path, **arguments):
    return start_model(ModelSpec(name, "compact", arguments), str(path), None).eval()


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
    assert torch.allclose(separator(audio), network(audio)[:, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("infos", "given", "rate"),
    [
        ({}, {}, 8000),
        ({}, {"sample_rate": 44100}, 44100),
        ({"training_config": {"data": {"sample_rate": 16000}}}, {}, 16000),
    ],
)
def test_an_older_asteroid_checkpoint_without_a_rate(tmp_path, caplog, infos, given, rate):
    network = pytest.importorskip("asteroid.models").ConvTasNet(1, n_blocks=1, n_repeats=1)
    arguments = network.get_model_args() | {"n_src": np.int64(1)}
    del arguments["sample_rate"]
    content = {"state_dict": network.state_dict(), "model_args": arguments, "infos": infos}
    torch.save(content, tmp_path / "old.pth")
    model = separator_from("asteroid_convtasnet", tmp_path / "old.pth", **given)
    assert model.separator.sample_rate == rate
    assert ("old.pth: states no sample rate" in caplog.text) == (not infos)


def test_a_scalar_that_numpy_1_saved(tmp_path):
    torch.save({"sdr": np.float64(1.5)}, tmp_path / "a.pth", _use_new_zipfile_serialization=False)
    written = (tmp_path / "a.pth").read_bytes()
    assert b"numpy._core" in written
    (tmp_path / "a.pth").write_bytes(written.replace(b"numpy._core", b"numpy.core"))
    assert read_torch_file(tmp_path / "a.pth") == {"sdr": 1.5}


def test_a_speechbrain_folder(tmp_path):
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
        tmp_path, {"encoder": encoder, "masknet": masknet, "decoder": decoder}
    ).save_checkpoint()
    sizes = {"filters": 16, "width": 16, "layers": 1, "heads": 2, "feedforward": 32, "sources": 2}
    model, audio = separator_from("speechbrain_sepformer", saved.path, **sizes), torch.randn(1, 800)
    assert torch.allclose(
        model.separator(audio), decoder(encoder(audio) * masknet(encoder(audio))[0]), atol=1e-5
    )


def test_a_torchaudio_state_dict(tmp_path):
    from torchaudio.models import HDemucs

    sizes = {"sources": ["drums", "vocals"], "channels": 8, "nfft": 1024, "depth": 5}
    network, audio = HDemucs(**sizes).eval(), torch.randn(1, 2, 2048)
    torch.save(network.state_dict(), tmp_path / "model.pt")
    model = separator_from("hdemucs", tmp_path / "model.pt", **sizes)
    assert torch.allclose(model.separator(audio), network(audio)[:, 1], atol=1e-5)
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
    with pytest.raises(MajlError, match="tensors and plain data"):
        separator_from("compact", tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()
