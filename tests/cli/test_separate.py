import os
import re
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
from helpers import identity_model, python, tone, write_audio, write_text

from majl_plugins import Options, separate_files
from majl_plugins.cli.main import main

OUTPUTS = [".majl.json", "accompaniment.wav", "f0.csv", "notes.csv", "notes.mid", "vocals.wav"]


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def majl(*words):
    return main(["separate", *map(str, words)])


@pytest.fixture
def song(tmp_path):
    return write_audio(tmp_path / "song.wav", tone(220, 1, vibrato=0.3))


def test_odd_names_and_namesakes_keep_distinct_outputs_on_an_ascii_console(tmp_path):
    names = ["歌 песня.wav", "v1.2.wav", "song .wav", "a/x.wav", "b/x.wav", "b/X.flac", "...wav"]
    songs = [
        write_audio(tmp_path / "in" / name, tone(220, 0.1 * n), subtype="PCM_16")
        for n, name in enumerate(names[:-1], 1)
    ]
    (tmp_path / "in" / names[-1]).write_bytes(songs[0].read_bytes())
    code = "import sys; from majl_plugins.cli.main import main; code = main(); "
    code += "sys.exit(code or bool({'speechbrain', 'asteroid', 'matplotlib'} & set(sys.modules)))"
    words = ["separate", *songs, tmp_path / "in" / names[-1], "-o", tmp_path / "out"]
    done = python("-c", code, *words, env=os.environ | {"PYTHONIOENCODING": "ascii", "LC_ALL": "C"})
    assert done.returncode == 0, done.stderr
    folders = ["歌 песня", "v1.2", "song_", "x (a)", "x (wav)", "X (flac)"]
    assert listing(tmp_path / "out") == sorted([*folders, "...wav_"])
    for number, folder in enumerate(folders, 1):
        assert soundfile.info(tmp_path / "out" / folder / "vocals.wav").frames == 1600 * number


def test_existing_outputs_are_kept_unless_overwritten(song, tmp_path, capsys):
    assert majl(song, "-o", tmp_path / "out") == 0
    inode = (curve := tmp_path / "out/song/f0.csv").stat().st_ino
    assert majl(song, "-o", tmp_path / "out") == 0
    assert "were kept; --overwrite" in capsys.readouterr().out and curve.stat().st_ino == inode
    assert majl(song, "-o", tmp_path / "out", "--overwrite") == 0
    assert curve.stat().st_ino != inode and listing(curve.parent) == OUTPUTS


def test_numpy_is_not_loaded_before_the_command_has_limited_its_threads():
    """Its idle threads would spin beside the network, and slow a song down by a quarter."""
    code = "import sys, majl_plugins.cli.main; sys.exit('numpy' in sys.modules)"
    assert python("-c", code).returncode == 0


@pytest.mark.parametrize("command", ["separate", "transcribe"])
def test_each_flag_has_its_help(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--fmin NUMBER The lowest pitch" in text and "--grid N Its note value" in text
    assert ("--viterbi Follow the smoothest" in text) == (command == "separate")


def test_one_song_is_no_corpus(song, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "majl_plugins.inference.corpus", None)
    assert majl(song, "-o", tmp_path / "out") == 0 and listing(tmp_path / "out/song") == OUTPUTS


def test_an_input_is_never_replaced_by_its_own_output(tmp_path, capsys):
    song = write_audio(tmp_path / "vocals" / "vocals.wav", tone(220, 0.2))
    assert majl(song, "-o", tmp_path, "--overwrite") == 1
    assert "would replace it" in capsys.readouterr().err


def test_a_folder_is_searched_but_not_for_earlier_outputs(song, tmp_path):
    write_audio(tmp_path / "album" / "two.flac", tone(220, 0.2))
    for _ in range(2):
        assert majl(tmp_path, song, "-o", tmp_path / "out") == 0
    assert listing(tmp_path / "out") == ["song", "two"]


def test_bad_files_are_named_and_the_others_finish(song, tmp_path, capsys):
    bad = {
        write_text(tmp_path / "empty.wav", ""): "empty",
        write_text(tmp_path / "text.mp3", "words " * 99): "not an audio file",
        write_audio(tmp_path / "none.wav", np.zeros(0)): "no samples",
        write_audio(
            tmp_path / "nan.wav", np.append(tone(220, 14), np.nan), subtype="FLOAT"
        ): "NaN .* at 14.00 s",
        write_audio(tmp_path / "slow.wav", np.zeros(99), 10): "past the limits",
        tmp_path / "absent.wav": "no such file",
    }
    assert majl(*bad, song, "-o", tmp_path / "out") == 1
    errors = capsys.readouterr().err
    assert all(re.search(f"{path.name}: .*{cause}", errors) for path, cause in bad.items())
    assert listing(tmp_path / "out") == ["song"]


def test_an_unwritable_folder(song, capsys):
    assert majl(song, "-o", song / "out") == 1
    assert "cannot be written" in capsys.readouterr().err


@pytest.mark.parametrize("audio_format", ["wav", "flac", "mp3"])
def test_a_full_disk_leaves_nothing(tmp_path, audio_format):
    song = write_audio(tmp_path / "song.wav", np.random.default_rng(0).normal(0, 0.1, 160000))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20000, limits[1]))
    try:
        (outcome,) = separate_files(
            song, tmp_path / "out", identity_model(), Options(format=audio_format)
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot be written: File too large" in str(outcome.error)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_leaves_nothing(tmp_path, interrupt):
    song, out = write_audio(tmp_path / "song.flac", np.tile(tone(220, 1), 900)), tmp_path / "out"
    process = subprocess.Popen(
        [sys.executable, "-m", "majl_plugins", "separate", song, "-o", out],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(interrupt, signal.SIG_DFL),
    )
    while process.poll() is None and not any(out.glob("*/accompaniment.wav")):
        time.sleep(0.02)
    process.send_signal(interrupt)
    errors = process.communicate()[1]
    assert process.returncode == 130 and "Interrupted" in errors and "Traceback" not in errors
    assert not out.exists()


def test_closing_the_terminal_of_several_processes_leaves_nothing(tmp_path):
    song, out = write_audio(tmp_path / "song.flac", np.tile(tone(220, 1), 900)), tmp_path / "out"
    process = subprocess.Popen(
        [sys.executable, "-m", "majl_plugins", "separate", song, "-o", out, "--jobs", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    while process.poll() is None and not any(out.glob("*/accompaniment.wav")):
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGHUP)
    errors = process.communicate()[1]
    assert errors == "Interrupted. No half-written file was kept.\n" and not out.exists()


def test_flac_stems_of_full_scale_audio_add_up(tmp_path):
    loud = np.sign(tone(110, 1, 44100)) * 0.999
    song = write_audio(tmp_path / "song.wav", np.stack([loud, loud], 1), 44100, "PCM_24")
    assert majl(song, "-o", tmp_path, "--format", "FLAC") == 0
    total = sum(
        soundfile.read(tmp_path / "song" / f"{stem}.flac")[0]
        for stem in ("vocals", "accompaniment")
    )
    assert np.abs(total - soundfile.read(song)[0]).max() < 5e-7


def test_mp3_keeps_the_length_or_is_refused(song, tmp_path, capsys):
    wide = write_audio(tmp_path / "wide.wav", np.zeros((960, 2)), 96000)
    assert majl(song, wide, "-o", tmp_path, "--format", "mp3") == 1
    assert "wide.wav: MP3 cannot hold 2 channel(s) at 96000 Hz" in capsys.readouterr().err
    assert len(soundfile.read(tmp_path / "song" / "vocals.mp3")[0]) == 16000


@pytest.mark.parametrize("samples", [1, 16000])
def test_the_report_is_self_contained_and_a_name_stays_text(tmp_path, samples):
    name = "<img src=x onerror=alert(1)> $\\bad{$ 歌"
    song = write_audio(tmp_path / f"{name}.wav", tone(220, 1, vibrato=0.3)[:samples])
    assert majl(song, "-o", tmp_path, "--plot", "--report", "--viterbi", "--pitch-bends") == 0
    folder = tmp_path / "_img src=x onerror=alert(1)_ $_bad{$ 歌"
    assert listing(folder) == sorted([*OUTPUTS, "plot.png", "report.html"])
    page = (folder / "report.html").read_text("utf-8")
    assert "<img src=x" not in page and "&lt;img src=x" in page
    assert page.count('<script type="audio/mpeg">') == 2 and "http:" not in page


def test_a_report_of_a_long_song_is_refused_at_once(tmp_path, capsys):
    song = write_audio(tmp_path / "long.flac", np.zeros(8000 * 60 * 21, np.int16), 8000)
    assert majl(song, "-o", tmp_path, "--report") == 1
    assert "at most 20 minutes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--device abacus", "device 'abacus' cannot be used"),
        ("--fmin 400 --fmax 300", "pitch range"),
        ("--voicing-threshold 2", "from 0 to 1"),
        ("--tuning 44", "--tuning must be from 380 to 500 Hz, not 44"),
        ("--bpm nan", "--bpm must be from 20 to 400"),
        ("--step-ms 0.01", "--step-ms must be from 1 to 1000"),
        ("--grid 8", "add --quantize"),
        ("--quantize --grid 5", "one of 4, 8, 12"),
        ("--bitrate 192", "add --format mp3"),
        ("--format mp3 --bitrate 200k", "no bit rate of 200 kb/s"),
        ("--format mp3 --bitrate 320", "MP3 at 16000 Hz has no bit rate of 320"),
        ("--model absent.safetensors", "no such model file"),
    ],
)
def test_bad_options(song, tmp_path, capsys, words, cause):
    assert majl(song, "-o", tmp_path / "out", *words.split()) == 1
    assert cause in capsys.readouterr().err
