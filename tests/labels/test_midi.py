import io

import mido
import numpy as np
import pytest
from pretty_midi import PrettyMIDI

from majl_plugins import Key, Note, PitchCurve, TempoMap
from majl_plugins.labels.midi import midi_bytes


def events(content, kinds):
    messages = list(mido.MidiFile(file=io.BytesIO(content)))
    times = np.cumsum([message.time for message in messages])
    return [
        (time, message)
        for time, message in zip(times, messages, strict=True)
        if message.type in kinds
    ]


def test_notes_keep_their_times_after_ten_minutes():
    found = events(
        midi_bytes({"": [Note(0.5, 1.0, 60.4), Note(590.01, 590.5, 61.6)]}), ("note_on", "note_off")
    )
    assert [time for time, _ in found] == pytest.approx([0.5, 1, 590.01, 590.5], abs=0.001)
    assert [message.note for _, message in found] == [60, 60, 62, 62]


def test_the_wheel_follows_the_curve_and_is_set_before_the_note():
    curve = PitchCurve(np.array([0.1, 0.2, 0.3]), 440 * 2 ** (np.array([0.5, 0, -1]) / 12))
    found = [
        message
        for _, message in events(
            midi_bytes({"": [Note(0.09, 0.31, 69)]}, bends={"": curve}), ("pitchwheel", "note_on")
        )
    ]
    assert found[1].type == "note_on"
    assert [m.pitch for m in found if m.type == "pitchwheel"] == pytest.approx(
        [2048, 0, -4096], abs=1
    )


def test_notes_keep_their_times_under_a_tempo_map_whose_bars_another_reader_finds():
    beats = np.array([0, 0.3, 0.9, 1.5, 2.1, 2.9, 3.7, 4.5, 5.3])
    tempo, notes = TempoMap(beats, (0, 1, 4, 7)), [Note(0.1, 1.0, 60), Note(2.5, 600.01, 62)]
    for content in (midi_bytes({"": notes}, tempo), midi_bytes({"a": notes, "b": []}, tempo)):
        midi = PrettyMIDI(io.BytesIO(content))
        assert midi.get_tempo_changes()[1] == pytest.approx([100, 75], abs=0.001)
        assert midi.get_downbeats()[:5] == pytest.approx([0, 0.3, 2.1, 4.5, 6.9])
        times = [time for note in midi.instruments[0].notes for time in (note.start, note.end)]
        assert times == pytest.approx([0.1, 1, 2.5, 600.01], abs=0.001)


@pytest.mark.parametrize(
    ("tuning", "values"),
    [(440.5, []), (432, [0, 1, 43, 86]), (415.3, [0, 1, 63, 126, 0, 2, 63, 0])],
)
def test_the_file_states_a_tuning_that_can_be_heard(tuning, values):
    """432 Hz is 31.77 cents flat: 8192 * (1 - 0.3177) = 43 * 128 + 86."""
    found = events(midi_bytes({"": [Note(0, 1, 60)]}, tuning=tuning), ("control_change",))
    assert [message.value for _, message in found] == values


@pytest.mark.parametrize("lead_in", [0.01, 0.2, 0.37, 0.6, 0.79])
@pytest.mark.parametrize(("quarters", "signature"), [(1, (2, 4)), (1.5, (6, 8)), (2, (2, 2))])
def test_the_file_opens_at_the_song_s_tempo_whatever_its_lead_in(lead_in, quarters, signature):
    tempo = TempoMap(np.append(0, lead_in + 0.6 * np.arange(9)), (0, 2, 4), quarters)
    content = midi_bytes({"": [Note(0.005, 0.1, 60), Note(3, 90, 62)]}, tempo)
    midi = PrettyMIDI(io.BytesIO(content))
    assert midi.get_tempo_changes()[1][[0, -1]] == pytest.approx(100 * quarters)
    last = midi.time_signature_changes[-1]
    assert (last.numerator, last.denominator) == signature
    assert max(change.denominator for change in midi.time_signature_changes) <= 16
    assert midi.get_downbeats()[1:3] == pytest.approx(lead_in + np.array([0.6, 1.8]), abs=0.001)
    times = [time for note in midi.instruments[0].notes for time in (note.start, note.end)]
    assert times == pytest.approx([0.005, 0.1, 3, 90], abs=0.001)


def test_tracks_have_their_names_programs_and_the_key():
    """General MIDI counts from 1: Voice Oohs 54, Electric Bass 34, Violin 41, Clarinet 72."""
    programs = {"lead_vocals": 54, "bass": 34, "Violin II": 41, "bass clarinet": 72, "二胡": 1}
    content = midi_bytes({name: [Note(0, 1, 60)] for name in programs}, key=Key.named("F#m"))
    conductor, *tracks = mido.MidiFile(file=io.BytesIO(content), charset="utf-8").tracks
    assert [m.key for m in conductor if m.type == "key_signature"] == ["F#m"]
    found = {t.name: m.program + 1 for t in tracks for m in t if m.type == "program_change"}
    assert found == programs


def test_syllables_come_before_their_notes_and_keys_change_in_time():
    content = midi_bytes(
        {"vocals": [Note(0.5, 1, 60), Note(1, 2, 62)]},
        key=Key.named("C"),
        key_changes=[(1.5, Key.named("Bm"))],
        lyrics={"vocals": [(0.5, "cœur "), (1.0, "歌")]},
    )
    found = events(content, ("lyrics", "note_on"))
    assert [message.type for _, message in found] == ["lyrics", "note_on"] * 2
    assert [time for time, _ in found] == pytest.approx([0.5, 0.5, 1, 1])
    assert "cœur ".encode() in content and "歌".encode() in content
    keys = [(round(time, 3), message.key) for time, message in events(content, ("key_signature",))]
    assert keys == [(0, "C"), (1.5, "Bm")]
