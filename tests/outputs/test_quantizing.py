import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Note, TempoMap
from majl_plugins.outputs.rhythm.fitting import quantize, steps_per_beat, swinging_span

SLOWING = TempoMap(np.array([0, 0.4, 0.8, 1.6]))


def snapped(notes, one_voice=True):
    return np.array(quantize([Note(*row) for row in notes], SLOWING, 4, one_voice=one_voice))[:, :3]


def test_the_grid_follows_the_tempo_past_the_map_s_end():
    found = snapped([(0.12, 0.13, 60), (0.71, 1.09, 62.3), (2.05, 2.33, 64)])
    assert found == pytest.approx(np.array([(0.1, 0.2, 60), (0.7, 1, 62.3), (2, 2.4, 64)]))


def test_a_voice_s_notes_take_turns_and_a_chord_stays_together():
    notes = [(0.06, 0.13, 60), (0.13, 0.4, 64)]
    assert snapped(notes) == pytest.approx(np.array([(0.1, 0.2, 60), (0.2, 0.4, 64)]))
    assert snapped(notes, one_voice=False)[:, 0] == pytest.approx([0.1, 0.1])


def test_of_notes_too_quick_for_the_grid_the_longer_stay():
    notes = [(0.06, 0.08, 60), (0.08, 0.1, 61), (0.1, 0.4, 62)]
    assert snapped(notes)[:, 2].tolist() == [60, 62]


@given(st.lists(st.tuples(st.floats(0, 4), st.floats(0.01, 1)), min_size=1, max_size=30))
def test_any_notes_land_on_the_grid_without_overlap(spans):
    found = snapped([(onset, onset + length, 60) for onset, length in spans])
    steps = SLOWING.to_beats(found[:, :2]) * 4
    assert steps == pytest.approx(steps.round())
    assert (np.diff(steps.round()) >= 1).all() and (np.diff(steps.round().ravel()) >= 0).all()


@pytest.mark.parametrize(
    ("feel", "grid", "expected"),
    [
        ({}, 8, [0.3, 0.6, 0.9]),
        ({"swing": True}, 8, [0.4, 0.6, 1.0]),
        ({"swing": True}, 16, [0.2, 0.4, 1.0]),
        ({"swing": True}, 12, [0.2, 0.4, 1.0]),
        ({"beat_quarters": 1.5}, 8, [0.2, 0.4, 1.0]),
        ({"beat_quarters": 1.5}, 16, [0.2, 0.4, 1.0]),
        ({}, 16, [0.15, 0.45, 1.05]),
    ],
)
def test_the_grid_follows_swing_and_six_eight(feel, grid, expected):
    tempo = TempoMap(np.array([0, 0.6, 1.2]), **feel)
    notes = [Note(onset, onset + 0.1, 60) for onset in (0.21, 0.39, 1.02)]
    found = quantize(notes, tempo, steps_per_beat(grid, tempo), one_voice=True)
    assert [note.onset for note in found] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("parts", "swing"),
    [
        ((0, 1 / 3, 1 / 2, 5 / 6), False),
        ((0, 1 / 3, 1 / 2, 5 / 6), True),
        ((0, 2 / 3), False),
        ((0, 2 / 3), True),
        ((0, 1 / 4, 1 / 2, 3 / 4), False),
    ],
    ids=["counted in halves", "and taken for eighths", "missed", "found", "straight"],
)
def test_a_tune_keeps_its_swing_whatever_the_tempo_map_says(parts, swing):
    tempo = TempoMap(np.arange(12) * 0.66, swing=swing)
    times = 0.66 * (np.arange(1, 9)[:, None] + parts).ravel()
    sung = times + np.random.default_rng(0).normal(0, 0.012, len(times))
    notes = [Note(onset, onset + 0.09, 60) for onset in sung]
    found = quantize(notes, tempo, 4, one_voice=True, span=swinging_span(notes, tempo))
    assert [note.onset for note in found] == pytest.approx(times)
