import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import PitchCurve
from majl_plugins.core.pitch_curve import midi_to_hz
from majl_plugins.outputs.ruled_notes import decode_notes


def decode(pitches, loudness=None):
    pitches = np.array(pitches, float)
    curve = PitchCurve(np.arange(len(pitches)) * 0.02, midi_to_hz(pitches))
    return decode_notes(curve, np.zeros(len(pitches)) if loudness is None else loudness)


def keys(notes):
    return [round(note.pitch) for note in notes]


@given(st.floats(4.5, 7.5), st.floats(0, 1), st.floats(0, 6.3))
def test_vibrato_up_to_a_semitone_is_one_note(speed, depth, phase):
    assert keys(decode(60 + depth * np.sin(2 * np.pi * speed * np.arange(100) * 0.02 + phase))) == [
        60
    ]


def test_a_slide_makes_no_notes_of_its_own():
    notes = decode([0] * 10 + [57, 58, 59] + [60] * 25 + list(np.linspace(60, 67, 8)) + [67] * 25)
    assert keys(notes) == [60, 67]
    assert notes[0].onset == pytest.approx(0.2, abs=0.03)


def test_a_chromatic_scale_keeps_every_note():
    assert keys(decode(np.repeat(np.arange(60, 66), 10))) == list(range(60, 66))


def test_a_dip_in_loudness_repeats_a_note():
    notes = decode([60] * 60, -15 * np.exp(-((np.arange(60) - 30.0) ** 2) / 4))
    assert keys(notes) == [60, 60]
    assert notes[1].onset == pytest.approx(0.6, abs=0.04)


@given(st.lists(st.just(0.0) | st.floats(40, 90), max_size=80))
def test_notes_never_overlap(pitches):
    edges = [time for note in decode(pitches) for time in (note.onset, note.offset)]
    assert (np.diff([0, *edges]) > -1e-9).all()
