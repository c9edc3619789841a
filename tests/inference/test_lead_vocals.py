"""The shipped weights' lead and backing vocals."""

import subprocess
import sys

import numpy as np
import soundfile
from helpers import tone, write_audio

from majl_plugins import Options, separate
from majl_plugins.labels.midi import read_midi_notes

RATE, BOTH = 16000, Options(stems="lead_vocals,backing_vocals")


def sung(*hz, vibrato=0.3):
    return np.concatenate([np.pad(tone(one, 0.7, vibrato=vibrato), 2400) for one in hz])


LEAD = np.stack([sung(220, 247, 330)] * 2, 1)
HARMONIES = 0.5 * np.stack([sung(277, 311, 415, vibrato=0.4), sung(330, 370, 494, vibrato=0.2)], 1)


def test_both_stems_and_the_leads_notes_need_no_pytorch(tmp_path):
    song = write_audio(tmp_path / "song.wav", LEAD + HARMONIES, subtype="FLOAT")
    program = (
        "import sys; sys.modules['torch'] = None; from majl_plugins.cli.main import main; "
        "sys.exit(main())"
    )
    command = ["separate", song, "-o", tmp_path, "--stems", ",".join(BOTH.stems), "--report"]
    subprocess.run([sys.executable, "-c", program, *command], check=True)
    folder = tmp_path / "song"
    lead, backing = (soundfile.read(folder / f"{name}.wav")[0] for name in BOTH.stems)
    assert np.allclose(lead + backing, separate(LEAD + HARMONIES, RATE).vocals, atol=1e-5)
    assert [note.pitch for note in read_midi_notes(folder / "notes.mid")] == [57, 59, 64]
    (page,) = folder.glob("*.html")
    assert all(name in page.read_text("utf-8") for name in BOTH.stems)


def test_a_real_song_is_divided_better_than_by_any_fixed_share(real_data):
    files = (real_data / "Multitracks/valid/minute").glob("*.opus")
    truth = {
        file.stem: soundfile.read(file, dtype="float32", always_2d=True)[0] * np.ones(2, "float32")
        for file in files
    }
    found = separate(sum(truth.values()), 48000, options=BOTH).stems
    vocals = found["lead_vocals"] + found["backing_vocals"]
    for name in BOTH.stems:
        best_share = np.vdot(vocals, truth[name]) / np.vdot(vocals, vocals)
        assert (found[name] - truth[name]).std() < 0.95 * (best_share * vocals - truth[name]).std()


def test_one_real_singer_leaves_the_backing_nearly_silent(real_data):
    for clip in sorted(real_data.glob("MIR-1K/Wavfile/bug_*"))[::12]:
        found = separate(soundfile.read(clip, dtype="float32")[0].sum(1), RATE, options=BOTH).stems
        assert found["backing_vocals"].std() < 0.1 * found["lead_vocals"].std()
