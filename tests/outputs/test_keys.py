"""Changes of key, in tunes and chords whose keys are known."""

import numpy as np
import pytest

from majl_plugins import Key, Note
from majl_plugins.outputs.rhythm.keys import find_keys

# I, IV, V and I, as semitones above the tonic. Each lasts one bar of 2 s.
CHORDS = [(0, 4, 7), (5, 9, 0), (7, 11, 2), (0, 4, 7)]


def keys_of(tonics, has_band=True):
    """For a tonic in each bar. The band has noise, and each note's third harmonic."""
    chroma, notes = np.random.default_rng(0).uniform(0, 0.3, (20 * len(tonics), 12)), []
    for bar, tonic in enumerate(tonics):
        for place, step in enumerate(CHORDS[bar % 4]):
            chroma[20 * bar : 20 * bar + 20, [(tonic + step) % 12, (tonic + step + 7) % 12]] += (
                1,
                0.3,
            )
            notes.append(
                Note(2 * bar + 0.6 * place, 2 * bar + 0.6 * place + 0.5, 60 + tonic + step)
            )
    return find_keys(notes, chroma if has_band else None, 2.0 * np.arange(len(tonics) + 1))


@pytest.mark.parametrize("first", [0, 3, 9])
@pytest.mark.parametrize("step", [1, 2, 3, -2])
def test_a_new_key_is_found_within_a_bar(first, step):
    (start, opening), (change, later) = keys_of([first] * 12 + [first + step] * 12)
    assert (start, opening, later) == (0, Key.on(first, False), Key.on(first + step, False))
    assert change == pytest.approx(24, abs=2)


def test_a_lone_voice_changes_key_and_comes_back():
    found = keys_of([0] * 12 + [1] * 12 + [0] * 12, has_band=False)
    assert [(second, key.sharps) for second, key in found] == [(0, 0), (24, -5), (48, 0)]


@pytest.mark.parametrize("middle", [[], [7] * 8, [2] * 2], ids=["none", "dominant", "brief"])
def test_a_passing_key_gets_no_signature(middle):
    assert keys_of([0] * 16 + middle + [0] * 16) == [(0, Key())]
