import json

import numpy as np
import pytest
import soxr
from helpers import pitch_rows, play, tone, write_audio, write_midi, write_text

from majl_plugins import (
    AudioSource,
    MajlError,
    Note,
    Options,
    Part,
    Splits,
    Track,
    __version__,
    evaluate,
    load_track,
    sdr,
    separate_files,
    si_sdr,
)
from majl_plugins.cli.main import main
from majl_plugins.data.readers.mir1k import read_mir1k
from majl_plugins.evaluation import scoring
from majl_plugins.evaluation.metrics import summary_of as summed_up
from majl_plugins.tasks.melody.task import MelodyTask


@pytest.fixture
def theirs(mir1k, tmp_path):
    """Nine tenths of each training voice, and a curve of only its frames from 0.3 to 0.7 s."""
    for track in read_mir1k(mir1k).train:
        truth, home = load_track(track, 16000), tmp_path / "theirs" / track.name
        write_audio(home / "Vocals.flac", soxr.resample(0.9 * truth.target, 16000, 44100), 44100)
        rows = (f"{n / 50};{truth.pitch.frequencies[0]}\n" for n in range(15, 35))
        write_text(home / "f0.csv", "".join(rows))
    return tmp_path / "theirs"


def command(mir1k, theirs, *words):
    return main(
        [
            "evaluate",
            "mir1k",
            str(mir1k),
            "--split",
            "train",
            "--estimates",
            str(theirs),
            *map(str, words),
        ]
    )


def test_another_tools_files_get_their_scores_and_a_record(mir1k, theirs, tmp_path, capsys):
    assert command(mir1k, theirs, "-o", tmp_path / "a.json") == 0
    scores = json.loads((tmp_path / "a.json").read_text())
    assert scores["summary"]["sdr"] == pytest.approx(20, abs=0.05)
    # mir_eval adds a frame at 0 s to the 49 labels.
    assert scores["summary"]["rpa"] == pytest.approx(100 * 20 / 50)
    assert "4 clips: SDR 20.0" in capsys.readouterr().out
    origin = [scores[key] for key in ("model", "dataset", "split", "version")]
    assert origin == [str(theirs), "mir1k", "train", __version__]
    assert scores["protocol"]["stems"] == "mono at 16000 Hz"
    assert [scores["clips"][1][key] for key in ("name", "singer", "song")] == [
        "amy_1_01",
        "amy",
        "amy_1",
    ]


def test_a_curve_that_misses_most_of_the_singing_is_scored_for_it(mir1k, theirs):
    for path in theirs.glob("*/f0.csv"):
        write_text(path, "".join(path.read_text().splitlines(keepends=True)[:5]))
    summary = evaluate("mir1k", mir1k, split="train", estimates=theirs)["summary"]
    assert summary["rpa"] == pytest.approx(100 * 5 / 50)


def test_missing_tracks_and_files_are_named(mir1k, theirs, tmp_path, capsys):
    (theirs / "leon_1_01").rename(theirs / "leon")
    (theirs / "amy_1_01/f0.csv").unlink()
    names = "amy_1_01 (no f0.csv), leon_1_01 (no folder)"
    assert command(mir1k, theirs) == 1 and names in capsys.readouterr().err
    assert command(mir1k, theirs, "--skip-missing", "-o", tmp_path / "a.json") == 0
    printed = capsys.readouterr()
    assert names in printed.err and printed.out.startswith("2 clips")
    assert ", ".join(json.loads((tmp_path / "a.json").read_text())["missing"]) == names


def test_files_that_do_not_fit_are_refused(mir1k, theirs, tmp_path, capsys):
    assert command(mir1k, tmp_path) == 1 and "holds nothing to score" in capsys.readouterr().err
    assert command(mir1k, theirs, "--model", "karaoke") == 1
    assert "takes no --model" in capsys.readouterr().err
    write_text(theirs / "leon_1_01/f0.csv", pitch_rows(220, 3))
    assert command(mir1k, theirs) == 1 and "f0.csv: labels end at 2.99" in capsys.readouterr().err
    write_audio(theirs / "amy_1_01/Vocals.flac", tone(220, 0.5))
    assert command(mir1k, theirs) == 1 and "Vocals.flac: lasts 0.50" in capsys.readouterr().err


def test_our_own_files_score_as_the_model_does(mir1k, tmp_path):
    (track,) = read_mir1k(mir1k).test
    song = write_audio(
        tmp_path / f"{track.name}.wav", load_track(track, 16000).mixture, subtype="FLOAT"
    )
    list(separate_files([song], tmp_path / "out"))
    files = evaluate("mir1k", mir1k, estimates=tmp_path / "out", full_stems=True)
    model = evaluate("mir1k", mir1k, full_stems=True)
    assert files["protocol"] == model["protocol"] and model["model"] == "shipped"
    assert files["summary"]["sdr"] == pytest.approx(model["summary"]["sdr"], abs=0.01)


def test_several_sources_have_scores_of_their_own(tmp_path):
    stems = {"vocals": (tone(440, 1), 0.9), "bass": (tone(55, 1), 0.99), "drums": (tone(900, 1), 0)}
    for name, (audio, share) in stems.items():
        write_audio(tmp_path / f"data/song/{name}.wav", audio, subtype="FLOAT")
        write_audio(tmp_path / f"theirs/song/{name}.wav", share * audio, subtype="FLOAT")
    where = {"estimates": tmp_path / "theirs", "split": "all"}
    both = evaluate("custom", tmp_path / "data", targets="vocals,bass", **where)
    figures = [both["summary"][name] for name in ("sdr/vocals", "sdr/bass", "sdr")]
    assert figures == pytest.approx([20, 40, 30], abs=0.01)
    assert {clip["song"] for clip in both["clips"]} == {"song"}
    bass = evaluate("custom", tmp_path / "data", targets="bass", **where)
    assert bass["summary"]["sdr"] == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("name", ["notes.mid", "notes.csv"])
def test_notes_are_those_of_the_targets_part(tmp_path, monkeypatch, name):
    truth = [Note(0, 0.4, 60), Note(0.5, 0.9, 62)]
    source = AudioSource(write_audio(tmp_path / "a.wav", tone(220, 1)))
    track = Track("test/a", (source,), parts=(Part("voice", lambda: truth),))
    monkeypatch.setattr(scoring, "open_dataset", lambda *_: Splits(test=[track]))
    table = "onset,offset,midi,instrument\n0,0.4,60,vocals\n0.5,0.9,62,bass\n"
    path = write_text(tmp_path / "theirs/a" / name, table)
    if name == "notes.mid":
        write_midi(path, {("vocals", 53): [(0, 0.4, 60)], ("bass", 33): [(0.5, 0.9, 62)]})
    summary = evaluate("own", estimates=tmp_path / "theirs")["summary"]
    assert [summary[key] for key in ("note_f1", "offset_f1")] == pytest.approx([200 / 3] * 2)


def test_files_are_summed_up_as_a_models_clips_are(shipped):
    clips = [
        {"name": "", "seconds": seconds, "sdr": value, "nsdr": value, "bss_sdr": value}
        for seconds, value in ((1, 1), (1, 2), (2, 4), (4, 9))
    ]
    expected = {"sdr": 4, "gnsdr": 47 / 8, "bss_sdr": 3}
    assert summed_up(clips) == expected == MelodyTask(shipped).summarise(clips)


def test_the_metrics_take_whole_numbers_and_channels_and_refuse_what_would_mislead():
    loud = np.full((4, 2), 30000, np.int16)
    assert sdr(loud, -loud) == pytest.approx(-6.02, abs=0.01) and si_sdr(loud, loud // 2) == 120
    with pytest.raises(MajlError, match="one shape"):
        sdr(np.ones(4), np.ones((4, 1)))
    with pytest.raises(MajlError, match="silent reference"):
        si_sdr(np.zeros(4), np.ones(4))


def test_only_scores_are_replaced(mir1k, theirs, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name, text in (("a.json", '{"clips": []}'), ("a.csv", "name,singer,song\n"), ("a", "")):
        own = write_text(tmp_path / name, text)
        assert command(mir1k, theirs, "-o", f"~/{name}") == 1 and own.read_text() == text
        assert capsys.readouterr().out == ""
    assert command(mir1k, theirs, "-o", own, "--overwrite") == 0
    assert command(mir1k, theirs, "-o", own, "--full-stems") == 0
    assert "all channels" in own.read_text() and not list(tmp_path.glob("a.old*"))
    assert command(mir1k, theirs, "-o", theirs, "--overwrite") == 1


def test_edited_scores_and_an_earlier_releases_are_set_aside(mir1k, theirs, tmp_path):
    table = tmp_path / "a.csv"
    assert command(mir1k, theirs, "-o", table) == 0
    written = table.read_text()
    edited = write_text(table, written.replace('"amy"', '"Amy W."')).read_text()
    assert command(mir1k, theirs, "-o", table) == 0
    assert (table.read_text(), (tmp_path / "a.old1.csv").read_text()) == (written, edited)
    released = write_text(tmp_path / "b.json", '{"summary": {}, "clips": [], "note": ""}')
    assert command(mir1k, theirs, "-o", released) == 0 and (tmp_path / "b.old1.json").exists()


@pytest.fixture
def duet(tmp_path):
    """A dataset of one song of 3 s with pitch labels, and its voice."""
    rng = np.random.default_rng(0)
    voice = play([(n / 4, n / 4 + 0.2, 57 + n * 5 % 12) for n in range(12)], 3)
    write_audio(tmp_path / "data/song/vocals.wav", voice)
    write_audio(tmp_path / "data/song/accompaniment.wav", rng.normal(0, 0.1, len(voice)))
    write_text(tmp_path / "data/song/f0.csv", pitch_rows(220, 3))
    return voice


def summary_of(tmp_path):
    return evaluate("custom", tmp_path / "data", estimates=tmp_path / "out", split="all")["summary"]


def test_a_silent_estimate_counts_as_a_failure(duet, tmp_path):
    write_audio(tmp_path / "out/song/vocals.wav", 0 * duet)
    scores = summary_of(tmp_path)
    figures = [scores[name] for name in ("sdr", "bss_sdr", "bss_isr", "bss_sir", "bss_sar")]
    assert figures == pytest.approx([0, 0, 0, -120, -120])
    write_audio(tmp_path / "out/song/vocals.wav", 0.9 * duet * (np.arange(len(duet)) < 16000))
    assert summary_of(tmp_path)["bss_sdr"] == pytest.approx(0)


@pytest.mark.parametrize(("samples", "words"), [(400, "25.0 ms late"), (-80, "5.0 ms early")])
def test_a_stem_that_is_out_of_time_is_named_and_moved(duet, tmp_path, caplog, samples, words):
    moved = np.pad(0.9 * duet, (max(samples, 0), 0))[max(-samples, 0) :]
    write_audio(tmp_path / "out/song/vocals.flac", moved)
    assert summary_of(tmp_path)["sdr"] == pytest.approx(20, abs=1 if samples < 0 else 0.01)
    assert f"vocals.flac: is {words}" in caplog.text


@pytest.mark.parametrize("stem", ["bass", "Violin 2"])
def test_another_sources_curve_is_refused(duet, tmp_path, stem):
    write_text(tmp_path / "out/song/f0.csv", pitch_rows(220, 3))
    path = write_audio(tmp_path / f"out/song/{stem}.wav", duet)
    with pytest.raises(MajlError, match=f"f0.csv: belongs to the {stem.lower()} stem"):
        summary_of(tmp_path)
    path.rename(path.with_stem("lead_vocals"))
    assert summary_of(tmp_path)["rpa"] == 100


def test_our_own_folder_is_refused_if_its_record_tells_of_another_source(duet, tmp_path):
    song = write_audio(tmp_path / "song.wav", duet)
    (done,) = separate_files(song, tmp_path / "out", options=Options(stems=("bass",)))
    (done.folder / "bass.wav").unlink()
    with pytest.raises(MajlError, match="belongs to the bass stem"):
        summary_of(tmp_path)


def test_names_stay_text_in_the_terminal_and_in_a_table(tmp_path, capsys):
    for name in ("=1+1", "a\x1b[2J\nb"):
        write_audio(tmp_path / "data" / name / "vocals.wav", tone(220, 1))
        write_audio(tmp_path / "data" / name / "accompaniment.wav", tone(300, 1))
    write_audio(tmp_path / "theirs/=1+1/vocals.wav", 0.9 * tone(220, 1))
    words = ["custom", tmp_path / "data", "--split", "all", "--estimates", tmp_path / "theirs"]
    assert (
        main(["evaluate", *map(str, words), "--skip-missing", "-o", str(tmp_path / "a.csv")]) == 0
    )
    assert "a\\x1b[2J\\nb (no folder)" in capsys.readouterr().err
    header, row = (line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines())
    assert row[0] == '"\'=1+1"' and float(row[header.index("sdr")]) == pytest.approx(20, abs=0.01)
