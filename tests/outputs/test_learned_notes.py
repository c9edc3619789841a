import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Note, Part
from majl_plugins.core.model_info import BANDS
from majl_plugins.evaluation.metrics import sung_note_f1
from majl_plugins.models.note_network import NoteNetwork
from majl_plugins.outputs import learned_notes
from majl_plugins.outputs.learned_notes import (
    Belief,
    Heard,
    Voice,
    choose_pitches,
    hear_notes,
    read_notes,
)

DISTANCES = np.arange(-12, 13) / 4


def read(pitch, onsets, distance=0.0):
    """Notes of a curve that sounds where it is above 0. `onsets` maps frames to probabilities."""
    pitch = np.array(pitch, float)
    onset, sounding = np.zeros(len(pitch)), (pitch > 0) * 1.0
    onset[list(onsets)] = list(onsets.values())
    heard = Heard(onset, sounding, np.tile(distance == DISTANCES, (len(pitch), 1)) * 1.0)
    return read_notes(heard, Voice(None, pitch, sounding, 0 * pitch), pitch > 0, 0.02)


def test_an_onset_repeats_a_key_and_a_silence_ends_it():
    first, second = read([0] * 10 + [60] * 40 + [0] * 10, {10: 0.9, 30: 0.9})
    assert first[:3] == pytest.approx((0.2, 0.6, 60), abs=0.01)
    assert second[:3] == pytest.approx((0.6, 0.99, 60), abs=0.01)


def test_an_onset_lies_between_two_frames_that_share_it():
    (note,) = read([0] * 10 + [60] * 20, {10: 0.8, 11: 0.8})
    assert note.onset == pytest.approx(0.21)


def test_a_note_gets_the_pitch_that_the_singer_aimed_at():
    (note,) = read([59.25] * 20, {0: 1}, distance=0.75)
    assert note.pitch == pytest.approx(60, abs=0.01)


def test_a_quick_run_on_one_vowel_keeps_its_notes_at_their_sung_pitch():
    keys = [60, 62, 64, 65, 67, 65, 64, 60]
    pitch = np.convolve(np.repeat([60, *keys, 60], 6), [1 / 4, 1 / 2, 1 / 4], "same")[6:-6]
    notes = read(pitch, {0: 1}, distance=1.0)
    assert [round(note.pitch) for note in notes] == keys
    assert [note.onset for note in notes] == pytest.approx(0.12 * np.arange(8), abs=0.021)


@pytest.mark.parametrize(
    "pitch",
    [60 + 0.5 * np.sin(np.arange(80) * 2 * np.pi / period) for period in (8, 10, 14)]
    + [np.linspace(55, 67, 60)],
)
def test_vibrato_and_a_glide_are_no_run(pitch):
    assert len(read(pitch, {0: 1})) == 1


@pytest.mark.parametrize(("level", "sure", "end"), [(-9, 0.6, 0.49), (-9, 1, 0.89), (0, 0.6, 0.89)])
def test_a_note_ends_before_its_echo_but_not_where_it_only_softens(level, sure, end):
    ones, lengths = np.ones(45), [25, 20]
    heard = Heard(np.eye(45)[0], ones, np.tile(DISTANCES == 0, (45, 1)) * 1.0)
    voice = Voice(None, 60 * ones, np.repeat([1, sure], lengths), np.repeat([0, level], lengths))
    (note,) = read_notes(heard, voice, ones > 0, 0.02)
    assert note.offset == pytest.approx(end)


def test_a_swell_without_an_onset_is_a_note_but_a_blip_is_not():
    assert [round(note.pitch) for note in read([64] * 8 + [0] * 5 + [60] * 30, {})] == [60]


@given(st.lists(st.tuples(st.just(0.0) | st.floats(40, 90), st.floats(0, 1)), min_size=1))
def test_notes_have_length_and_never_overlap(frames):
    pitch, onsets = zip(*frames, strict=True)
    notes = read(pitch, dict(enumerate(onsets)))
    assert all(note.offset > note.onset for note in notes)
    assert (np.diff([0, *(time for note in notes for time in note[:2])]) >= 0).all()


def test_windows_give_the_result_of_one_run(monkeypatch):
    network, rng = NoteNetwork(8).eval(), np.random.default_rng(0)
    for mix in network.mixes:
        torch.nn.init.normal_(mix.weight, std=0.5)
    bands = rng.normal(0, 10, (500, BANDS))
    voice = Voice(bands, rng.uniform(50, 70, 500), rng.random(500), None)
    whole = hear_notes(network, voice)
    monkeypatch.setattr(learned_notes, "_WINDOW_FRAMES", 120)
    for pieced, expected in zip(hear_notes(network, voice), whole, strict=True):
        assert pieced == pytest.approx(expected, abs=1e-5)


def belief(pitch, spread):
    shares = np.exp(-0.5 * (DISTANCES / spread) ** 2)
    return Belief(pitch + DISTANCES, shares / shares.sum())


@pytest.mark.parametrize("tuning", [0, -0.32])
def test_a_doubtful_note_joins_the_scale_and_a_sure_one_does_not(tuning):
    major = [belief(key + tuning, 0.1) for key in [60, 62, 64, 65, 67] * 10]
    beliefs = [*major, belief(60.6 + tuning, 0.4), belief(61 + tuning, 0.1)]
    in_scale, as_sung = (choose_pitches(beliefs, tuning, band)[-2:] for band in (True, False))
    assert (np.array([in_scale, as_sung]) - tuning).round().tolist() == [[60, 61], [61, 61]]


def test_rough_labels_match_late_and_in_another_octave():
    truth = [Note(1, 1.5, 60), Note(2, 2.5, 62), Note(3, 3.5, 64), Note(4, 4.5, 65)]
    found = [Note(1.2, 1.5, 48.3), Note(2.2, 2.5, 62), Note(3.03, 3.5, 64.4), Note(4, 4.5, 66)]
    assert sung_note_f1(Part("voice", lambda: truth, rough=True), found) == 75
    assert sung_note_f1(Part("voice", lambda: truth), found) == 25
