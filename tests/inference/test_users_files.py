"""Nothing of a user's is lost, and "kept" means that the files are the right ones."""

import json
import os
import random
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from helpers import tone, write_audio, write_text
from mutagen.flac import FLAC
from trivial import Trivial

from majl_plugins import MajlError, Options, load_exported, separate_files
from majl_plugins.audio.tags import read_tags
from majl_plugins.cli import songs as command
from majl_plugins.cli.main import main
from majl_plugins.inference.exported import exported_path
from majl_plugins.storage.onnx_file import refuse_to_replace
from majl_plugins.storage.record import Record

NAMES = ["vocals.wav", "accompaniment.wav", "vocals.flac", "f0.csv", "notes.mid", "notes.csv"]


@pytest.fixture
def song(tmp_path):
    return write_audio(tmp_path / "song.wav", tone(220, 0.3))


@pytest.fixture
def run(tmp_path, song):
    def separate(model=None, source=song, **options):
        return separate_files(source, tmp_path / "out", model or Trivial(), Options(**options))[0]

    return separate


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def as_second_release(folder):
    record = Record.read(folder)
    old = {key: record.about[key] for key in ("song", "fingerprint")}
    settings = {name: written.settings for name, written in record.files.items()}
    (folder / ".majl.json").write_text(json.dumps(old | {"version": 1, "files": settings}))


@pytest.mark.parametrize("seed", range(8))
def test_random_commands_lose_nothing_of_the_user_s(tmp_path, seed):
    rng, folder, mine = random.Random(seed), tmp_path / "out/x", {}
    songs = [write_audio(tmp_path / f"{hz}/x.wav", tone(hz, 0.1)) for hz in (220, 330)]
    successes = 0
    for step in range(30):
        path, chance = folder / rng.choice([*NAMES, "lyrics.txt"]), rng.random()
        if chance < 0.2:
            was_there = path.exists()
            if path.suffix == ".wav":
                write_audio(path, tone(400 + step, 0.1))
            else:
                write_text(path, f"my own, number {step}")
            mine = {content: place for content, place in mine.items() if place[0] != path.name}
            mine[path.read_bytes()] = path.name, was_there
        elif chance < 0.3 and path.exists() and path.read_bytes() not in mine:
            os.truncate(path, rng.choice([0, path.stat().st_size // 2]))
        elif chance < 0.35:
            (folder / ".majl.json").unlink(missing_ok=True)
        elif chance < 0.4:
            shutil.rmtree(folder, ignore_errors=True)
            mine = {}
        else:
            options = Options(
                overwrite=rng.random() < 0.6,
                notes_only=rng.random() < 0.3,
                format=rng.choice(["wav", "wav", "flac"]),
                fmin=rng.choice([None, None, 80]),
            )
            source, model = rng.choice(songs), Trivial(rng.choice([0.5, 0.5, 0.25]))
            before, had_record = files(folder), (folder / ".majl.json").exists()
            (outcome,) = separate_files(source, folder.parent, model, options)
            after = files(folder)
            places = {content: name for name, content in after.items()}
            assert mine.keys() <= places.keys()
            # Only what took the place of an output is ever set aside.
            assert all(
                places[c] == name or was or not had_record for c, (name, was) in mine.items()
            )
            mine = {content: (places[content], was) for content, (_, was) in mine.items()}
            assert after == before or not (outcome.error or outcome.kept)
            if "has no record of" in str(outcome.error) and rng.random() < 0.5:
                # The user does as the message says.
                folder.rename(tmp_path / f"moved {step}")
                mine = {}
            if not outcome.error and options.overwrite:
                successes += 1
                (fresh,) = separate_files(source, tmp_path / str(step), model, options)
                assert files(fresh.folder).items() <= after.items()
    assert successes and not list(tmp_path.rglob(".partial-*"))


def test_a_recording_beside_a_midi_file_is_neither_deleted_nor_skipped(run, tmp_path):
    folder = write_audio(tmp_path / "out/song/vocals.wav", tone(330, 0.3)).parent
    write_text(folder / "notes.mid", "mine")
    before = files(folder)
    assert "holds notes.mid, which MAJL did not" in str(run(notes_only=True, overwrite=True).error)
    assert files(folder) == before
    assert separate_files(folder, tmp_path / "other", Trivial())[0].folder.name == "vocals"


def test_a_musician_s_own_stems_are_not_taken_for_outputs(run, song, tmp_path):
    for name in ("vocals.wav", "accompaniment.wav"):
        write_audio(tmp_path / "out/song" / name, soundfile.read(song)[0] / 2, subtype="FLOAT")
    assert "MAJL did not write" in str(run(overwrite=True).error)


@pytest.mark.parametrize(("name", "size"), [("vocals.wav", 0), ("vocals.wav", 999), ("f0.csv", 40)])
def test_a_file_that_was_cut_off_is_made_again(run, name, size):
    before = files(folder := run().folder)
    os.truncate(folder / name, size)
    assert not run().kept and files(folder) == before and run().kept


@pytest.mark.parametrize("ending", [b"", b"\n"])
@pytest.mark.parametrize("name", ["notes.csv", "f0.csv"])
def test_a_table_whose_last_row_was_deleted_is_kept(run, name, ending):
    path = run().folder / name
    path.write_bytes(edited := b"\n".join(path.read_bytes().splitlines()[:-1]) + ending)
    assert run().edited == (name,) and path.read_bytes() == edited


def test_an_edit_is_told_of_and_set_aside(run, caplog):
    path = run().folder / "f0.csv"
    made = path.read_bytes()
    path.write_bytes(edited := made.replace(b"0.000000", b"0.000001"))
    os.utime(path, (0, path.stat().st_mtime + 1))
    assert run().edited == ("f0.csv",) and "f0.csv changed since" in caplog.text
    assert run(overwrite=True).error is None
    assert (path.read_bytes(), path.with_name("f0.old1.csv").read_bytes()) == (made, edited)


def test_the_second_release_s_folder_is_replaced_whole(run, tmp_path):
    as_second_release(run(format="flac").folder)
    assert run(format="flac").kept
    other = write_audio(tmp_path / "b/song.wav", tone(330, 0.2))
    made = files(run(source=other, overwrite=True).folder)
    assert made.keys() == set(NAMES) - {"vocals.flac"}


def test_a_song_that_changes_while_it_is_read_is_refused(run, song, tmp_path):
    model = Trivial()
    model.graph = lambda audio: (write_audio(song, tone(330, 0.3)), model.run(audio))[1]
    assert "changed while it was read" in str(run(model).error)
    assert not (tmp_path / "out").exists()


def test_eight_bits_are_another_model(run, shipped):
    run(load_exported())
    assert "other settings (8-bit weights)" in str(run(shipped).error)


def test_a_new_option_counts_without_being_listed_anywhere(song, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class More(Options):
        warmth: int = 0

    outcomes = [separate_files(song, tmp_path, Trivial(), More(warmth=n))[0] for n in (1, 1, 2)]
    assert outcomes[1].kept and "(--warmth)" in str(outcomes[2].error)


@pytest.mark.parametrize("overwrite", [False, True])
def test_of_two_commands_for_one_folder_one_is_told(run, tmp_path, overwrite):
    songs = [write_audio(tmp_path / f"{hz}/x.wav", tone(hz, 0.1)) for hz in (220, 330)]
    model, together = Trivial(), threading.Barrier(2, timeout=30)
    model.graph = lambda audio: (together.wait(), model.run(audio))[1]
    for _ in range(5):
        with ThreadPoolExecutor(2) as pool:
            outcomes = list(pool.map(lambda song: run(model, song, overwrite=overwrite), songs))
        (winner,) = (outcome for outcome in outcomes if not outcome.error)
        voice = soundfile.read(winner.folder / "vocals.wav")[0]
        assert np.allclose(2 * voice, soundfile.read(winner.source)[0], atol=1e-6)
        shutil.rmtree(winner.folder)


@pytest.mark.parametrize(("peak", "warns"), [(3, True), (1.5, False)])
def test_clipping_is_told_of(run, tmp_path, caplog, peak, warns):
    hot = write_audio(tmp_path / "hot.wav", peak * np.sin(np.arange(999)), subtype="FLOAT")
    run(source=hot, format="flac")
    assert ("were clipped" in caplog.text) == warns


def test_two_artists_are_kept_and_a_huge_tag_is_left_out(run, tmp_path, caplog):
    import mediafile

    flac = FLAC(song := write_audio(tmp_path / "duet.flac", tone(220, 0.1), subtype="PCM_16"))
    flac["artist"] = ["Ann", "Bo"]
    flac.save()
    assert FLAC(run(source=song, format="flac").folder / "vocals.flac")["artist"] == ["Ann", "Bo"]
    media = mediafile.MediaFile(stem := run(source=song).folder / "vocals.wav")
    assert media.artist == "Ann; Bo"
    media.lyrics = "la" * 2_100_000
    media.save()
    assert "lyrics" not in read_tags(stem, "x") and "'lyrics' was left out" in caplog.text


def test_patterns_home_and_a_closed_pipe(tmp_path, monkeypatch):
    for name in ("a [live].wav", "b\x1b[2J\n.wav", "c.flac"):
        write_audio(tmp_path / name, tone(220, 0.1), subtype="PCM_16")
    monkeypatch.setattr(command, "chosen_model", lambda _: Trivial())
    monkeypatch.setenv("HOME", str(tmp_path))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert main(["separate", "~/*.wav", "-o", "~/007"]) == 0
    assert sorted(os.listdir(tmp_path / "007")) == ["a [live]", "b_[2J_"]


def test_a_name_stays_on_its_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "chosen_model", lambda _: Trivial())
    assert main(["separate", "a\x1b\nb.wav", "-q", "-o", str(tmp_path / "new/out")]) == 1
    assert capsys.readouterr().err == "error: a\\x1b\\nb.wav: no such file or folder.\n"
    assert not os.listdir(tmp_path)


def test_an_export_replaces_only_an_export(tmp_path):
    refuse_to_replace(exported_path(None))
    with pytest.raises(MajlError, match="did not write this"):
        refuse_to_replace(write_text(tmp_path / "mine.onnx", "another program's"))
