import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mir_eval.transcription import precision_recall_f1_overlap

from majl_plugins import MajlError
from majl_plugins.evaluation.metrics import note_f1

# Coarse steps put many pairs exactly on the tolerances, and make notes compete for a match.
NOTES = st.lists(
    st.tuples(st.integers(0, 12), st.integers(1, 20), st.integers(120, 123)), min_size=1
).map(lambda rows: np.array([(a / 40, (a + b) / 40, key / 2) for a, b, key in rows]))


@given(NOTES, NOTES, st.booleans())
def test_the_score_is_mir_evals(reference, estimate, offsets):
    sides = [x for t in (reference, estimate) for x in (t[:, :2], 440 * 2 ** ((t[:, 2] - 69) / 12))]
    expected = precision_recall_f1_overlap(*sides, offset_ratio=0.2 if offsets else None)[2]
    assert note_f1(reference, estimate, offsets=offsets) == pytest.approx(expected)


def test_a_long_piece_needs_little_memory():
    onsets = np.arange(16000) * 0.03
    reference = np.stack([onsets, onsets + 0.5, 40 + np.arange(16000) % 40], 1)
    assert note_f1(reference[:1], reference[:1], offsets=True) == 1
    tracemalloc.start()
    score = note_f1(reference, reference[::2], offsets=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score == pytest.approx(2 / 3) and peak < 20e6


def test_thousands_of_notes_at_one_instant_are_refused():
    notes = np.tile([0.0, 1, 60], (4000, 1))
    with pytest.raises(MajlError, match="limit"):
        note_f1(notes, notes, offsets=False)
