import io

import mido
import numpy as np
import pytest

from majl_plugins import Note, PitchCurve
from majl_plugins.io.midi import midi_bytes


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
        midi_bytes([Note(0.5, 1.0, 60.4), Note(590.01, 590.5, 61.6)]), ("note_on", "note_off")
    )
    assert [time for time, _ in found] == pytest.approx([0.5, 1, 590.01, 590.5], abs=0.001)
    assert [message.note for _, message in found] == [60, 60, 62, 62]


def test_the_wheel_follows_the_curve_and_is_set_before_the_note():
    curve = PitchCurve(np.array([0.1, 0.2, 0.3]), 440 * 2 ** (np.array([0.5, 0, -1]) / 12))
    found = [
        message
        for _, message in events(
            midi_bytes([Note(0.09, 0.31, 69)], curve), ("pitchwheel", "note_on")
        )
    ]
    assert found[1].type == "note_on"
    assert [m.pitch for m in found if m.type == "pitchwheel"] == pytest.approx(
        [2048, 0, -4096], abs=1
    )
