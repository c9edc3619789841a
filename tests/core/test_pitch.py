import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Note, PitchCurve, PitchGrid
from majl_plugins.core.notes import notes_to_curve


def test_the_default_grid_is_crepes():
    assert PitchGrid().frequencies()[[0, -1]].tolist() == pytest.approx([31.70, 2005.5], abs=0.01)


def test_targets_by_hand():
    grid, hz = PitchGrid(100, 100, 13), torch.tensor([200.0, 0.0, 104.0])
    assert grid.targets(hz).nonzero().tolist() == [[0, 12], [2, 1]]
    blurred = grid.targets(hz, blur_cents=100)[0, -3:]
    assert blurred.tolist() == pytest.approx([math.exp(-2), math.exp(-0.5), 1], abs=1e-5)


@given(st.floats(60, 1500), st.sampled_from([20, 25, 100 / 3]))
def test_decoding_a_blurred_target_gives_the_pitch_back(hz, cents_per_bin):
    grid = PitchGrid(40, cents_per_bin, round(6600 / cents_per_bin))
    decoded, _ = grid.decode(grid.targets(torch.tensor(hz), 25))
    assert abs(1200 * math.log2(decoded / hz)) < 2


@given(st.floats(0.001, 31) | st.floats(2030, 20000), st.sampled_from([0, 25]))
def test_a_label_off_the_grid_marks_no_bin(hz, blur):
    assert not PitchGrid().covers(torch.tensor(hz))
    assert not PitchGrid().targets(torch.tensor(hz), blur).any()


def test_a_peak_of_one_half_is_voiced():
    hz, _ = PitchGrid(100, 100, 3).decode(torch.tensor([[0.5, 0, 0], [0.49, 0, 0]]))
    assert hz.tolist() == pytest.approx([100, 0])


def test_curves_interpolate_in_cents_but_never_towards_silence():
    curve = PitchCurve(np.array([1.0, 2, 3, 4]), np.array([100.0, 400, 0, 300]))
    times = np.array([0.4, 0.6, 1.5, 2.4, 2.6, 3.6, 4.4, 4.6])
    assert curve.at(times) == pytest.approx([0, 100, 200, 400, 0, 300, 300, 0])


def test_adjacent_notes_share_no_frame():
    curve = notes_to_curve([Note(0.01, 0.03, 69), Note(0.03, 0.05, 57)])
    assert curve.frequencies[:6] == pytest.approx([0, 440, 440, 220, 220, 0])
