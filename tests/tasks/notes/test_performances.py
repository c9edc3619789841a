"""Onsets between frames, and velocities: from labels to examples, and from rolls back to notes."""

import numpy as np
import pytest
import torch
from helpers import play
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Note, Transcriber
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.data.loading import LoadedScore
from majl_plugins.data.sampling import Cutter
from majl_plugins.outputs.key_notes import PerformanceTracker
from majl_plugins.tasks.notes.examples import (
    PerformanceExamples,
    performance_rolls,
    write_prepared_score,
)


def decoded(*pieces, hop=1):
    model = Transcriber()
    model.sample_rate, model.hop = 1, hop
    tracker = PerformanceTracker(model)
    for piece in pieces:
        tracker.add(np.asarray(piece))
    return tracker.finish()[0]


def rolls_of(*notes, frames=16):
    return performance_rolls(np.array(notes, float), frames)


def test_an_onset_is_shared_between_two_frames():
    rolls = rolls_of((1.25, 3.5, 60, 127), (0, 2, 20, 80), (0, 2, 109, 80), frames=5)
    assert rolls[:, 0, :, 39].T.tolist() == [
        [0, 0, 1, 1, 0],
        [0, 0.75, 0.25, 0, 0],
        [0, 1, 1, 0, 0],
    ]
    assert not np.delete(rolls, 39, -1).any()


@given(st.floats(0, 5), st.floats(4, 8), st.integers(21, 108), st.integers(1, 127))
def test_rolls_decode_to_the_note_that_made_them(onset, length, key, velocity):
    (note,) = decoded(rolls_of((onset, onset + length, key, velocity)))
    assert note.onset == pytest.approx(onset, abs=1e-5) and note[2:] == (key, velocity)
    assert note.offset == pytest.approx(onset + length, abs=0.501)


def test_a_key_struck_again_and_its_neighbour_are_notes_of_their_own():
    notes = [(1.5, 5.25, 60, 90), (1.5, 9.5, 61, 30), (5.25, 9.5, 60, 50)]
    assert decoded(rolls_of(*notes)) == notes


def test_a_note_that_ends_a_silence_survives_the_muted_frame():
    rolls = rolls_of((2.55, 8, 60, 90))
    rolls[:, 0, 1] *= 0.8
    rolls[:3] = 0
    assert decoded(rolls) == [(3, 7.5, 60, 90)]


def test_only_a_key_that_sounds_from_the_start_needs_no_onset():
    rolls = rolls_of((-3, 4.5, 60, 90), (6, 12, 70, 90))
    rolls[:, 0, 1] *= 0.2
    assert [note[:3] for note in decoded(rolls)] == [(0, 4.5, 60)]


@given(st.integers(0, 999), st.lists(st.integers(0, 20)))
def test_pieces_do_not_change_the_notes_and_no_note_is_empty(seed, cuts):
    activations = torch.rand(20, 1, 3, 88, generator=torch.Generator().manual_seed(seed))
    activations[..., 8:] = 0
    notes = decoded(activations)
    assert decoded(*activations.tensor_split(sorted(cuts))) == notes
    assert notes and all(0 <= note.onset < note.offset for note in notes)


def examples_of(tmp_path, **settings):
    score = LoadedScore(play([(0.7, 1.0, 69)], 1.7, gains=(1,)), [[Note(0.7, 1, 69, 100)]], None)
    track = write_prepared_score(tmp_path / "scratch", score, 16000)
    return PerformanceExamples([track], Cutter(Augmentation(**settings), 16000, 512, 40))


def test_labels_follow_the_audio_through_shifts_and_equalisers(tmp_path):
    examples, keys = examples_of(tmp_path, shift_semitones=3, eq_share=1, eq_db=2), set()
    for seed in range(12):
        audio, rolls, _ = examples[(seed,)]
        (note,) = decoded(rolls, hop=512)
        hz = np.abs(np.fft.rfft(audio, 32000)).argmax() / 2
        assert note.pitch == round(69 + 12 * np.log2(hz / 440)) and note.velocity == 100
        turns = np.exp(2j * np.pi * hz / 16000 * np.arange(400))
        envelope = np.abs(np.convolve(audio, turns, "same"))
        assert np.argmax(envelope > envelope.max() / 2) == pytest.approx(note.onset, abs=48)
        keys.add(note.pitch)
    assert len(keys) > 3


def test_an_example_follows_from_its_key(tmp_path):
    examples = examples_of(tmp_path, reverb_share=1, layered_share=1)
    assert np.array_equal(examples[(1,)].mixture, examples[(1,)].mixture)
    assert not np.array_equal(examples[(1,)].mixture, examples[(2,)].mixture)


def test_noise_alone_has_no_notes(tmp_path):
    audio, rolls, _ = examples_of(tmp_path, voiceless_share=1)[(0,)]
    assert audio.std() > 0.5 and not rolls.any()
