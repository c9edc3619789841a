import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import write_text

from majl_plugins import MajlError
from majl_plugins.storage.atomic import folder_lock, no_empty_folders
from majl_plugins.storage.authorship import record_written, refuse_foreign, written_by_majl


def test_only_a_recorded_file_that_is_unchanged_is_ours(tmp_path):
    for name in ("kept", "deep/kept", "edited", "linked", "mine"):
        write_text(tmp_path / name, "same")
    record_written(tmp_path, ["kept", "edited"])
    record_written(tmp_path, ["deep/kept", "linked"])
    write_text(tmp_path / "edited", "SAME")
    (tmp_path / "linked").unlink()
    (tmp_path / "linked").symlink_to("mine")
    ours = written_by_majl(tmp_path)
    assert ours == {"kept", "deep/kept"}
    with pytest.raises(MajlError, match="holds edited, mine, which"):
        refuse_foreign(tmp_path, ["kept", "new", "mine", "edited"], ours, "Move them.")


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
