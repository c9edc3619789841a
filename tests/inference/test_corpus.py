"""Many songs: their places, the index, workers that die, and use from other programs."""

import csv
import io
import os
import re
import shutil
import threading
import time
from argparse import Namespace
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import tone, write_audio, write_text
from trivial import ACCIDENT, POISON, Trivial

from majl_plugins import MajlError, Options, load_exported, separate, separate_files
from majl_plugins.cli import songs as command
from majl_plugins.cli.arguments import chosen_torch_model
from majl_plugins.cli.main import main
from majl_plugins.data.datasets import open_dataset
from majl_plugins.inference import song_folder
from majl_plugins.inference.index import read_index
from majl_plugins.inference.workers import Processes, cluster
from majl_plugins.storage import record

PLACES = ["=ann/first/00", "=ann/second/00", "bo/first/00", "cy/01"]
HZ = float(Trivial.grid.on_arrays(Trivial.grid.to_hz, np.array([100.0]))[0])


@pytest.fixture
def music(tmp_path):
    for number, place in enumerate(PLACES, 1):
        write_audio(tmp_path / f"music/{place}.wav", 0.5 * tone(220, 0.1 * number))
    return tmp_path / "music"


@pytest.fixture
def run(tmp_path):
    return partial(separate_files, output=tmp_path / "out", model=Trivial())


def rows(folder):
    with (folder / "index.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def places(outcomes, root):
    return [outcome.folder.relative_to(root).as_posix() for outcome in outcomes]


def test_a_tree_and_its_index(run, music, tmp_path):
    write_text(music / "cy/bad.wav", "words")
    assert places(run(music, tree=True), tmp_path / "out") == [*PLACES, "cy/bad"]
    *good, bad = rows(tmp_path / "out")
    assert [row["folder"] for row in good] == ["'" + PLACES[0], "'" + PLACES[1], *PLACES[2:]]
    assert [float(row["seconds"]) for row in good] == [0.1, 0.2, 0.3, 0.4]
    assert good[2]["source"] == str(music / "bo/first/00.wav") and good[2]["status"] == "done"
    assert (good[2]["voiced_share"], good[2]["confidence"]) == ("1", "0.881")
    assert bad["status"] == "failed" and "not an audio file" in bad["error"]


def test_an_index_that_a_kill_cut_off_is_mended_and_no_audio_is_read(
    run, music, tmp_path, monkeypatch
):
    monkeypatch.setattr("majl_plugins.storage.fingerprint._CLOCK_TICK_NS", -1)
    run(music, tree=True)
    whole = (index := tmp_path / "out/index.csv").read_bytes()
    monkeypatch.setattr(song_folder, "fingerprint", None)
    monkeypatch.setattr(record.Record, "proves", None)
    for size in (len(whole) - 3, len(whole) - 30, len(whole) // 2, 0):
        os.truncate(index, size)
        assert all(outcome.kept for outcome in run(music, tree=True))
        assert index.read_bytes() == whole


def test_finished_songs_stay_done_when_a_later_command_fails(run, music, tmp_path):
    run(music, tree=True)
    before = rows(tmp_path / "out")
    assert all(o.error for o in run(music, options=Options(quality="best"), tree=True))
    assert rows(tmp_path / "out") == before
    write_text(music / "cy/01.wav", "no longer that song")
    run(music, tree=True)
    assert [row["status"] for row in rows(tmp_path / "out")] == ["done"] * 3 + ["failed"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "ascii"])
@pytest.mark.parametrize("status", ["failed", "too noisy"])
def test_an_edited_index_is_set_aside(run, music, tmp_path, caplog, encoding, status):
    run(music, tree=True)
    made = (index := tmp_path / "out/index.csv").read_bytes()
    index.write_bytes(edited := made.decode().replace("done", status, 1).encode(encoding))
    if encoding == "ascii":
        # As an earlier release left it.
        index.with_name(".majl.json").unlink()
    run(music, tree=True)
    assert (index.read_bytes(), index.with_name("index.old1.csv").read_bytes()) == (made, edited)
    assert "is now index.old1.csv" in caplog.text


def test_names_stay_text_in_the_index(run, tmp_path):
    names = ["a\rb", "a\nb", 'a",b', "a;=1+1;b", "a\t@b"]
    songs = [write_audio(tmp_path / f"in/{name}.wav", tone(220, 0.05)) for name in names]
    for _ in range(2):
        assert not any(outcome.error for outcome in run(tmp_path / "in", tree=True))
    index = tmp_path / "out/index.csv"
    assert {entry.source for _, entry in read_index(index)} == set(map(str, songs))
    assert len(rows(tmp_path / "out")) == 5 and not list(index.parent.glob("*.old*"))
    # As a spreadsheet splits it where commas are decimal points.
    assert not re.search(r"[;\t][=@]", index.read_text())


def test_no_bar_is_drawn_into_a_file(run, music, capsys):
    run(music, progress=True)
    assert capsys.readouterr().err == ""


def test_progress_covers_the_writing_and_can_cancel_at_its_end(run, music, tmp_path):
    def watch(share):
        if share == 1:
            cancel.set()
        elif share > 0.6 and not any(tmp_path.glob("out/.partial-*/notes.mid")):
            raise AssertionError("half of the work is still to come")

    cancel = threading.Event()
    with pytest.raises(CancelledError):
        run(music / "cy/01.wav", options=Options(report=True), progress=watch, cancel=cancel)
    assert not (tmp_path / "out").exists()


def test_a_user_s_index_is_left_alone(run, music, tmp_path):
    mine = write_text(tmp_path / "out/index.csv", "title,year\n")
    with pytest.raises(MajlError, match="not as MAJL writes it"):
        run(music, tree=True)
    assert mine.read_text() == "title,year\n"


def test_a_list_as_windows_saves_it(run, music, tmp_path):
    write_audio(music / "zo\u00eb.wav", tone(220, 0.1))
    lines = [
        "# mine",
        "zoe\u0308.wav",
        "bo\\first\\00.wav ",
        "",
        f'"{music}/cy/01.wav"',
        "../music/absent.wav",
    ]
    (music / "list.txt").write_bytes("\r\n".join(lines).encode("utf-16"))
    outcomes = run(f"@{music}/list.txt", tree=True)
    assert places(outcomes, tmp_path / "out") == ["zo\u00eb", *PLACES[2:], "music/absent"]
    assert [bool(outcome.error) for outcome in outcomes] == [False, False, False, True]


@pytest.mark.parametrize("tree", [False, True])
def test_a_finished_song_keeps_its_folder(run, tmp_path, tree, caplog):
    names = ["z/a/x.wav", "b/x.wav", "y/a/x.wav", "z/a/x.flac", "z/a/x (a).wav", "c/a/x.wav"]
    folders = {}
    for number, name in enumerate(names):
        write_audio(tmp_path / "in" / name, tone(220 + number, 0.05), subtype="PCM_16")
        for outcome in run(tmp_path / "in", tree=tree):
            assert not outcome.error and outcome.kept == (outcome.source in folders)
            assert folders.setdefault(outcome.source, outcome.folder) == outcome.folder
    assert ("--tree mirrors" in caplog.text) != tree
    (tmp_path / "in" / names[0]).unlink()
    (tmp_path / "in").rename(tmp_path / "moved")
    assert all(outcome.kept for outcome in run(tmp_path / "moved", tree=tree))


@pytest.mark.parametrize("first", [0, 1])
def test_shards_share_the_songs_and_one_index(run, music, tmp_path, first):
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(lambda i: run(music, tree=True, shard=(i + first, 3)), range(3)))
    assert sorted(p for part in parts for p in places(part, tmp_path / "out")) == PLACES
    assert max(map(len, parts)) < len(rows(tmp_path / "out")) == 4


def test_the_index_is_a_dataset(run, music, tmp_path):
    run(music, options=Options(only="f0"), tree=True)
    track = next(t for t in open_dataset("separated", tmp_path / "out", {}).train)
    assert track.mixture[0].path == music / f"{track.name}.wav" and not track.has_stems
    run(music, tree=True)
    index = tmp_path / "out/index.csv"
    saved = index.read_text().replace(",", ";").replace(";0.881", ";0,3", 1).replace("\n", "\r\n")
    index.write_bytes(saved.encode("utf-8-sig"))
    splits = open_dataset("separated", index, {"min_confidence": 0.5})
    tracks = [*splits.train, *splits.valid, *splits.test]
    assert sorted(t.name for t in tracks) == PLACES[1:] and "model-labelled" in splits.note
    assert all(t.fully_labelled and t.target[0].path.name == "vocals.wav" for t in tracks)
    assert tracks[0].pitch().frequencies == pytest.approx(HZ, abs=0.01)


@pytest.mark.parametrize(("suffix", "depth"), [("wav", 16), ("wav", 24), ("flac", 16)])
def test_files_for_voice_conversion(tmp_path, monkeypatch, suffix, depth):
    audio = np.concatenate([np.zeros(8000), tone(220, 0.5)[1:]])
    song = write_audio(tmp_path / "a.wav", audio, subtype="FLOAT")
    monkeypatch.setattr(command, "chosen_model", lambda _: Trivial())
    words = f"--only vocals,f0.npy --f0-hop 512 --sample-rate 48000 --bit-depth {depth}"
    assert (
        main(["separate", str(song), "-o", str(tmp_path), "--format", suffix, *words.split()]) == 0
    )
    assert sorted(os.listdir(tmp_path / "a")) == [".majl.json", "f0.npy", f"vocals.{suffix}"]
    info = soundfile.info(stem := tmp_path / f"a/vocals.{suffix}")
    assert (info.samplerate, info.frames, info.subtype) == (48000, 47997, f"PCM_{depth}")
    assert soundfile.read(stem)[0][27000:45000:3] == pytest.approx(audio[9000:15000] / 2, abs=1e-3)
    f0 = np.load(tmp_path / "a/f0.npy")
    assert f0.shape == (47997 // 512 + 1,) and not f0[:45].any()
    assert f0[47:] == pytest.approx(HZ, abs=0.01)


def test_the_curve_alone_is_the_same_curve(music, tmp_path):
    model = load_exported()
    song = write_audio(tmp_path / "a.wav", np.stack([tone(220, 1), tone(221, 1)], 1))
    made = [
        separate_files(song, tmp_path / o, model, Options(only=o))[0] for o in ("f0", "f0,stems")
    ]
    assert len({(outcome.folder / "f0.csv").read_bytes() for outcome in made}) == 1
    with pytest.raises(MajlError, match="Did you mean 'notes'"):
        separate_files(song, tmp_path, model, Options(only="note"))


def test_progress_cancelling_and_open_files(run, tmp_path):
    content, shares = write_audio(tmp_path / "a.wav", tone(220, 25)).read_bytes(), []
    with (tmp_path / "a.wav").open("rb") as file:
        outcomes = run([file, io.BytesIO(content)], progress=shares.append)
    assert [(o.folder.name, o.error) for o in outcomes] == [("a", None), ("stream", None)]
    assert shares == sorted(shares) and 0 < shares[0] < 0.25 and shares[-1] == 1
    shutil.rmtree(tmp_path / "out")
    cancel = threading.Event()
    with pytest.raises(CancelledError):
        run(io.BytesIO(content), progress=lambda _: cancel.set(), cancel=cancel)
    assert not (tmp_path / "out").exists()


def test_progress_cancelling_and_an_open_file_in_memory(tmp_path):
    audio, shares, cancel = tone(220, 25), [], threading.Event()
    with write_audio(tmp_path / "a.wav", audio, subtype="FLOAT").open("rb") as file:
        found = separate(file, model=Trivial(), progress=shares.append)
    assert np.abs(found.vocals - audio / 2).max() < 1e-6
    assert shares == sorted(shares) and 0 < shares[0] < 0.5 and shares[-1] == 1
    with pytest.raises(CancelledError):
        separate(audio, 16000, Trivial(), progress=lambda _: cancel.set(), cancel=cancel)


def test_the_processes_take_the_gpus_in_turn(monkeypatch):
    asked = []
    monkeypatch.setenv("MAJL_WORKER", "3")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr(
        "majl_plugins.nn.devices.choose_device",
        lambda name: asked.append(name) or torch.device("cuda" if name == "cuda" else "cpu"),
    )
    chosen_torch_model(Namespace(device="cuda", precision="auto", model="karaoke"))
    assert asked == ["cuda", "cuda:1"]


@pytest.fixture
def dangerous(music):
    for name, first in (("accident", ACCIDENT), ("poison", POISON)):
        write_audio(music / f"bo/{name}.wav", np.append(first, 0.1 * tone(220, 0.1)))
    return music


def check_survivors(root):
    failed = [row for row in rows(root) if row["status"] != "done"]
    assert [row["folder"] for row in failed] == ["bo/poison"] and "died" in failed[0]["error"]
    assert len(list(root.rglob("vocals.wav"))) == 5 and not list(root.rglob(".partial*"))
    loads = Path(root.parent, "loads").read_text().split()
    assert len(loads) == len(set(loads)) and str(os.getpid()) not in loads


def test_processes_that_die(dangerous, tmp_path):
    load = partial(Trivial, log=tmp_path / "loads")
    with Processes(2) as executor:
        separate_files(dangerous, tmp_path / "out", load, tree=True, executor=executor)
    check_survivors(tmp_path / "out")


def test_workers_take_the_largest_songs_first_and_outcomes_keep_their_order(run, music, tmp_path):
    sent = []
    with ThreadPoolExecutor(1) as executor:
        submit = executor.submit
        executor.submit = lambda work, job: sent.append(job) or submit(work, job)
        outcomes = run(music, tree=True, executor=executor, model=Trivial)
    assert places(outcomes, tmp_path / "out") == PLACES
    assert places(filter(None, sent), tmp_path / "out") == PLACES[::-1]


def test_a_worker_s_warning_and_an_open_file_reach_across(tmp_path, caplog):
    hot = write_audio(tmp_path / "hot.wav", 3 * np.sin(np.arange(999)), subtype="FLOAT")
    with Processes(1) as executor, hot.open("rb") as file:
        run = partial(separate_files, file, tmp_path / "out", executor=executor)
        assert run(Trivial, Options(format="flac"))[0].error is None
        with pytest.raises(MajlError, match="die as they load"):
            run(partial(os._exit, 1))
    assert caplog.text.count("hot.wav: its peaks are too high") == 1


def test_a_dask_scheduler_without_workers_is_told_of(tmp_path, caplog):
    from distributed import LocalCluster

    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=local
        ) as empty,
        cluster(empty.scheduler_address),
    ):
        for _ in range(3000):
            if "has no workers" not in caplog.text:
                time.sleep(0.01)
    assert "has no workers" in caplog.text


def test_a_dask_cluster_whose_workers_die(dangerous, tmp_path, monkeypatch):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr(command, "chosen_model", Trivial.from_arguments)
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs=local,
            local_directory=tmp_path / "dask",
        ) as started,
    ):
        words = [dangerous, "-o", tmp_path / "out", "--tree", "--model", tmp_path / "loads"]
        assert main(["separate", *map(str, words), "--scheduler", started.scheduler_address]) == 1
    check_survivors(tmp_path / "out")


@pytest.mark.parametrize(
    ("songs", "text", "cause"),
    [
        ("", "words.txt", "cannot be the words of 4 songs"),
        ("cy", "absent.txt", "no such file of lyrics"),
        ("cy", "cy/01.wav", "is a song, and no text"),
    ],
)
def test_lyrics_that_fit_no_song_are_refused_before_any_work(run, music, songs, text, cause):
    write_text(music / "words.txt", "la la")
    with pytest.raises(MajlError, match=cause):
        run(music / songs, options=Options(lyrics=music / text))
