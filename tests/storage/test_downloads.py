"""The downloader, and addresses on a hub, against a server on this machine."""

import hashlib
import random
import re
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path

import pytest
from helpers import python
from servers import sha256

from majl_plugins import Download, MajlError, TrainedWeights
from majl_plugins.cli.console import run_command
from majl_plugins.plugins.weights import majl_weights
from majl_plugins.storage.downloads import DownloadError, download_to
from majl_plugins.storage.hub import hub_path

CONTENT, OTHER = (random.Random(seed).randbytes(200_000) for seed in (1, 2))


def stored(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "files" / "a.bin"


def test_a_cut_download_resumes_at_once_and_in_a_later_call(server, path):
    download = server.offer("a.bin", CONTENT)
    server.cuts = [50_000, 30_000, 0]
    with pytest.raises(DownloadError, match=r"connection failed .*\. The same command resumes it"):
        download_to(download, path)
    assert not path.exists()
    download_to(download, path)
    assert stored(path.parent) == {"a.bin": CONTENT} and server.sent == len(CONTENT)


@pytest.mark.parametrize("on_hub", [False, True])
@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_asked_again_and_nothing_comes_twice(server, status, on_hub, capsys):
    server.push("ann/net", {"a.pt": CONTENT})
    url = "hf://ann/net/a.pt" if on_hub else server.offer("a.pt", CONTENT).url
    server.cuts = [HTTPStatus(status), 50_000, HTTPStatus(status), HTTPStatus(status), 70_000]
    assert TrainedWeights(url).paths("This")[0].read_bytes() == CONTENT
    assert server.sent == len(CONTENT) and not server.cuts
    assert "\r" not in capsys.readouterr().err


def test_a_server_that_stays_busy_is_named(server, path):
    server.cuts = [HTTPStatus(503)] * 20
    with pytest.raises(DownloadError, match="503"):
        download_to(server.offer("a.bin", CONTENT), path)


@pytest.mark.parametrize("change", ["no ranges", "a new file", "a damaged start", "all there"])
def test_a_start_that_cannot_be_continued_does_no_harm(server, path, change):
    download, expected, part = server.offer("a.bin", CONTENT), CONTENT, path.parent / ".a.bin.part"
    server.cuts = [50_000, 0]
    with pytest.raises(DownloadError):
        download_to(download, path)
    if change == "no ranges":
        server.takes_ranges = False
    elif change == "a new file":
        download, expected = Download(server.offer("a.bin", OTHER).url), OTHER
    else:
        part.write_bytes(CONTENT if change == "all there" else OTHER[:50_000])
    download_to(download, path)
    assert stored(path.parent) == {"a.bin": expected}


def test_a_wrong_checksum_is_refused_and_leaves_nothing(server, path):
    download = server.offer("a.bin", CONTENT)
    for checksum in (sha256(OTHER), sha256(OTHER)[:8], f"md5:{hashlib.md5(OTHER).hexdigest()}"):
        with pytest.raises(DownloadError, match="does not match its checksum"):
            download_to(replace(download, checksum=checksum), path)
        assert stored(path.parent) == {}
    download_to(replace(download, checksum=f"md5:{hashlib.md5(CONTENT).hexdigest()}"), path)
    with pytest.raises(MajlError, match="not a checksum"):
        Download(download.url, "abc")


def test_an_interrupt_says_that_the_download_resumes(server, path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("majl_plugins.storage.downloads._receive", interrupt)
    assert run_command(lambda: download_to(server.offer("a.bin", CONTENT), path)) == 130
    assert "Interrupted. The same command resumes the download." in capsys.readouterr().err


def test_files_of_one_name_from_two_places_are_kept_apart(server):
    urls = [server.offer(f"{n}/model.pt", data).url for n, data in enumerate((CONTENT, OTHER))]
    found = [TrainedWeights(url).paths("This")[0] for url in urls]
    assert [file.read_bytes() for file in found] == [CONTENT, OTHER]


@pytest.mark.parametrize(
    ("names", "suffix", "result", "fetched"),
    [
        ("model.safetensors model.onnx run.py", "", "model.safetensors", ""),
        ("model.safetensors model.onnx", "/model.onnx", "model.onnx", ""),
        ("pytorch_model.bin other.ckpt custom.py", "/", "pytorch_model.bin", ""),
        ("a.ckpt settings.yaml", "", "a.ckpt", "settings.yaml"),
        ("a.ckpt b.ckpt config_b.yaml x.yaml", "/b.ckpt", "b.ckpt", "config_b.yaml"),
        ("v2/a.ckpt v1/a.ckpt", "/v2", "v2/a.ckpt", ""),
        (
            "encoder.ckpt masknet.ckpt decoder.ckpt optimizer.ckpt hyperparams.yaml custom.py",
            *("", ".", "encoder.ckpt masknet.ckpt decoder.ckpt hyperparams.yaml"),
        ),
    ],
)
def test_only_the_models_files_are_fetched(server, monkeypatch, names, suffix, result, fetched):
    files = {name: name.encode() * (1 if "yaml" in name else 400) for name in names.split()}
    commit, address = server.push("ann/net", files), f"hf://ann/net{suffix}"
    found = hub_path(address)
    snapshot = next(place for place in (found, *found.parents) if place.name == commit)
    assert found == snapshot / result
    wanted = {*fetched.split(), result} - {"."}
    assert stored(snapshot) == {Path(name).name: files[name] for name in wanted}
    assert hub_path(Path(address)) == found and server.sent == sum(len(files[n]) for n in wanted)
    monkeypatch.setenv("MAJL_OFFLINE", "1")
    server.requests.clear()
    assert hub_path(address) == found and not server.requests


def test_revisions_and_the_librarys_own_cache(server, monkeypatch, caplog):
    from huggingface_hub import constants, hf_hub_download

    first = server.push("ann/net", {"a.pt": CONTENT})
    server.push("ann/net", {"a.pt": OTHER}, "refs/pr/3")
    theirs = hf_hub_download("ann/net", "a.pt")
    assert hub_path("hf://ann/net") == hub_path(f"hf://ann/net@{first}/a.pt") == Path(theirs)
    assert server.sent == len(CONTENT)
    ours = hub_path("hf://ann/net@refs/pr/3/a.pt")
    assert ours == Path(hf_hub_download("ann/net", "a.pt", revision="refs/pr/3"))
    assert ours.read_bytes() == OTHER and server.sent == 2 * len(CONTENT)
    server.stop()
    assert hub_path("hf://ann/net").read_bytes() == CONTENT and "cached copy" in caplog.text
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(MajlError, match="not in the cache, and HF_HUB_OFFLINE is set"):
        hub_path("hf://ann/net@v2")


def test_a_hubs_file_resumes_and_is_verified(server, tmp_path):
    server.push("ann/net", {"a.pt": CONTENT})
    server.files[f"/store/{sha256(CONTENT)}"] = OTHER
    with pytest.raises(MajlError, match="hf://ann/net: what arrived does not match its checksum"):
        hub_path("hf://ann/net")
    assert stored(tmp_path) == {}
    server.push("ann/net", {"a.pt": CONTENT})
    server.cuts, server.sent = [70_000, 0], 0
    with pytest.raises(MajlError, match="resumes"):
        hub_path("hf://ann/net")
    assert hub_path("hf://ann/net").read_bytes() == CONTENT and server.sent == len(CONTENT)


@pytest.mark.parametrize("has_links", [True, False])
def test_a_hubs_file_is_stored_once(server, tmp_path, monkeypatch, has_links):
    monkeypatch.setattr(
        "huggingface_hub.file_download.are_symlinks_supported", lambda *_, **__: has_links
    )
    server.push("ann/net", {"a.pt": CONTENT, "a.yaml": b"size: 1"})
    assert hub_path("hf://ann/net") == hub_path("hf://ann/net") and server.sent == len(CONTENT) + 7
    files = [file for file in tmp_path.rglob("*") if file.is_file() and not file.is_symlink()]
    contents = [file.read_bytes() for file in files]
    assert contents.count(CONTENT) == contents.count(b"size: 1") == 1


def test_named_weights_on_a_hub_pin_a_commit_and_so_outlive_an_edit(server):
    listed = [file.url for weights in majl_weights().values() for file in weights.downloads]
    on_hub = [url for url in listed if url.startswith("hf:")]
    assert len(on_hub) >= 3 and all(re.search("@[0-9a-f]{40}/", url) for url in on_hub)
    commit = server.push("ann/net", {"a.yaml": b"size: 1"})
    server.push("ann/net", {"a.yaml": b"size: 2"})
    pinned = TrainedWeights(Download(f"hf://ann/net@{commit}/a.yaml", sha256(b"size: 1")))
    pinned.paths("This")[0].write_bytes(b"damaged")
    assert pinned.paths("This")[0].read_bytes() == b"size: 1"
    with pytest.raises(MajlError, match="another checksum"):
        TrainedWeights(Download("hf://ann/net/a.yaml", sha256(b"size: 1"))).paths("This")


def test_a_token_goes_to_the_hub_and_not_to_its_store(server, monkeypatch):
    server.push("ann/net", {"a.pt": CONTENT, "a.yaml": b"size: 1"})
    server.token = "made-up"
    with pytest.raises(MajlError, match="no such repository"):
        hub_path("hf://ann/net")
    monkeypatch.setenv("HF_TOKEN", server.token)
    assert hub_path("hf://ann/net").with_suffix(".yaml").read_bytes() == b"size: 1"
    sent = [headers for _, place, headers in server.requests if place.startswith("/store")]
    assert ["Authorization" in headers for headers in sent] == [False]


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("hf://ann", "an address has the form"),
        ("hf://ann/net/../a.pt", "an address has the form"),
        ("hf://ann/net@..%2F..", "an address has the form"),
        ("hf://ann/absent", "no such repository"),
        ("hf://ann/net@v9", "no such revision"),
        ("hf://ann/net/c.pt", "no such file or folder"),
        ("hf://ann/net", "holds 2 files of weights. Add one's name: a.pt, b.pt"),
        ("hf://ann/net/code", "holds no file of weights"),
    ],
)
def test_a_wrong_address_is_explained(server, address, message):
    server.push("ann/net", {"a.pt": CONTENT, "b.pt": OTHER, "code/run.py": b"print(1)"})
    with pytest.raises(MajlError, match=message):
        hub_path(address)
    assert server.sent == 0


def test_the_hubs_client_reports_no_usage(monkeypatch):
    monkeypatch.delenv("HF_HUB_DISABLE_TELEMETRY")
    code = "import majl_plugins; from huggingface_hub import constants as c; "
    assert python("-c", code + "print(c.HF_HUB_DISABLE_TELEMETRY)").stdout == "True\n"
