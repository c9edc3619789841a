import numpy as np
import pytest
from helpers import LoudnessEstimator, tone
from hypothesis import given, settings
from hypothesis import strategies as st
from trivial import Trivial

from majl_plugins import JointModel, MajlError, separate_stream
from majl_plugins.models.separators.identity import Identity


def follow(audio, rate, block, model=None, **arguments):
    """The joined stems, times and Hz, and the longest that a sample or a frame had to wait."""
    fed = given = wait = heard = 0
    pieces = []

    def blocks():
        nonlocal fed, wait
        for start in range(0, len(audio), block):
            wait = max(wait, fed / rate - min(given / rate, heard))
            fed = start + block
            yield audio[start:fed]

    for piece in separate_stream(blocks(), rate, model, **arguments):
        pieces.append(piece)
        name = next(iter(piece.stems))
        given += len(piece.stems[name])
        heard = max([heard, *piece.curves[name].times + 0.02])
    stems = {key: np.concatenate([p.stems[key] for p in pieces]) for key in pieces[0].stems}
    times, hz = np.hstack([(p.curves[name].times, p.curves[name].frequencies) for p in pieces])
    return stems, times, hz, wait


@settings(max_examples=15)
@given(samples=st.integers(1, 30000), block=st.integers(100, 20000), delay=st.floats(0.3, 1.5))
def test_a_stream_has_no_seam_and_keeps_its_delay(samples, block, delay):
    audio, model = tone(220, 2)[:samples] + 0.01, JointModel(Identity(), LoudnessEstimator())
    stems, times, _, wait = follow(audio, 16000, block, model, delay=delay)
    assert np.allclose(stems["vocals"], audio, atol=1e-5)
    assert np.allclose(times, np.arange(samples // 320 + 1) * 0.02)
    assert wait <= delay


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100, 48000, 96000])
def test_resampling_fits_within_the_delay(rate):
    separator, audio = Identity(), np.stack([tone(220, 2.5, rate)] * 2, 1)
    separator.sample_rate, separator.channels = 44100, 2
    stems, _, _, wait = follow(audio, rate, rate // 100, JointModel(separator, LoudnessEstimator()))
    assert wait <= 0.5 and np.allclose(sum(stems.values()), audio, atol=1e-5)


@pytest.mark.parametrize(("stem", "hz"), [("vocals", 220), ("bass", 55)])
def test_the_shipped_weights_follow_a_note_as_it_arrives(stem, hz):
    _, _, heard, wait = follow(tone(hz, 1.2, 44100, vibrato=0.2), 44100, 441, stems=stem)
    assert np.median(heard) == pytest.approx(hz, rel=0.02) and wait <= 0.5


def test_a_stream_refuses_what_it_cannot_keep():
    with pytest.raises(MajlError, match="delay"):
        separate_stream([], 16000, delay=0.1)
    with pytest.raises(MajlError, match="follows one of"):
        list(separate_stream([np.zeros(9), np.zeros((9, 2))], 16000))
    assert list(separate_stream([], 16000)) == []


def test_a_whole_array_is_not_taken_for_blocks_and_a_rate_may_be_a_float():
    song = np.stack([tone(220, 0.5), tone(330, 0.5)], 1)
    pieces = list(separate_stream(song, 16000.0, Trivial()))
    total = np.concatenate([sum(piece.stems.values()) for piece in pieces])
    assert total == pytest.approx(song, abs=1e-6)
    with pytest.raises(MajlError, match="Audio must be"):
        separate_stream(song.T, 16000, Trivial())
    with pytest.raises(MajlError, match="whole number"):
        separate_stream([song], 16000.5, Trivial())
