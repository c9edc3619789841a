import os
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import MajlError
from majl_plugins.storage import fingerprint as module
from majl_plugins.storage.fingerprint import fingerprint, fingerprint_bytes, fingerprints

SIZE = 2_500_000


def test_the_digest_is_xxh3_so_that_stored_records_stay_valid(tmp_path):
    (tmp_path / "empty").touch()
    # The value that xxHash publishes for no input.
    assert fingerprint(tmp_path / "empty") == "99aa06d3014798d86001c324468d497f"


@given(position=st.integers(0, SIZE - 1))
def test_one_changed_bit_anywhere_is_noticed(tmp_path_factory, position):
    path, content = tmp_path_factory.getbasetemp() / "edited.wav", bytearray(SIZE)
    content[position] = 1
    path.write_bytes(content)
    assert fingerprint(path) == fingerprint_bytes([content]) != fingerprint_bytes([bytes(SIZE)])


def test_the_cache_spares_untouched_files_and_sees_through_a_restored_time(tmp_path, monkeypatch):
    song, cache, read = tmp_path / "song.wav", tmp_path / "cache.json", []
    song.write_bytes(b"before")
    cache.write_text("[damaged")
    monkeypatch.setattr(module, "_CLOCK_TICK_NS", -1)
    monkeypatch.setattr(module, "fingerprint", lambda path: read.append(path) or fingerprint(path))
    assert fingerprints([song], cache) == fingerprints([song], cache)
    assert read == [song]
    status = song.stat()
    time.sleep(0.02)
    song.write_bytes(b"after!")
    os.utime(song, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert fingerprints([song], cache) == {song: fingerprint_bytes([b"after!"])}


def test_a_file_that_was_just_written_is_not_cached(tmp_path):
    (tmp_path / "song.wav").write_bytes(b"fresh")
    fingerprints([tmp_path / "song.wav"], tmp_path / "cache.json")
    assert not (tmp_path / "cache.json").exists()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(MajlError, match=r"absent\.wav: cannot be read"):
        fingerprints([tmp_path / "absent.wav"])
