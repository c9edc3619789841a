import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Note, Transcriber
from majl_plugins.core.model_info import OnsetRules
from majl_plugins.evaluation.metrics import multi_pitch_scores, note_scores
from majl_plugins.outputs.key_notes import NoteTracker


def decoded(pieces, **rules):
    model = Transcriber()
    model.sample_rate, model.hop, model.rules = 1, 1, OnsetRules(**rules)
    tracker = NoteTracker(model)
    for piece in pieces:
        tracker.add(piece.numpy())
    return [note[:3] for note in tracker.finish()[0]]


def on_key(pitch, onset):
    activations = torch.zeros(len(pitch), 1, 2, 88)
    activations[:, 0, :, 39] = torch.tensor([pitch, onset]).T / 10
    return activations


def test_a_note_needs_an_onset_and_lasts_while_either_is_high():
    activations = on_key([9, 0, 0, 9, 9, 9, 0, 9, 9], [0, 0, 6, 9, 0, 7, 0, 0, 8])
    assert decoded([activations]) == [(2, 5, 60), (5, 6, 60), (8, 9, 60)]
    assert decoded([activations], shortest_frames=2) == [(2, 5, 60)]


def test_a_key_that_sounds_from_the_first_frame_is_one_note():
    assert decoded([on_key([9, 9, 9, 9, 0, 9], [0] * 6)]) == [(0, 4, 60)]
    assert decoded([on_key([9, 9, 9, 9, 0], [0, 9, 0, 0, 0])]) == [(1, 4, 60)]


def test_peaks_place_the_onset_and_silence_the_neighbouring_key():
    activations = on_key([0, 9, 9, 9, 0], [6, 9, 0, 0, 0])
    activations[..., 40] = 0.9 * activations[..., 39]
    assert decoded([activations], peaks=True) == [(1, 4, 60)]


@given(st.integers(0, 999), st.lists(st.integers(0, 30)), st.booleans())
def test_pieces_do_not_change_the_notes(seed, cuts, peaks):
    activations = torch.rand(30, 1, 2, 88, generator=torch.Generator().manual_seed(seed))
    assert decoded(activations.tensor_split(sorted(cuts)), peaks=peaks) == decoded(
        [activations], peaks=peaks
    )


def test_note_scores_by_hand():
    truth = [Note(0, 1, 60), Note(0, 1, 64.3)]
    found = [Note(0.04, 1, 60), Note(0, 0.5, 64), Note(1.5, 2, 70)]
    scores = note_scores(truth, found, np.arange(20) / 10)
    # 14 of 20 labelled cells are found, among 19.
    expected = {"frame_f1": 2800 / 39, "onset_f1": 80, "offset_f1": 40, "vfa": 50}
    assert scores == pytest.approx(expected)
    assert note_scores(truth, [], np.arange(10) / 10) == {
        "frame_f1": 0,
        "onset_f1": 0,
        "offset_f1": 0,
    }


def test_multi_pitch_scores_are_mir_evals():
    from mir_eval import multipitch

    rng, times = np.random.default_rng(0), np.arange(50) / 100
    sides = [[rng.uniform(200, 260, rng.integers(4)) for _ in times] for _ in range(2)]
    expected, scores = (
        multipitch.evaluate(times, sides[0], times, sides[1]),
        multi_pitch_scores(*sides),
    )
    for name in ("precision", "recall", "accuracy"):
        assert scores[name] == pytest.approx(100 * expected[name.capitalize()])
