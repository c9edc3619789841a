"""Soft passages are raised for the network, and nothing else is."""

import numpy as np
import pytest
from helpers import tone
from trivial import Trivial

from majl_plugins import separate
from majl_plugins.inference.levelling import levelling_gains

RATE = 16000


def with_dip(audio, start, end, decibels):
    audio = audio.copy()
    audio[int(start * RATE) : int(end * RATE)] *= 10 ** (-decibels / 20)
    return audio


@pytest.mark.parametrize(("start", "end"), [(0, 3), (2, 3.5), (3, 6)])
@pytest.mark.parametrize("decibels", [20, 60])
def test_a_soft_passage_is_raised_to_its_edges_by_at_most_20_db(start, end, decibels):
    gains = levelling_gains(with_dip(tone(200, 6), start, end, decibels)[None], RATE)
    times = np.arange(len(gains)) / RATE
    assert gains[(times > start + 0.12) & (times < end - 0.12)] == pytest.approx(10, rel=0.02)
    assert (gains[(times < start - 0.02) | (times > end + 0.02)] == 1).all()


@pytest.mark.parametrize(("seconds", "decibels"), [(0, 0), (3, 12), (1, 80), (6, 999)])
def test_an_even_level_a_breath_and_silence_are_left_alone(seconds, decibels):
    start = 3 - seconds / 2
    audio = with_dip(tone(200, 6), start, start + seconds, decibels)
    assert levelling_gains(audio[None], RATE) is None


def test_the_stems_get_their_level_back_and_silence_stays_unvoiced():
    audio = with_dip(with_dip(tone(200, 14), 1, 4, 20), 9, 12.5, 999)
    found = separate(audio, RATE, Trivial())
    assert found.vocals == pytest.approx(audio / 2, abs=1e-6)
    assert not found.pitch.frequencies[455:620].any()


def test_the_shipped_weights_follow_a_soft_passage(real_data):
    import soundfile

    clip, rate = soundfile.read(next(real_data.glob("MIR-1K/Wavfile/tammy_1_01.*")))
    keys = np.loadtxt(real_data / "MIR-1K/PitchLabel/tammy_1_01.pv")[:149]

    def accuracy(decibels):
        hz = separate(with_dip(clip.sum(1), 0, 3, decibels), rate).pitch.frequencies[1:150]
        found = 69 + 12 * np.log2(np.maximum(hz, 1) / 440)
        return (np.abs(found - keys)[keys > 0] < 0.5).mean()

    assert accuracy(25) > accuracy(0) - 0.05
