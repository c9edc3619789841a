import subprocess
import sys

import numpy as np
import soundfile
from helpers import tone, write_audio

from majl_plugins import Options, sdr, separate, separate_stream

RATE, FOUR = 44100, ("vocals", "drums", "bass", "other")
TIMES = np.arange(RATE // 2) / RATE
KICK = np.sin(2 * np.pi * (50 * TIMES + 2 * (1 - np.exp(-40 * TIMES)))) * np.exp(-18 * TIMES)
SNARE = np.random.default_rng(0).normal(0, 0.3, len(TIMES)) * np.exp(-25 * TIMES)
DRUMS = 0.6 * np.tile(np.concatenate([KICK, SNARE]), 3)
BAND = (tone(392, 3, RATE, vibrato=0.3) + tone(110, 3, RATE)) / 2


def test_a_beat_is_taken_out_of_a_band_whole_and_in_a_stream():
    found = separate(DRUMS + BAND, RATE, options=Options(stems="drums"))
    assert list(found.stems) == ["drums", "accompaniment"] and found.notes == []
    assert sdr(DRUMS, found.stems["drums"]) > 10
    pieces = separate_stream(np.array_split(DRUMS + BAND, 20), RATE, stems=FOUR)
    assert sdr(DRUMS, np.concatenate([piece.stems["drums"] for piece in pieces])) > 10


def test_a_song_without_drums_gets_a_nearly_silent_stem():
    found = separate(BAND, RATE, options=Options(stems="drums"))
    assert 20 * np.log10(found.stems["drums"].std() / BAND.std()) < -25


def test_four_stems_add_up_to_the_song_and_need_no_pytorch(tmp_path):
    song = write_audio(tmp_path / "song.wav", (DRUMS + BAND) / 2, RATE, "FLOAT")
    program = (
        "import sys; sys.modules['torch'] = None; from majl_plugins.cli.main import main; "
        "sys.exit(main())"
    )
    command = ["separate", song, "-o", tmp_path, "--stems", ",".join(FOUR), "--report"]
    subprocess.run([sys.executable, "-c", program, *command], check=True)
    stems = {path.stem: soundfile.read(path)[0] for path in tmp_path.glob("song/*.wav")}
    assert sorted(stems) == sorted(FOUR)
    assert np.allclose(sum(stems.values()), soundfile.read(song)[0], atol=1e-6)
    assert {"vocals.f0.csv", "bass.f0.csv", "report.html"} <= {
        p.name for p in tmp_path.glob("song/*")
    }
