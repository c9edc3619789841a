"""Tuning, beats and bars of music whose score is known."""

import tracemalloc

import numpy as np
import pytest
from helpers import tone
from hypothesis import given, settings
from hypothesis import strategies as st
from media import band

from majl_plugins import AudioSource
from majl_plugins.audio.reader import read_mono
from majl_plugins.outputs.rhythm.fitting import SongMeter

STEADY = 0.9 + np.arange(32) * 60 / 97


def measure(mixture, voice=None, bpm=None, rate=16000):
    meter = SongMeter(rate)
    meter.add(mixture, voice)
    return meter.finish(bpm)


def distances(times, found):
    return np.abs(np.asarray(times)[:, None] - found).min(1)


@pytest.mark.parametrize(("tuning", "level"), [(440, 1), (432, 1e-5), (450, 1)])
def test_the_tuning_and_tempo_at_any_level(tuning, level):
    found, tempo = measure(level * band(STEADY, tuning))
    assert found == pytest.approx(tuning, abs=0.4)
    assert tempo.bpm == pytest.approx(97) and distances(STEADY, tempo.beats).max() < 0.01
    assert np.ptp(np.diff(tempo.beats[1:])) < 1e-9


def test_a_band_that_is_a_few_cents_off_is_in_standard_tuning():
    assert measure(band(STEADY[:12], 441.2))[0] == 440


def test_the_band_sets_the_tuning_and_a_lone_voice_its_own():
    music = band(STEADY)
    voice = np.resize(np.concatenate([tone(hz, 1) for hz in (216, 432, 324)]), len(music))
    assert measure(music + voice)[0] == pytest.approx(432, abs=0.5)
    assert measure(music + voice, voice)[0] == pytest.approx(440, abs=0.5)
    assert measure(voice, voice)[0] == pytest.approx(432, abs=0.5)


def test_a_lone_voice_that_drifts_keeps_the_standard_tuning():
    cents = np.random.default_rng(0).normal(-30, 40, 60)
    voice = np.concatenate([tone(220 * 2 ** (c / 1200), 0.3) for c in cents])
    assert measure(voice, voice)[0] == 440


@pytest.mark.parametrize("length", [3, 4])
def test_bars_start_where_the_chords_change(length):
    tempo = measure(band(STEADY, beats_per_bar=length))[1]
    assert distances(STEADY[::length], tempo.to_seconds(tempo.bars)).max() < 0.01
    assert set(np.diff(tempo.bars[1:])) == {length}


@pytest.mark.parametrize(
    "tempos",
    [np.linspace(120, 95, 60), 100 + 6 * np.sin(np.arange(60) / 4), np.repeat([96, 132], 40)],
    ids=["slowing", "rubato", "sudden"],
)
def test_a_changing_tempo_is_followed(tempos):
    beats = np.cumsum(60 / tempos)
    tempo = measure(band(beats))[1]
    assert np.mean(distances(beats, tempo.beats) < 0.03) > 0.95
    assert np.ptp(tempo.to_beats(beats)) == pytest.approx(len(beats) - 1, abs=1.1)


def test_a_given_tempo_is_exact_and_falls_on_the_song_s_pulse_or_else_on_zero():
    double = measure(band(STEADY), bpm=194)[1]
    assert double.bpm == pytest.approx(194) and distances(STEADY, double.beats).max() < 0.01
    assert np.diff(measure(band(STEADY), bpm=71)[1].beats) == pytest.approx(60 / 71)


@pytest.mark.parametrize("seconds", [1 / 16000, 0.3, 5, 30])
@pytest.mark.parametrize("level", [0, 0.1])
@pytest.mark.filterwarnings("error")
def test_silence_and_noise_have_no_beat_and_the_standard_tuning(seconds, level):
    audio = level * np.random.default_rng(0).normal(size=round(16000 * seconds))
    assert measure(audio) == (440, None)
    assert np.diff(measure(audio, bpm=90)[1].beats) == pytest.approx(60 / 90)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 200000), max_size=6))
def test_blocks_of_any_size_give_one_result(cuts):
    audio, meter = np.repeat(band(STEADY[:12], 436), 2), SongMeter(32000)
    for block in np.split(audio, sorted(cuts)):
        meter.add(block)
    (tuning, tempo), whole = meter.finish(), measure(audio, rate=32000)
    assert tuning == whole[0] == pytest.approx(436, abs=0.4)
    assert tempo.beats == pytest.approx(whole[1].beats)


def test_it_keeps_far_less_than_the_audio():
    audio, meter = band(STEADY), SongMeter(16000)
    tracemalloc.start()
    meter.add(audio)
    before = tracemalloc.get_traced_memory()[0]
    for _ in range(5):
        meter.add(audio)
    kept = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert kept < 0.03 * 5 * audio.nbytes


def test_a_real_song_s_beats_are_librosa_s(real_data):
    """From librosa 0.11's `beat_track` at its defaults; stored, as compiling it takes 20 s."""
    theirs = [0.58, 1.11, 1.67, 2.21, 2.76, 3.3, 3.85, 4.41, 4.95, 5.5, 6.04, 6.59, 7.13, 7.69]
    theirs += [8.22, 8.78, 9.31, 9.87, 10.4, 10.96, 11.49, 12.05, 12.59]
    path = real_data / "MedleyDB/Audio/MusicDelta_Rock/MusicDelta_Rock_MIX.flac"
    ours = measure(read_mono([AudioSource(path)], 16000))[1].beats
    # 70 ms is the field's usual tolerance.
    assert ours[(ours > 0.3) & (ours < 12.8)] == pytest.approx(theirs, abs=0.07)
