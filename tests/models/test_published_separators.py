"""With the same weights, a song's stems are those that the network's own package gives."""

import json

import numpy as np
import pytest
import torch
import yaml
from checkpoints import FOUR, SMALL_DEMUCS, save_demucs, save_roformer, song
from helpers import write_text
from safetensors.torch import save_file

from majl_plugins import MajlError, Options, load_pair, separate

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")


def assert_same_stems(model, audio, theirs, tolerance=1e-4):
    """`theirs` are (channels, samples). Our last stem is what the others leave."""
    stems = separate(audio, 44100, model, Options(all_stems=True)).stems
    *named, _ = stems
    for name in named:
        expected = np.asarray(theirs[name]).T
        assert np.abs(stems[name] - expected).max() < tolerance * np.abs(expected).max()
    assert np.allclose(sum(stems.values()), audio, atol=1e-5)
    return list(stems)


@pytest.mark.parametrize("seconds", [0.13, 0.62])
def test_ht_demucs(tmp_path, seconds):
    api = pytest.importorskip("demucs.api")
    path, audio = save_demucs(tmp_path / "abcd1234.th"), song(seconds)
    audio -= audio.mean()
    theirs = api.Separator("abcd1234", tmp_path, "cpu", 0).separate_tensor(torch.tensor(audio.T))
    names = assert_same_stems(load_pair("htdemucs", separator_weights=path), audio, theirs[1], 1e-3)
    assert names == ["vocals", "drums", "bass", "other"]


def test_a_bag_of_ht_demucs(tmp_path):
    api = pytest.importorskip("demucs.api")
    from demucs.pretrained import REMOTE_ROOT

    bag = write_text(tmp_path / "bag.yaml", (REMOTE_ROOT / "htdemucs_ft.yaml").read_text())
    for name in yaml.safe_load(bag.read_text())["models"]:
        save_demucs(tmp_path / f"{name}.th")
    audio = song(0.13) - song(0.13).mean()
    theirs = api.Separator("bag", tmp_path, "cpu", 0).separate_tensor(torch.tensor(audio.T))[1]
    model = load_pair("htdemucs_ft", separator_weights=tmp_path)
    assert assert_same_stems(model, audio, theirs, 1e-3) == ["vocals", "drums", "bass", "other"]
    bass = load_pair("htdemucs_ft", separator_weights=tmp_path, separator_args={"target": "bass"})
    found, *_ = separate(audio, 44100, bass).stems.values()
    assert np.allclose(found.T, theirs["bass"], atol=1e-3 * theirs["bass"].abs().max())
    with pytest.raises(MajlError, match="use the separator htdemucs"):
        load_pair("htdemucs_ft", separator_weights=tmp_path / "04573f0d.th")


def test_ht_demucs_as_safetensors(tmp_path):
    hub = pytest.importorskip("demucs.hf")
    state = torch.load(save_demucs(tmp_path / "a.th"), weights_only=False)["state"]
    segment = {"_type": "fraction", "numerator": 1, "denominator": 5}
    kwargs = json.dumps(SMALL_DEMUCS | {"segment": segment})
    metadata = {"klass": "demucs.htdemucs.HTDemucs", "args": json.dumps([FOUR]), "kwargs": kwargs}
    save_file(state, path := tmp_path / "a.safetensors", metadata)
    ours, audio = load_pair("htdemucs", separator_weights=path).separator, torch.randn(1, 2, 8820)
    assert torch.allclose(ours(audio), hub.load_safetensors_model(path).eval()(audio))
    ours.train()(audio[..., :1000])
    assert ours.eval()(audio).shape == (1, 4, *audio.shape[1:])


def test_a_demucs_checkpoint_may_name_its_class_and_nothing_else(tmp_path):
    older = pytest.importorskip("demucs.hdemucs").HDemucs

    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    package = torch.load(path := save_demucs(tmp_path / "a.th"), weights_only=False)
    for change, message in (
        ({"metrics": Trap()}, "tensors and plain data"),
        ({"klass": older}, "older HDemucs"),
        ({"state": None}, "not a checkpoint of the separator"),
        ({"kwargs": package["kwargs"] | {"sources": ["../drums", "vocals"]}}, "plain and distinct"),
    ):
        torch.save(package | change, path)
        with pytest.raises(MajlError, match=message):
            load_pair("htdemucs", separator_weights=path)
    assert not (tmp_path / "ran").exists()


def test_open_unmix(tmp_path):
    package = pytest.importorskip("openunmix.model")
    networks = {name: package.OpenUnmix(129, 2, 8, max_bin=60).eval() for name in FOUR}
    for name, network in networks.items():
        leftovers = {"sample_rate": torch.tensor(44100), "stft.window": torch.ones(256)}
        torch.save(network.state_dict() | leftovers, tmp_path / f"{name}-0123abcd.pth")
    (tmp_path / "separator.json").write_text('{"nhop": 64, "sample_rate": 44100.0}')
    audio, model = song(0.5), load_pair("openunmix", separator_weights=tmp_path)
    with torch.no_grad():
        theirs = package.Separator(networks, 1, n_fft=256, n_hop=64)(
            torch.tensor(audio.T.copy())[None]
        )
    assert len(assert_same_stems(model, audio, dict(zip(FOUR, theirs[0], strict=True)))) == 4
    alone = load_pair("openunmix", separator_weights=tmp_path / "vocals-0123abcd.pth")
    assert list(separate(audio, 44100, alone).stems) == ["vocals", "accompaniment"]


@pytest.mark.parametrize(
    ("kind", "instruments", "target", "overlaps", "seconds"),
    [
        ("bs", FOUR, None, 2, 0.3),
        ("bs", ["vocals", "other"], "vocals", 4, 0.13),
        ("mel", ["vocals", "other"], "vocals", 2, 0.07),
        ("mel", FOUR, None, 4, 0.3),
    ],
)
def test_roformers(tmp_path, kind, instruments, target, overlaps, seconds):
    pytest.importorskip({"bs": "bs_roformer", "mel": "mel_band_roformer"}[kind])
    demix, audio = save_roformer(tmp_path, kind, instruments, target, overlaps), song(seconds)
    assert "!!python/tuple" in (tmp_path / "config.yaml").read_text()
    model = load_pair(f"{kind}_roformer", separator_weights=tmp_path / "model.ckpt")
    assert len(assert_same_stems(model, audio, demix(audio))) == len(instruments)


def test_a_roformer_of_the_accompaniment_leaves_the_vocals(tmp_path, caplog):
    pytest.importorskip("bs_roformer")
    demix, audio = (
        save_roformer(tmp_path, "bs", ["Vocals", "Instrumental"], "Instrumental"),
        song(0.2),
    )
    result = separate(audio, 44100, load_pair("bs_roformer", separator_weights=tmp_path))
    assert np.allclose(result.accompaniment, demix(audio)["Instrumental"].T, atol=1e-5)
    assert "gives only 'instrumental'" in caplog.text and "need not be a voice" in caplog.text


def test_a_roformers_lone_output_is_its_target(tmp_path):
    pytest.importorskip("mel_band_roformer")
    demix, audio = save_roformer(tmp_path, "mel", ["NoReverb", "Reverb"], "NoReverb"), song(0.07)
    model = load_pair("mel_roformer", separator_weights=tmp_path)
    stems = separate(audio, 44100, model).stems
    assert np.allclose(stems["noreverb"], demix(audio)["NoReverb"].T, atol=1e-5)
    save_roformer(tmp_path, "mel", ["male", "female"])
    with pytest.raises(MajlError, match=r"--separator-args '\{target: male\}'"):
        load_pair("mel_roformer", separator_weights=tmp_path)


@pytest.mark.parametrize("name", ["model.ckpt.yaml", "model_config.yaml", "Config_model.yml"])
def test_a_namesake_configuration_is_found_and_its_zero_dc_honoured(tmp_path, monkeypatch, name):
    pytest.importorskip("mel_band_roformer")
    save_roformer(tmp_path, "mel", ["vocals", "other"], "vocals")
    audio, weights = torch.randn(1, 2, 1000) + 1, tmp_path / "model.ckpt"
    plain = load_pair("mel_roformer", separator_weights=weights).separator
    text = (tmp_path / "config.yaml").read_text()
    write_text(tmp_path / name, text.replace("dim: 8", "dim: 8\n  zero_dc: true"))
    found = load_pair("mel_roformer", separator_weights=weights).separator(audio)
    assert not torch.allclose(found, plain(audio), atol=1e-3)
    istft, lowest = torch.istft, torch.tensor(0)
    monkeypatch.setattr(
        torch, "istft", lambda x, **given: istft(x.index_fill(1, lowest, 0), **given)
    )
    assert torch.allclose(found, plain(audio), atol=1e-5)


def test_a_roformer_configuration_is_found_or_refused(tmp_path):
    pytest.importorskip("bs_roformer")
    save_roformer(tmp_path, "bs", ["vocals", "other"], "vocals")
    text, weights = (tmp_path / "config.yaml").read_text(), tmp_path / "model.ckpt"

    def load(old="", new="", name="bs_roformer"):
        (config := tmp_path / "other.yaml").write_text(text.replace(old, new))
        return load_pair(name, separator_weights=weights, separator_config=config)

    assert load().separator.own_chunking.sizes(44100) == (4000, 2000)
    with pytest.raises(MajlError, match=r"model\.ckpt: needs the YAML configuration"):
        load_pair("bs_roformer", separator_weights=weights)
    for change, message in (
        (("linear_transformer_depth: 0", "skip_connection: true"), "sets skip_connection"),
        (("dim: 8", "dim: !!python/name:os.getcwd"), "not valid YAML"),
        (("dim: 8", "dim: 16"), "does not fit"),
        (("dim: 8", "dim: 8\n  mlp_expansion_factor: 1"), "does not fit"),
        (("", "", "mel_roformer"), "Use the separator bs_roformer"),
    ):
        with pytest.raises(MajlError, match=message):
            load(*change)
