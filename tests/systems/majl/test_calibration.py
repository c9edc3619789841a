import pytest
import torch

from majl_plugins.systems.majl.confidence import accuracy_by_peak


def test_calibration_gives_the_share_that_is_right_at_each_peak():
    peaks = torch.tensor([0.02, 0.62, 0.97]).repeat_interleave(1000)
    right = torch.arange(3000) % 10 < torch.tensor([9, 4, 8]).repeat_interleave(1000)
    table = accuracy_by_peak(peaks, right)
    assert table[[0, 12, 19]].tolist() == pytest.approx([0.9, 0.4, 0.8], abs=0.002)
    assert (table[10:].diff() >= 0).all() and (table[:10].diff() <= 0).all()
