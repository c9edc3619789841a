"""Weights by name, by address and by plugin, from a server on this machine."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from checkpoints import SMALL_DEMUCS, save_demucs, save_roformer, song
from helpers import BRIEF, FUSION, TINY_SPEC, write_audio
from safetensors import safe_open
from servers import sha256
from xxhash import xxh3_128_hexdigest

from majl_plugins import (
    MajlError,
    Separator,
    Track,
    TrainedWeights,
    __version__,
    hookimpl,
    load_model,
    load_pair,
    save_model,
    separate,
    train,
)
from majl_plugins.cli.main import main
from majl_plugins.core.optional import package_folder
from majl_plugins.core.targets import Target
from majl_plugins.models.building import build_model
from majl_plugins.models.starting import start_model
from majl_plugins.models.tensor_file import write_tensors
from majl_plugins.nn.model import ModelSpec
from majl_plugins.plugins.registry import WEIGHTS, installed
from majl_plugins.plugins.weights import cache_path
from majl_plugins.storage.hub import parse_address
from majl_plugins.systems.majl.pseudo_labels import is_labelled, label_path, older_fingerprint
from majl_plugins.systems.majl.teachers import build_teacher

pytest.importorskip("demucs")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")


def change(name, **fields):
    """For a test that has asked for its own `registry`."""
    rivals = installed().entries[WEIGHTS][name]
    rivals[0] = rivals[0]._replace(offer=replace(rivals[0].offer, **fields))


def offer(registry, origin="majl-tenor", **hooks):
    plugin = {f"majl_{kind}": hookimpl(lambda _, *, o=offers: o) for kind, offers in hooks.items()}
    registry.add(type("Plugin", (), plugin)(), origin)


@pytest.fixture
def demucs(server, registry, tmp_path):
    """A small network in place of the published `htdemucs`."""
    file = save_demucs(tmp_path / "small.th")
    download = server.offer("small.th", file.read_bytes())
    change("htdemucs", files=[download])
    return SimpleNamespace(file=file, url=download.url, cached=cache_path(download))


def test_weights_are_downloaded_once_with_their_terms(demucs, server, capsys):
    first, shown = load_pair("htdemucs"), capsys.readouterr().err
    assert demucs.cached.read_bytes() == demucs.file.read_bytes()
    assert "downloads 1 MB, once. Terms: MIT code, weights for scientific purposes only" in shown
    assert f"Downloading {demucs.url}" in shown
    assert first.swapped == load_pair("htdemucs").swapped and len(server.requests) == 1
    assert not capsys.readouterr().err
    demucs.cached.write_bytes(b"damaged")
    assert first.swapped == load_pair("htdemucs").swapped and len(server.requests) == 2


@pytest.mark.parametrize("fault", ["checksum", "404", "refused", "MAJL_OFFLINE"])
def test_a_failed_download_leaves_nothing_and_says_what_to_get(demucs, server, monkeypatch, fault):
    {
        "checksum": lambda: server.offer("small.th", demucs.file.read_bytes()[:-1]),
        "404": server.files.clear,
        "refused": server.stop,
        "MAJL_OFFLINE": lambda: monkeypatch.setenv("MAJL_OFFLINE", "1"),
    }[fault]()
    with pytest.raises(MajlError, match=fault) as error:
        load_pair("htdemucs")
    assert f"Get\n  {demucs.url}\nand save into {demucs.cached.parent}" in str(error.value)
    assert not list(demucs.cached.parent.glob("*"))


def test_nothing_else_downloads(demucs, server, capsys, monkeypatch):
    monkeypatch.setattr("majl_plugins.models.checks._MOST_STEPS", 1)
    change("spleeter", package="absent")
    assert main(["plugins"]) == 0
    listed = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "downloads when first used; installed; terms: MIT code, weights" in listed["htdemucs"]
    assert "trained; not installed (pip install absent)" in listed["spleeter"]
    with pytest.raises(MajlError, match="needs another package: pip install absent"):
        load_pair("spleeter")
    with pytest.raises(MajlError, match="Give it as --separator"):
        load_pair(model="htdemucs")
    small = SMALL_DEMUCS | {"segment": 0.4, "samplerate": 4000}
    main(["plugins", "--check", "htdemucs", "--args", str(small)])
    assert "ok     saving and loading" in capsys.readouterr().out
    load_pair("htdemucs", separator_weights=demucs.file)
    start_model(replace(TINY_SPEC, separator="htdemucs", separator_args=small), "random", None)
    assert not server.requests


def test_a_recipe_fine_tunes_the_published_weights(demucs, server, mir1k, tmp_path, capsys):
    before = build_teacher(
        ["htdemucs"], "karaoke", 16000, 320, Target("vocals")
    ).separator.state_dict()
    halves = {"separator": "htdemucs", "estimator": "compact", "lr": 1e-4, "matrix_lr": 1e-4}
    train("majl.yaml", **BRIEF, **halves, data_folder=mir1k, output_folder=tmp_path / "run")
    demucs.cached.unlink()
    after = load_model(tmp_path / "run").separator.state_dict()
    assert 0 < max((after[key] - before[key]).abs().max() for key in before) < 1e-3
    assert len(server.requests) == 1 and "Starting scores" in capsys.readouterr().out


def test_a_roformer_comes_from_its_authors_repository(server, registry, tmp_path, capsys):
    pytest.importorskip("mel_band_roformer")
    (folder := tmp_path / "repository").mkdir()
    demix = save_roformer(folder, "mel", ["Vocals", "Instrumental"])
    real = registry.named_weights("mel_roformer_karaoke").downloads
    contents = [(folder / name).read_bytes() for name in ("model.ckpt", "config.yaml")]
    pairs = list(zip(real, contents, strict=True))
    repository, commit, _ = parse_address(real[0].url)
    server.push(repository, {d.name: content for d, content in pairs}, commit)
    with pytest.raises(MajlError, match="the hub now has a file with another checksum"):
        load_pair("mel_roformer_karaoke")
    shown = capsys.readouterr().err
    assert "downloads 1.7 GB, once. Terms: no licence" in shown and "slow on a CPU" in shown
    assert server.sent == 0

    files = [replace(download, checksum=sha256(content)) for download, content in pairs]
    change("mel_roformer_karaoke", files=files)
    model, audio = load_pair("mel_roformer_karaoke"), song(0.07)
    lead = separate(audio, 44100, model).stems["lead_vocals"]
    assert np.allclose(lead, demix(audio)["Vocals"].T, atol=1e-5)
    server.requests.clear()
    assert load_pair("mel_roformer_karaoke").swapped == model.swapped and not server.requests
    cache_path(files[0]).write_bytes(b"damaged")
    assert load_pair("mel_roformer_karaoke").swapped == model.swapped


def test_the_best_separator_offline_says_how_to_get_it(server, monkeypatch, capsys):
    pytest.importorskip("mel_band_roformer")
    monkeypatch.setenv("MAJL_OFFLINE", "1")
    assert main(["separate", "song.mp3", "--separator", "mel_roformer"]) == 1
    assert (
        "hf download KimberleyJSN/melbandroformer MelBandRoformer.ckpt" in capsys.readouterr().err
    )
    assert not server.requests


def test_dasheng_goes_through_the_one_downloader(server, registry, monkeypatch):
    pytest.importorskip("dasheng")
    spec = ModelSpec("identity", "melody_fusion", {}, FUSION | {"encoder": "dasheng"})
    change("dasheng_base", files=[server.offer("dasheng_base.pt", b"no weights")])
    monkeypatch.setenv("MAJL_OFFLINE", "1")
    with pytest.raises(MajlError, match=r"needs dasheng_base\.pt.*MAJL_OFFLINE is set"):
        start_model(spec, None, None, "dasheng_base")
    monkeypatch.delenv("MAJL_OFFLINE")
    with pytest.raises(MajlError, match=r"dasheng_base\.pt: damaged"):
        start_model(spec, None, None, "dasheng_base")
    assert len(server.requests) == 1


def test_the_addresses_and_checksums_are_those_of_the_packages():
    from demucs.pretrained import REMOTE_ROOT, _parse_remote_files
    from yaml import safe_load

    def downloads(name):
        return installed().named_weights(name).downloads

    theirs = _parse_remote_files(REMOTE_ROOT / "files.txt")
    for name in ("htdemucs", "htdemucs_6s", "htdemucs_ft"):
        bag = safe_load((REMOTE_ROOT / f"{name}.yaml").read_text())["models"]
        assert [download.url for download in downloads(name)] == [theirs[key] for key in bag]
    assert downloads("htdemucs")[0].name == cache_path(downloads("htdemucs")[0]).name
    assert str(cache_path(downloads("htdemucs")[0]).parent.parent) == torch.hub.get_dir()
    source = (package_folder("openunmix", "This test") / "__init__.py").read_text()
    assert all(f'"{download.url}"' in source for download in downloads("openunmix"))
    source = (package_folder("dasheng", "This test") / "pretrained/pretrained.py").read_text()
    assert all(downloads(f"dasheng_{size}")[0].url in source for size in ("base", "06B", "12B"))
    folder = package_folder("mel_band_roformer", "This test")
    listed = json.loads((folder / "data/checksums.json").read_text())["files"].values()
    (vocals,), karaoke = downloads("mel_roformer"), downloads("mel_roformer_karaoke")
    assert all({"sha256": d.checksum, "size": d.size} in listed for d in (vocals, *karaoke))
    assert "KimberleyJSN/melbandroformer/resolve/main/" + vocals.name in (
        (folder / "download.py").read_text()
    )
    assert (folder / installed().named_weights("mel_roformer").files[1].file).is_file()


def test_an_address_works_wherever_a_file_does(server, tmp_path):
    (folder := tmp_path / "ours").mkdir()
    save_model(model := build_model(TINY_SPEC), folder / "model.safetensors")
    server.push("ann/tenor", folder)
    assert load_model("hf://ann/tenor").fingerprint() == model.fingerprint()
    halves = [
        load_pair(estimator_weights="hf://ann/tenor@main/model.safetensors").estimator,
        load_pair(estimator="hf://ann/tenor").estimator,
        start_model(TINY_SPEC, None, "hf://ann/tenor").estimator,
        build_teacher(["hf://ann/tenor"], "karaoke", 16000, 320, Target("vocals")).estimator,
    ]
    assert all(torch.equal(half.first.weight, model.estimator.first.weight) for half in halves)
    words = ["separate", str(write_audio(tmp_path / "a.wav", song(0.2), 44100)), "-q"]
    assert main([*words, "-o", str(tmp_path), "--model", "hf://ann/tenor"]) == 0
    assert (tmp_path / "a/vocals.wav").is_file()


class Gain(Separator):
    def __init__(self, sign=1):
        super().__init__()
        self.sign, self.gain = sign, torch.nn.Parameter(torch.ones(()))

    def forward(self, mixture):
        return self.sign * self.gain * mixture


def test_a_plugin_offers_weights_by_name(server, registry, tmp_path, capsys):
    save_model(model := build_model(TINY_SPEC), tmp_path / "tenor.safetensors")
    download = server.offer("tenor.safetensors", (tmp_path / "tenor.safetensors").read_bytes())
    for gain in (2, 3):
        torch.save({"gain": torch.tensor(float(gain))}, tmp_path / f"{gain}.pt")
    weights = {
        "tenor": TrainedWeights([download], "CC BY 4.0"),
        "gain": TrainedWeights(tmp_path / "2.pt", kind="separator"),
        "turned": TrainedWeights(tmp_path / "3.pt", "MIT", "separator", "gain", {"sign": -1}),
        "karaoke": TrainedWeights([download]),
    }
    offer(registry, separators={"gain": Gain}, weights=weights)
    assert main(["plugins"]) == 0 and not server.requests
    listing = " ".join(capsys.readouterr().out.split())
    assert "tenor majl-tenor; model, trained, downloads when first used" in listing
    assert "'karaoke' is offered twice" in listing
    assert load_model("tenor").fingerprint() == model.fingerprint()
    assert load_model("karaoke").fingerprint() != model.fingerprint()
    assert load_pair("tenor").spec.separator_args == model.spec.separator_args
    pairs = [load_pair("gain"), load_pair("turned"), load_pair(separator_weights="turned")]
    pairs.append(start_model(ModelSpec("gain", "compact"), "turned", None))
    assert [pair.separator(torch.ones(1)).item() for pair in pairs] == [2, -3, -3, -3]
    with pytest.raises(TypeError, match="must return a dict from name to TrainedWeights"):
        offer(registry, weights={"plain": "a.pt"})


def test_a_model_file_names_the_package_that_it_lacks(registry, tmp_path):
    offer(registry, separators={"gain": Gain})
    path = tmp_path / "model.safetensors"
    save_model(build_model(ModelSpec("gain", "fcpe", {}, {"hidden_dims": 8, "n_layers": 1})), path)
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["majl"])
    assert (header["majl_version"], header["packages"]) == (
        __version__,
        ["majl-tenor", "torchfcpe"],
    )
    installed.cache_clear()
    with pytest.raises(MajlError, match=r"not installed.*: pip install majl-tenor$"):
        load_model(path)
    odd = {"model": header["model"], "packages": ["x; echo 1", "--upgrade"]}
    write_tensors(path, "model", 1, {}, odd)
    with pytest.raises(MajlError, match="Unknown separator 'gain'"):
        load_model(path)


def test_one_digest_serves_a_half_with_state_that_is_no_tensor(registry):
    class Noted(Gain):
        pretrained = True

        def get_extra_state(self):
            return {"note": "tuned"}

    offer(registry, separators={"noted": Noted})
    assert len(load_pair("noted").swapped["separator_weights"]) == 32


def test_a_network_with_preset_arguments_still_grows(registry):
    from majl_plugins.plugins.hooks import LazyFactory

    stereo = "majl_plugins.models.separators.stereo:StereoSeparator"
    offer(registry, separators={"plain_stereo": LazyFactory(stereo, context_layers=0)})
    grown = start_model(ModelSpec("plain_stereo", "compact"), "karaoke", None).separator
    small = load_model("karaoke").separator
    assert torch.equal(grown.band_outputs[0].weight, small.band_outputs[0].weight)


def test_pseudo_labels_know_their_teacher_by_an_earlier_releases_digest(tmp_path):
    teacher, track = build_model(TINY_SPEC), Track("song")
    values = b"".join(tensor.numpy().tobytes() for tensor in teacher.state_dict().values())
    made_from = {"audio": "same", "teacher": xxh3_128_hexdigest(values)}
    write_tensors(label_path(tmp_path, track), "pseudo-label", 1, {}, {"made_from": made_from})
    for model, expected in ((teacher, True), (build_model(TINY_SPEC), False)):
        digests = model.fingerprint(), older_fingerprint(model)
        assert is_labelled(tmp_path, track, "same", digests) == expected
    assert not is_labelled(tmp_path, track, "other")
