import numpy as np
import pytest
import torch

from majl_plugins import (
    MajlError,
    Options,
    PitchGrid,
)
from majl_plugins.outputs.curves import PitchTracker, strongest_pitches


def track(activations, piece=1000, **options):
    tracker = PitchTracker(PitchGrid(100, 100, 25), 0.02, Options(**options))
    for part in activations.split(piece):
        tracker.add(part.numpy())
    return tracker.finish().frequencies


@pytest.mark.parametrize("piece", [7, 1000])
def test_viterbi_removes_a_stray_octave_but_keeps_a_real_leap(piece):
    activations = torch.zeros(300, 25)
    activations[:200, 0], activations[50, 12], activations[200:, 24] = 0.7, 0.8, 0.9
    assert track(activations)[50] == pytest.approx(200)
    assert track(activations, piece, viterbi=True) == pytest.approx([100] * 200 + [400] * 100)


def test_the_pitch_range_and_voicing_threshold():
    activations = torch.zeros(1, 25)
    activations[0, 0], activations[0, 12] = 0.9, 0.6
    assert track(activations, fmin=150) == pytest.approx([200])
    assert track(activations, fmin=150, voicing_threshold=0.7) == [0]
    with pytest.raises(MajlError, match="holds none of the model's pitches"):
        track(activations, fmin=3000)


def test_peaks_are_listed_strongest_first():
    grid, activations = PitchGrid(100, 20, 120), torch.zeros(2, 120)
    activations[0, [0, 60, 61, 90]] = torch.tensor([0.6, 0.9, 0.9, 0.4])
    expected = [[200 * 2 ** (10 / 1200), 100, 0, 0], [0, 0, 0, 0]]
    assert strongest_pitches(grid, activations.numpy()) == pytest.approx(np.array(expected))
