import json
import os

import pytest
import xxhash

from majl_plugins import MajlError
from majl_plugins.storage.record import (
    Record,
    record_ahead,
    record_written,
    refuse_foreign,
    remove_written,
    replacing,
    replacing_files,
    written_by_majl,
)


def put(folder, name, text):
    with replacing(folder, name) as staged:
        staged.write_text(text)


def texts(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def seal(text):
    return [len(text), xxhash.xxh3_128_hexdigest(text.encode()), ""]


def test_only_a_recorded_file_that_is_unchanged_is_ours(tmp_path):
    for name in ("kept", "deep/kept", "edited", "linked"):
        put(tmp_path, name, "same")
    (tmp_path / "mine").write_text("same")
    (tmp_path / "edited").write_text("SAME")
    (tmp_path / "linked").unlink()
    (tmp_path / "linked").symlink_to("mine")
    assert written_by_majl(tmp_path) == {"kept", "deep/kept"}
    with pytest.raises(MajlError, match="holds edited, mine, which"):
        refuse_foreign(tmp_path, ["kept", "new", "mine", "edited"], "Move them.")
    remove_written(tmp_path, ["kept", "deep/kept", "edited", "linked", "mine"])
    assert texts(tmp_path).keys() == {"edited", "linked", "mine"}


def test_ours_is_replaced_and_anything_else_is_set_aside(tmp_path, caplog):
    put(tmp_path, "a.csv", "first")
    put(tmp_path, "a.csv", "second")
    assert texts(tmp_path) == {"a.csv": "second"} and not caplog.text
    for edit in ("edit", "another"):
        (tmp_path / "a.csv").write_text(edit)
        put(tmp_path, "a.csv", "third")
    assert texts(tmp_path) == {"a.csv": "third", "a.old1.csv": "edit", "a.old2.csv": "another"}
    assert "is now a.old2.csv" in caplog.text


def test_several_files_and_stale_ones(tmp_path):
    put(folder := tmp_path / "out", "stale", "ours")
    (folder / "mine").write_text("mine")
    with replacing_files(folder, stale=["stale", "mine"]) as staging:
        (staging / "new").write_text("new")
    assert texts(folder) == {"mine": "mine", "new": "new"} and written_by_majl(folder) == {"new"}


def test_a_kill_before_the_rename_loses_no_proof(tmp_path):
    put(tmp_path, "model", "first")
    for text in ("second", "the third"):
        (staged := tmp_path / "staged").write_text(text)
        record_ahead(tmp_path, {"model": staged})
        assert written_by_majl(tmp_path) == {"model"}


def test_the_ledger_of_an_older_run_opens_and_is_taken_over(tmp_path):
    for name, text in {"a": "one", "b": "before a kill", "c": "edited", "d": "new"}.items():
        (tmp_path / name).write_text(text)
    seals = {"a": seal("one"), "b": seal("two"), "b/": seal("before a kill"), "c": seal("three")}
    (tmp_path / ".majl-files.json").write_text(json.dumps({"version": 1, "files": seals}))
    assert written_by_majl(tmp_path) == {"a", "b"}
    record_written(tmp_path, ["d"])
    assert written_by_majl(tmp_path) == {"a", "b", "d"}
    assert [path.name for path in tmp_path.glob(".*")] == [".majl.json"]


@pytest.mark.parametrize("version", [1, 2])
def test_the_record_of_an_older_song_opens(tmp_path, version):
    for name in ("f0.csv", "notes.csv"):
        (tmp_path / name).write_text("made")
    files = {name: {"model": "m", "bpm": 90} for name in ("f0.csv", "notes.csv")}
    old = {"version": version, "song": "a.mp3", "fingerprint": "f", "files": files}
    seals = {"seals": dict.fromkeys(files, seal("made"))} if version == 2 else {}
    (path := tmp_path / ".majl.json").write_text(json.dumps(old | seals))
    (tmp_path / "notes.csv").write_text("mine")
    os.utime(tmp_path / "notes.csv", (0, path.stat().st_mtime + 1))
    record = Record.read(tmp_path)
    assert record.about == {"song": "a.mp3", "fingerprint": "f"}
    assert record.files["notes.csv"].settings["bpm"] == 90
    assert written_by_majl(tmp_path) == {"f0.csv"}
    record.save()
    assert Record.read(tmp_path) == record


def test_a_record_that_is_newer_damaged_or_names_other_folders(tmp_path):
    put(folder := tmp_path / "out", "a", "same")
    (tmp_path / "mine").write_text("same")
    content = json.loads((path := folder / ".majl.json").read_text())
    content["files"]["../mine"] = content["files"][str(tmp_path / "mine")] = content["files"]["a"]
    path.write_text(json.dumps(content))
    assert written_by_majl(folder) == {"a"}
    for damaged in ("[" * 100000, '{"version": 3, "files": {"a": 1}}', '{"version": "3"}'):
        path.write_text(damaged)
        assert written_by_majl(folder) == set()
    path.write_text(json.dumps(content | {"version": 4}))
    with pytest.raises(MajlError, match="newer than this release"):
        Record.read(folder)
