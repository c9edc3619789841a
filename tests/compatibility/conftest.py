import json
import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def unpack(mir1k, tmp_path, monkeypatch):
    """Unpacks a release's archive in the current folder, beside the data; gives its results."""

    def unpack(release):
        with tarfile.open(Path(__file__).with_name(f"release_{release}.tar.xz")) as archive:
            archive.extractall(tmp_path, filter="data")
        monkeypatch.chdir(tmp_path)
        return json.loads(Path("expected.json").read_text())

    return unpack
