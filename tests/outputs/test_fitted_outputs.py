"""The options that fit notes to a song, as they show in its files."""

import mido
import numpy as np
import pytest
from helpers import ChordModel, tone, write_audio
from media import band
from pretty_midi import PrettyMIDI

from majl_plugins import Options, load_model, separate, separate_files
from majl_plugins.cli.main import main
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.labels.note_table import read_note_table

BEATS = 0.9 + np.arange(13) * 0.6
KEYS = [69, 72, 71, 74]


@pytest.fixture(scope="module")
def karaoke():
    return load_model("karaoke")


def song(tuning=440):
    """A singer who is 28 cents flat and 45 ms late, over a band."""
    audio = 0.2 * band(BEATS, tuning)
    for beat, key in zip(BEATS[2:10:2], KEYS, strict=True):
        sung = tone(tuning * 2 ** ((key - 69.28) / 12), 0.8, vibrato=0.3)
        audio[round(16000 * (beat + 0.045)) :][: len(sung)] += sung
    return audio


def keys(notes):
    return [round(note.pitch) for note in notes]


def test_a_song_at_432_hz_keeps_its_keys_unless_told_otherwise(karaoke):
    low = separate(song(432), 16000, karaoke)
    assert low.tuning == pytest.approx(432, abs=1) and keys(low.notes) == KEYS
    told = separate(song(432), 16000, karaoke, Options(tuning=440))
    assert keys(told.notes) == [key - 1 for key in KEYS]
    assert (told.pitch.frequencies == low.pitch.frequencies).all()


@pytest.mark.parametrize(("flags", "delay"), [([], 0.045), (["--quantize", "--grid", "8"], 0)])
def test_the_midi_file_has_the_song_s_bars_and_the_table_its_notes(tmp_path, flags, delay):
    path = write_audio(tmp_path / "song.wav", song())
    assert main(["transcribe", str(path), "-o", str(tmp_path), "--model", "karaoke", *flags]) == 0
    midi = PrettyMIDI(str(tmp_path / "song/notes.mid"))
    assert midi.get_downbeats()[1:3] == pytest.approx(BEATS[[0, 4]], abs=0.015)
    notes = np.array(read_midi_notes(tmp_path / "song/notes.mid"))[:, :3]
    assert notes[:, 0] == pytest.approx(BEATS[2:10:2] + delay, abs=0.025)
    table = np.array(read_note_table(tmp_path / "song/notes.csv"))[:, :3]
    assert table == pytest.approx(notes, abs=0.002)


def test_without_a_beat_the_tempo_is_120_and_quantizing_asks_for_one(karaoke, tmp_path, caplog):
    path = write_audio(tmp_path / "short.wav", np.pad(tone(220, 0.6, vibrato=0.3), 3000))
    for bpm in (None, 90):
        caplog.clear()
        options = Options(quantize=True, bpm=bpm, overwrite=True)
        file = mido.MidiFile(
            separate_files(path, tmp_path, karaoke, options)[0].folder / "notes.mid"
        )
        assert [round(6e7 / m.tempo) for m in file if m.type == "set_tempo"] == [bpm or 120]
        assert ("short.wav: no clear beat" in caplog.text) == (bpm is None)
    assert [m.time for m in file.tracks[0] if m.type == "note_on"] == [120]


def test_silence_gives_a_table_of_no_notes(karaoke, tmp_path):
    (outcome,) = separate_files(write_audio(tmp_path / "a.wav", np.zeros(800)), tmp_path, karaoke)
    assert read_note_table(outcome.folder / "notes.csv") == []


def test_a_step_of_10_ms_changes_only_the_curve_s_times(karaoke, tmp_path):
    audio = np.pad(tone(220, 0.615, vibrato=0.3), 3200)
    plain, fine = (separate(audio, 16000, karaoke, Options(step_ms=step)) for step in (None, 10))
    assert fine.pitch.times == pytest.approx(np.arange(102) / 100) and fine.notes == plain.notes
    assert fine.pitch.frequencies[::2] == pytest.approx(plain.pitch.frequencies)
    assert (np.abs(fine.pitch.frequencies[fine.pitch.frequencies > 0] - 220) < 20).all()
    path, options = write_audio(tmp_path / "a.wav", audio), Options(step_ms=10, polyphonic=True)
    folder = separate_files(path, tmp_path, karaoke, options)[0].folder
    for name in ("f0.csv", "multi_f0.csv"):
        times = np.loadtxt(folder / name, delimiter=",", skiprows=1)[:, 0]
        assert times == pytest.approx(fine.pitch.times)


def test_a_note_model_s_chords_are_quantized_and_move_only_by_whole_keys():
    model, audio = ChordModel(), band(BEATS, 432) + 1e-3
    found = separate(audio, 16000, model, Options(quantize=True, grid=4))
    assert found.tuning == pytest.approx(432, abs=1) and found.tempo.bpm == pytest.approx(100)
    assert [note.pitch for note in found.notes] == [60, 64, 67]
    assert [note.onset for note in found.notes] == pytest.approx([0.9] * 3, abs=0.01)
    baroque = separate(audio, 16000, model, Options(tuning=415))
    assert [note.pitch for note in baroque.notes] == [61, 65, 68]
