import numpy as np
import pytest
from helpers import identity_model

from majl_plugins import PitchCurve
from majl_plugins.evaluation.metrics import melody_scores, octave_accuracy
from majl_plugins.evaluation.scoring import summarise


def test_sdr_is_a_plain_mean_and_gnsdr_is_weighted_by_length():
    clips = [
        {"seconds": 1, "sdr": 10, "nsdr": 8},
        {"seconds": 3, "sdr": 2, "nsdr": 4},
        {"seconds": 9, "oa": 50},
    ]
    assert summarise(identity_model(), clips) == {"sdr": 6, "gnsdr": 5, "oa": 50}


def test_melody_scores_by_hand():
    """Right, an octave off, called unvoiced, 49 cents off; then a false alarm and true silence."""
    times = np.arange(6) * 0.02
    reference = PitchCurve(times, np.array([220.0, 220, 220, 220, 0, 0]))
    estimate = PitchCurve(times, np.array([220, 440, 0, 220 * 2 ** (49 / 1200), 300, 0]))
    expected = {"rpa": 50, "rca": 75, "roa": 50, "oa": 50, "vr": 75, "vfa": 50}
    assert melody_scores(reference, estimate) == pytest.approx(expected)


def test_roa_counts_the_octave_of_voiced_labels():
    times = np.arange(5) / 100
    labels = PitchCurve(times, np.array([262.0, 262, 262, 262, 0]))
    assert octave_accuracy(labels, PitchCurve(times, np.array([490.0, 247, 258, 0, 262]))) == 50
