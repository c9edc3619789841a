import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from majl_plugins import MajlError
from majl_plugins.storage.atomic import (
    clear_leftovers,
    folder_lock,
    no_empty_folders,
    scratch_folder,
)


def test_a_lock_lets_one_in_at_a_time_and_leaves_nothing(tmp_path):
    count = [0]

    def add(_):
        with folder_lock(tmp_path / "out"):
            seen = count[0]
            time.sleep(0.001)
            count[0] = seen + 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(40)))
    assert count == [40]
    refusal = pytest.raises(MajlError, match="another command")
    with folder_lock(tmp_path / "out"), refusal, folder_lock(tmp_path / "OUT", wait=False):
        pass
    assert os.listdir(tmp_path) == []


def test_new_folders_that_stay_empty_are_cleared_away(tmp_path):
    (tmp_path / "old").mkdir()
    with no_empty_folders(tmp_path / "old/a/b"):
        (tmp_path / "old/a/b").mkdir(parents=True)
    assert list(tmp_path.rglob("*")) == [tmp_path / "old"]


@pytest.mark.parametrize("cause", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_written_to(tmp_path, monkeypatch, cause):
    def flock(*_):
        raise OSError(cause, os.strerror(cause))

    monkeypatch.setattr("fcntl.flock", flock)
    with folder_lock(tmp_path / "out"), scratch_folder(tmp_path / "out") as scratch:
        # Nothing tells whether its command still runs, so it is spared.
        clear_leftovers(tmp_path)
        assert scratch.is_dir()
    assert os.listdir(tmp_path) == []
