"""`majl download`, from a server on this machine."""

import hashlib
import io
import tarfile
import zipfile
from dataclasses import replace

import pytest
from helpers import ROOT, make_mir1k

from majl_plugins import MajlError, train
from majl_plugins.cli.main import main
from majl_plugins.data.archives import ARCHIVES
from majl_plugins.data.datasets import find_dataset


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(files):
    """A value that is text is the target of a link."""
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            if isinstance(data, str):
                entry.type, entry.linkname, data = tarfile.SYMTYPE, data, b""
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def stored(folder):
    files = (path for path in folder.rglob("*") if not path.is_dir())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def serve(server, tmp_path, monkeypatch):
    """Works in an empty folder, and puts an archive of the server's in a dataset's place."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.delenv("MAJL_DATA", raising=False)

    def serve_as(name, content):
        real = ARCHIVES[name]
        checksum = real.download.checksum and f"md5:{hashlib.md5(content).hexdigest()}"
        download = replace(server.offer(real.download.name, content), checksum=checksum, size=None)
        monkeypatch.setitem(ARCHIVES, name, replace(real, download=download))

    return serve_as


def test_the_recipe_names_the_command_after_which_it_finds_its_data(
    serve, server, tmp_path, capsys
):
    with pytest.raises(MajlError, match="majl download mir1k"):
        train(ROOT / "hparams/majl.yaml")
    files = {f"MIR-1K/{name}": data for name, data in stored(make_mir1k(tmp_path / "made")).items()}
    serve("mir1k", content := zipped(files | {"__MACOSX/MIR-1K/._Wavfile": b"x"}))
    server.cuts = [len(content) // 2, 0]
    assert main(["download", "mir1k"]) == 1 and "resumes" in capsys.readouterr().err
    assert main(["download", "MIR-1K"]) == 0 and server.sent == len(content)
    assert stored(tmp_path / "work/data") == files
    assert main(["check", "mir1k", "--labels-only"]) == 0
    server.requests.clear()
    assert main(["download", "mir1k"]) == 0 and not server.requests
    assert "is there already" in capsys.readouterr().out


@pytest.mark.parametrize("name", ARCHIVES)
def test_each_archive_lands_where_its_reader_looks(serve, tmp_path, name):
    pack = zipped if ARCHIVES[name].download.name.endswith(".zip") else tarred
    top = "" if "musdb" in name else ARCHIVES[name].download.name.split(".zip")[0].split(".tar")[0]
    files = {"train/a.wav": b"a", "test/b.wav": b"b"}
    serve(name, pack({f"./{top}/{path}": data for path, data in files.items()} | {"README": b"c"}))
    assert main(["download", name]) == 0
    assert stored(find_dataset(ARCHIVES[name].dataset, None)) == files | {"README": b"c"}


@pytest.mark.parametrize(
    ("name", "files", "message"),
    [
        ("adc2004", {"a.wav": b"a", "../../out.txt": b"x", "{tmp}/out.txt": b"x"}, ""),
        ("babyslakh", {"a/../../../out.txt": b"x"}, "outside the destination"),
        ("babyslakh", {"up": "../../..", "up/out.txt": b"x"}, "outside the destination"),
        ("adc2004", {}, "holds no files"),
    ],
)
def test_an_archive_cannot_write_outside(serve, tmp_path, capsys, name, files, message):
    files = {path.format(tmp=tmp_path): data for path, data in files.items()}
    serve(name, (zipped if name == "adc2004" else tarred)(files))
    assert main(["download", name]) == bool(message) and message in capsys.readouterr().err
    allowed = ("work/data/babyslakh_16k.tar.gz",) if message else ("work/data/ADC2004/",)
    assert all(path.startswith(allowed) for path in stored(tmp_path))


@pytest.mark.parametrize("fault", ["checksum", "Bad CRC", "not a zip file", "MAJL_OFFLINE"])
def test_a_wrong_archive_leaves_nothing(serve, server, tmp_path, monkeypatch, capsys, fault):
    name, content = "mir1k" if fault == "checksum" else "adc2004", zipped({"a.wav": b"sound"})
    serve(name, content)
    wrong = b"<html>Moved</html>" if "zip" in fault else content.replace(b"sound", b"noise")
    server.offer(ARCHIVES[name].download.name, wrong)
    monkeypatch.setenv("MAJL_OFFLINE", str(int(fault == "MAJL_OFFLINE")))
    assert main(["download", name]) == 1 and fault in capsys.readouterr().err
    assert not list((tmp_path / "work").iterdir())


def test_a_mirror_and_an_archive_of_the_users_own(serve, server, tmp_path, capsys):
    content = zipped({"MIR-1K/a.wav": b"a"})
    mirror, own = server.offer("mirror.zip", content), tmp_path / "own/MIR-1K.zip"
    words = ["download", "mir1k", "--url", mirror.url]
    assert main(words) == 1 and "does not match its checksum" in capsys.readouterr().err
    assert main([*words, "--checksum", mirror.checksum]) == 0
    serve("mir1k", content)
    own.parent.mkdir()
    own.write_bytes(b"notes of mine")
    assert main(["download", "mir1k", "-o", str(own.parent)]) == 1
    assert own.read_bytes() == b"notes of mine"
    own.write_bytes(content)
    server.requests.clear()
    assert main(["download", "mir1k", "-o", str(own.parent)]) == 0 and not server.requests
    assert stored(own.parent) == {"MIR-1K.zip": content, "MIR-1K/a.wav": b"a"}


def test_the_list_and_names_that_are_not_on_it(server, capsys):
    assert main(["download"]) == 0
    listed = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "4.7 GB" in listed["musdb18"] and "No checksum is known" in listed["adc2004"]
    for name, message in (("medleydb", "Get it from https://medleydb"), ("mirk", "mean 'mir1k'")):
        assert main(["download", name]) == 1 and message in capsys.readouterr().err
    assert not server.requests
