"""Which songs are found, what their folders are called, and what those folders may hold."""

import io
import json
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import identity_model, tone, write_audio, write_text
from hypothesis import given
from hypothesis import strategies as st
from media import beeps, write_media

from majl_plugins import Options, separate_files
from majl_plugins.cli.main import main
from majl_plugins.inference.folder_names import song_folders
from majl_plugins.inference.inputs import find_songs
from majl_plugins.inference.song_folder import read_outputs
from majl_plugins.storage.atomic import scratch_folder
from majl_plugins.storage.record import Record

MELODY = {"f0.csv", "notes.csv", "notes.mid"}
WAV, FLAC = ({f"vocals.{suffix}", f"accompaniment.{suffix}"} for suffix in ("wav", "flac"))


@pytest.fixture
def run(tmp_path):
    def separate(song, model=None, **options):
        model = model or identity_model()
        return separate_files(song, tmp_path / "out", model, Options(**options))[0]

    return separate


@pytest.fixture
def albums(tmp_path):
    """Two songs of one name and one size."""
    return [write_audio(tmp_path / f"{hz}" / "Track 01.wav", tone(hz, 0.3)) for hz in (220, 330)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("first_format", ["wav", "mp3"])
def test_another_song_of_the_same_name_is_an_error(run, albums, first_format):
    folder = run(albums[0], format=first_format).folder
    before = contents(folder)
    assert "holds the outputs of another song" in str(run(albums[1]).error)
    assert run(albums[0], format=first_format).kept and contents(folder) == before


def test_overwriting_leaves_one_song_and_the_user_s_own_files(run, albums):
    folder = run(albums[0], format="flac", polyphonic=True).folder
    write_text(folder / "lyrics.txt", "mine")
    assert run(albums[1], overwrite=True).error is None
    assert contents(folder).keys() == {*WAV, *MELODY, "lyrics.txt"}
    assert np.allclose(soundfile.read(folder / "vocals.wav")[0], tone(330, 0.3), atol=1e-4)


def test_overwriting_keeps_the_same_song_s_other_outputs(run, albums):
    run(albums[0], format="flac", bit_depth=16)
    assert contents(run(albums[0], overwrite=True).folder).keys() == WAV | FLAC | MELODY


def test_missing_outputs_are_made_and_the_others_are_kept(run, albums):
    folder = run(albums[0]).folder
    write_text(folder / "f0.csv", "corrected")
    assert not run(albums[0], format="flac", polyphonic=True).kept
    assert contents(folder).keys() == {*WAV, *FLAC, *MELODY, "multi_f0.csv"}
    assert contents(folder)["f0.csv"] == b"corrected"
    assert run(albums[0], format="flac").kept


@pytest.mark.parametrize("record", [None, "[" * 100000])
def test_a_folder_without_a_record_is_left_alone(run, albums, record):
    before = contents(folder := run(albums[0]).folder)
    (folder / ".majl.json").unlink()
    if record:
        write_text(folder / ".majl.json", record)
    for overwrite in (False, True):
        assert "has no record of" in str(run(albums[0], overwrite=overwrite).error)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "flag"),
    [({"transpose": 3}, "--transpose"), ({"speed": 0.5}, "--speed"), ({"bpm": 90}, "--bpm")],
)
def test_overwriting_removes_what_no_longer_belongs(run, albums, change, flag, caplog):
    folder = run(albums[0], plot=True, report=True).folder
    write_text(folder / "plot.png", "mine")
    assert f"other settings ({flag})" in str(run(albums[0], **change).error)
    assert run(albums[0], overwrite=True, **change).error is None
    assert contents(folder).keys() == {*WAV, *MELODY, "plot.old1.png"}
    assert "removed report.html" in caplog.text


@pytest.mark.parametrize("change", [{"transpose": 3}, {"quality": "best"}, {"sample_rate": 8000}])
def test_stems_that_would_not_add_up_never_share_a_folder(run, albums, change):
    folder = run(albums[0], only="vocals").folder
    assert "other settings" in str(run(albums[0], only="accompaniment", **change).error)
    assert run(albums[0], only="accompaniment", overwrite=True, **change).error is None
    assert contents(folder).keys() == {"accompaniment.wav"}


def test_a_setting_that_a_file_ignores_does_not_set_it_apart(run, albums):
    run(albums[0], only="notes", bpm=90)
    assert run(albums[0], only="stems,f0").error is None


def test_a_folder_says_which_of_its_files_belong_together(run, albums):
    folder = run(albums[0], only="vocals,f0", transpose=3).folder
    stems, curves = {"vocals": folder / "vocals.wav"}, {"vocals": folder / "f0.csv"}
    assert read_outputs(folder) == (albums[0], stems, False, curves, 3, 1)
    run(albums[0], transpose=3)
    assert read_outputs(folder).is_whole and read_outputs(folder.parent) is None
    # An earlier release put a bass's files beside these.
    old = {"model": "a"}, {"model": "b", "stems": ["bass"]}
    files = {"vocals.wav": old[0], "bass.wav": old[1], "f0.csv": old[1]}
    record = {"version": 2, "song": "x", "fingerprint": "", "source": "x", "files": files}
    write_text(folder / ".majl.json", json.dumps(record))
    stems, curves = {"bass": write_text(folder / "bass.wav", "b")}, {"bass": folder / "f0.csv"}
    assert read_outputs(folder) == (Path("x"), stems, False, curves, 0, 1)


def test_a_song_is_known_by_its_content_wherever_it_moves(run, albums, tmp_path):
    run(albums[0])
    assert run(albums[0].rename(tmp_path / "Track 01.wav")).kept


def test_outputs_of_another_model_or_setting_do_not_pass_for_these(run, albums, shipped):
    run(albums[0])
    assert "other settings (--fmin, --viterbi)" in str(run(albums[0], fmin=99, viterbi=True).error)
    assert "other settings (--model)" in str(run(albums[0], shipped).error)
    assert run(albums[0], notes_only=True).kept


def test_a_newer_record_stops_only_its_song(run, albums):
    path = run(albums[0]).folder / ".majl.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    assert "Upgrade MAJL" in str(run(albums[0]).error)


def test_a_song_that_another_command_finished_meanwhile_is_not_mixed_in(run, albums):
    model = identity_model()
    hook = model.estimator.register_forward_pre_hook(lambda *_: (hook.remove(), run(albums[1]))[0])
    outcome = run(albums[0], model, format="flac")
    assert "another song" in str(outcome.error) and contents(outcome.folder).keys() == WAV | MELODY


def test_a_search_reads_videos_follows_links_and_counts_the_rest(tmp_path, caplog):
    write_media(tmp_path / "in/film.MKV", "libopus", beeps([], 0.2), picture="mpeg4")
    write_media(tmp_path / "elsewhere/song.wv", "wavpack", beeps([], 0.2))
    (tmp_path / "in/link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "in/loop").symlink_to(tmp_path / "in")
    for name in ("a.jpg", "b.jpg", "._film.mkv"):
        write_text(tmp_path / "in" / name, "")
    outcomes = separate_files(tmp_path / "in", tmp_path / "out", identity_model())
    assert [(o.folder.name, o.error) for o in outcomes] == [("film", None), ("song", None)]
    assert "passed over 3 file(s): 2 .jpg, 1 hidden." in caplog.text


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_song_on_stdin(tmp_path, monkeypatch, capsys, name):
    # An M4A file keeps its index at the end, so it cannot be decoded as it arrives.
    content = write_media(tmp_path / "song.m4a", "aac", beeps([], 0.5)).read_bytes()
    for piped, code in ((b"words" * 99, 1), (content, 0)):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
        assert main(["separate", name, "-o", str(tmp_path / "out")]) == code
    assert "error: stdin: not an audio file" in capsys.readouterr().err
    assert os.listdir(tmp_path / "out") == ["stdin"]
    assert soundfile.info(tmp_path / "out/stdin/vocals.wav").frames == 24000


def test_a_named_pipe(run, albums, tmp_path):
    os.mkfifo(pipe := tmp_path / "live.wav")
    threading.Thread(target=pipe.write_bytes, args=[albums[0].read_bytes()], daemon=True).start()
    assert soundfile.info(run(pipe).folder / "vocals.wav").frames == 4800


def test_what_a_killed_command_left_is_cleared_and_a_running_one_is_spared(run, albums, tmp_path):
    write_text(tmp_path / "out/.partial-0123456789ab/vocals.wav", "half")
    write_text(tmp_path / "out/.partial-0123456789ab.lock", "")
    with scratch_folder(tmp_path / "out" / "other") as running:
        run(albums[0])
        assert running.is_dir()
    assert os.listdir(tmp_path / "out") == ["Track 01"]


def test_names_that_windows_refuses(tmp_path):
    names = {"Help.": "Help_", "why? ": "why__", "con": "con_", "NUL.live": "NUL_.live"}
    names |= {"Conga": "Conga", "歌" * 83: "歌" * 80}
    folders = song_folders(find_songs(f"{name}.wav" for name in names), tmp_path)
    assert [folder.name for folder in folders] == list(names.values())


@given(st.lists(st.tuples(st.sampled_from("ab"), st.text("xX2_. ?(", max_size=3)), unique=True))
def test_any_songs_get_distinct_portable_folders(songs):
    paths = [Path(album, f"{name}.wav") for album, name in songs]
    names = [folder.name for folder in song_folders(find_songs(paths), Path("absent"))]
    assert len({name.lower() for name in names}) == len(songs)
    assert not any(name[-1] in ". " or "?" in name for name in names)


def test_the_record_knows_which_files_each_note_option_shapes(run, albums):
    chosen = {"tuning": 432, "bpm": 90, "quantize": True, "grid": 8}
    folder = run(albums[0], step_ms=10, **chosen).folder
    made = {name: written.settings for name, written in Record.read(folder).files.items()}
    assert made["f0.csv"].keys() == {"model", "step_ms"}
    assert made["notes.mid"] == made["notes.csv"] == made["vocals.wav"] | chosen
    assert run(albums[0], notes_only=True, **chosen).kept
    assert "other settings (--bpm)" in str(run(albums[0], step_ms=10, **chosen | {"bpm": 91}).error)
