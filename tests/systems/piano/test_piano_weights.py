"""`majl transcribe --model piano`, and the pointer to it."""

import numpy as np
import pytest
from helpers import struck, tone, write_audio

from majl_plugins import load_model, separate
from majl_plugins.cli.main import main
from majl_plugins.inference.exported import model_path
from majl_plugins.labels.midi import read_midi_notes

CHORDS = [(0.5, 48), (0.5, 64), (0.5, 67), (1.31, 53), (1.31, 69), (2.02, 72), (2.27, 72)]


@pytest.fixture(scope="module")
def piano():
    return load_model("piano")


def assert_heard(notes, played):
    found = sorted((note.pitch, note.onset) for note in notes)
    expected = sorted((key, onset) for onset, key in played)
    assert np.array(found) == pytest.approx(np.array(expected), abs=0.025)


def test_the_weights_are_small():
    assert model_path("piano").stat().st_size <= 3_000_000


@pytest.mark.parametrize("gain", [1, 0.01])
def test_chords_in_a_stereo_mp3_at_any_level(tmp_path, gain):
    audio = np.outer(struck(CHORDS, 3, 44100), [gain, gain / 2])
    song = write_audio(tmp_path / "piece.mp3", audio, 44100)
    assert main(["transcribe", str(song), "--model", "piano", "-o", str(tmp_path)]) == 0
    assert_heard(read_midi_notes(tmp_path / "piece/notes.mid"), CHORDS)


def test_notes_at_the_start_and_between_chunks(piano):
    played = [(0, 60), (10.98, 62), (11.5, 64), (12, 65)]
    assert_heard(separate(struck(played, 13), 16000, piano).notes, played)


def test_a_harder_note_has_more_velocity(piano):
    audio = struck([(0.3, 60)], 2) + 0.15 * struck([(1.2, 60)], 2)
    loud, soft = separate(audio, 16000, piano).notes
    assert loud.velocity > soft.velocity + 10


@pytest.mark.parametrize(
    ("hiss", "hum", "offset"), [(0, 0, 0), (1e-4, 0, 0), (1e-3, 0.01, 0), (1e-5, 0, 0.01)]
)
def test_silence_hiss_and_hum_give_no_notes(piano, hiss, hum, offset):
    audio = np.random.default_rng(0).normal(offset, hiss, 48000) + hum * tone(60, 3)
    assert separate(audio.astype(np.float32), 16000, piano).notes == []


@pytest.mark.parametrize(
    ("words", "gain", "points"),
    [
        (["transcribe"], 0, True),
        (["transcribe"], 1, False),
        (["transcribe", "--model", "piano"], 0, False),
        (["separate"], 0, False),
    ],
)
def test_hearing_no_voice_points_to_the_piano_model(tmp_path, capsys, words, gain, points):
    song = write_audio(tmp_path / "piece.wav", gain * tone(220, 1, vibrato=0.3))
    assert main([*words, str(song), "-o", str(tmp_path)]) == 0
    assert ("--model piano" in capsys.readouterr().err) == points
