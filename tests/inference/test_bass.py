import subprocess
import sys

import mido
import numpy as np
import pytest
import soundfile
from helpers import ROOT, tone, write_audio

from majl_plugins import Options, separate

RATE, KEYS = 16000, (33, 38, 40, 36)


def plucked(key):
    return tone(440 * 2 ** ((key - 69) / 12), 0.6) * np.exp(-2 * np.arange(9600) / RATE)


BASS = np.concatenate([np.pad(plucked(key), (0, 1600)) for key in KEYS])
VOICE = tone(392, len(BASS) / RATE, vibrato=0.3)


def test_a_bass_line_under_a_voice_gives_its_stem_and_its_notes():
    found = separate(BASS + VOICE, RATE, options=Options(stems="bass"))
    assert list(found.stems) == ["bass", "accompaniment"]
    assert np.square(found.stems["bass"] - BASS).sum() < 0.1 * np.square(BASS).sum()
    assert [round(note.pitch) for note in found.notes] == list(KEYS)
    assert [note.onset for note in found.notes] == pytest.approx([0, 0.7, 1.4, 2.1], abs=0.06)


def test_a_song_without_a_bass_gets_a_nearly_silent_stem_and_no_notes():
    song = VOICE + np.random.default_rng(0).normal(0, 0.02, len(VOICE))
    found = separate(song, RATE, options=Options(stems="bass"))
    assert found.stems["bass"].std() < 0.03 * song.std() and found.notes == []


def test_two_sources_need_no_pytorch_and_leave_the_vocals_as_they_were(tmp_path):
    song = write_audio(tmp_path / "song.wav", (BASS + VOICE) / 2, subtype="FLOAT")
    program = (
        "import sys; sys.modules['torch'] = None; from majl_plugins.cli.main import main; "
        "sys.exit(main())"
    )
    command = ["separate", song, "-o", tmp_path / "out", "--stems", "vocals,bass"]
    subprocess.run([sys.executable, "-c", program, *command], check=True)
    folder, stems = tmp_path / "out/song", ("vocals.wav", "bass.wav", "accompaniment.wav")
    tables = {"vocals.f0.csv", "bass.f0.csv", "notes.mid", "notes.csv"}
    assert {path.name for path in folder.glob("[!.]*")} == {*stems, *tables}
    audio, parts = soundfile.read(song)[0], [soundfile.read(folder / name)[0] for name in stems]
    assert np.allclose(sum(parts), audio, atol=1e-6)
    assert np.allclose(parts[0], separate(audio, RATE).vocals, atol=1e-6)
    names = {track.name.lower() for track in mido.MidiFile(folder / "notes.mid").tracks}
    assert {"vocals", "bass"} <= names


def test_the_bass_takes_at_most_three_megabytes():
    files = (ROOT / "majl_plugins/weights").glob("bass.*")
    assert 0 < sum(path.stat().st_size for path in files) <= 3_000_000
