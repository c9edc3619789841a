import numpy as np

from majl_plugins.core.arrays import StoredFrames


def test_frames_that_outgrow_memory_read_back_as_they_were():
    rows, stored = np.random.default_rng(0).random((20000, 40), np.float32), StoredFrames(40)
    for block in np.array_split(rows, 7):
        stored.append(block)
        assert (stored[:2] == rows[:2]).all()
    stored.cut(19990)
    assert (stored[19000:30000] == rows[19000:19990]).all() and len(stored[30000:]) == 0
