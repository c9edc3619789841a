"""Downloads, from a server on this machine, and where published weights are used."""

import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from checkpoints import SMALL_DEMUCS, save_demucs
from helpers import BRIEF, TINY_SPEC

from majl_plugins import MajlError, load_model, load_pair, train
from majl_plugins.cli.main import main
from majl_plugins.core.optional import package_folder
from majl_plugins.models.pretrained import start_model
from majl_plugins.models.published import PUBLISHED
from majl_plugins.storage.downloads import Download
from majl_plugins.systems.majl.pseudo_labels import build_teacher

pytest.importorskip("demucs")
SEPARATORS = PUBLISHED["separator"]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Serves a small `htdemucs`, in place of every real download."""
    (served := tmp_path / "served").mkdir()
    file, requests = save_demucs(served / "small.th"), []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/small.th"
    download = Download(url, hashlib.sha256(file.read_bytes()).hexdigest())
    for name, published in SEPARATORS.items():
        if published.downloads:
            monkeypatch.setitem(SEPARATORS, name, replace(published, downloads=(download,)))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("MAJL_OFFLINE")

    def stop():
        server.shutdown()
        server.server_close()

    yield SimpleNamespace(file=file, cached=download.path, url=url, requests=requests, stop=stop)
    stop()


def test_weights_are_downloaded_once_with_progress(hub, capsys):
    first = load_pair("htdemucs")
    assert hub.cached == Path(torch.hub.get_dir(), "checkpoints", "small.th")
    assert hub.cached.read_bytes() == hub.file.read_bytes()
    assert f"Downloading {hub.url}" in (shown := capsys.readouterr().err) and "100%" in shown
    assert first.swapped == load_pair("htdemucs").swapped and hub.requests == ["/small.th"]
    hub.cached.write_bytes(b"damaged")
    assert first.swapped == load_pair("htdemucs").swapped and len(hub.requests) == 2


@pytest.mark.parametrize("fault", ["checksum", "not found", "refused", "MAJL_OFFLINE"])
def test_a_failed_download_leaves_nothing_and_says_what_to_get(hub, monkeypatch, fault):
    {
        "checksum": lambda: hub.file.write_bytes(hub.file.read_bytes()[:-1]),
        "not found": hub.file.unlink,
        "refused": hub.stop,
        "MAJL_OFFLINE": lambda: monkeypatch.setenv("MAJL_OFFLINE", "1"),
    }[fault]()
    with pytest.raises(MajlError, match=fault) as error:
        load_pair("htdemucs")
    assert f"Get\n  {hub.url}\nand save into {hub.cached.parent}" in str(error.value)
    assert not list(hub.cached.parent.glob("*"))


def test_nothing_else_downloads(hub, capsys, monkeypatch):
    monkeypatch.setattr("majl_plugins.models.checks._MOST_STEPS", 1)
    monkeypatch.setitem(SEPARATORS, "spleeter", replace(SEPARATORS["spleeter"], package="absent"))
    assert main(["plugins"]) == 0
    listed = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "downloads when first used; installed; terms: MIT code, weights" in listed["htdemucs"]
    assert "trained; not installed (pip install absent)" in listed["spleeter"]
    with pytest.raises(MajlError, match="needs the spleeter extra: pip install absent"):
        load_pair("spleeter")
    small = SMALL_DEMUCS | {"segment": 0.4, "samplerate": 4000}
    main(["plugins", "--check", "htdemucs", "--args", str(small)])
    assert "ok     saving and loading" in capsys.readouterr().out
    load_pair("htdemucs", separator_weights=hub.file)
    start_model(replace(TINY_SPEC, separator="htdemucs", separator_args=small), "random", None)
    assert not hub.requests


def test_a_recipe_fine_tunes_the_published_weights(hub, mir1k, tmp_path, capsys):
    before = build_teacher(["htdemucs"], "karaoke", 16000, 320).separator.state_dict()
    halves = {"separator": "htdemucs", "estimator": "compact", "lr": 1e-4, "matrix_lr": 1e-4}
    train("majl.yaml", **BRIEF, **halves, data_folder=mir1k, output_folder=tmp_path / "run")
    hub.cached.unlink()
    after = load_model(tmp_path / "run").separator.state_dict()
    assert 0 < max((after[key] - before[key]).abs().max() for key in before) < 1e-3
    assert len(hub.requests) == 1 and "Starting scores" in capsys.readouterr().out


def test_the_addresses_and_checksums_are_those_of_the_packages():
    pretrained = pytest.importorskip("demucs.pretrained")
    theirs = pretrained._parse_remote_files(pretrained.REMOTE_ROOT / "files.txt")
    for name in ("htdemucs", "htdemucs_6s"):
        (download,) = SEPARATORS[name].downloads
        signature = download.path.name[:8]
        assert download.url == theirs[signature] and download.url.endswith(
            f"{download.sha256[:8]}.th"
        )
        assert signature in (pretrained.REMOTE_ROOT / f"{name}.yaml").read_text()
    source = (package_folder("openunmix", "This test") / "__init__.py").read_text()
    assert all(f'"{download.url}"' in source for download in SEPARATORS["openunmix"].downloads)
