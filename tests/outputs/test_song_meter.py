"""Tuning, beats and bars of music whose score is known."""

import tracemalloc

import numpy as np
import pytest
from helpers import tone
from hypothesis import given, settings
from hypothesis import strategies as st
from media import band

from majl_plugins import AudioSource, Key, MajlError, Note, Options
from majl_plugins.audio.reader import read_mono
from majl_plugins.outputs.rhythm.fitting import SongMeter

STEADY = 0.9 + np.arange(32) * 60 / 97


def measure(mixture, voice=None, rate=16000, melody=(), **given):
    meter = SongMeter(rate)
    meter.add(mixture, voice)
    return meter.finish(), meter.tempo(Options(**given), melody)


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


def with_hits(audio, times, level=0.04, hz=None):
    """With a cymbal at each time, or a kick drum of that pitch."""
    clock = np.arange(2400) / 16000
    noise = np.diff(np.random.default_rng(1).normal(size=2401))
    hit = (
        np.sin(2 * np.pi * hz * clock) * np.exp(-30 * clock) if hz else noise * np.exp(-80 * clock)
    )
    for time in np.ravel(times):
        audio[round(16000 * time) :][:2400] += level * hit
    return audio


def divided(bpm, parts, beats_per_bar=4):
    beats = 0.9 + np.arange(24) * 60 / bpm
    hits = beats[:, None] + np.array(parts) * 60 / bpm
    return beats, with_hits(band(beats, beats_per_bar=beats_per_bar), hits, 0.015)


@pytest.mark.parametrize(
    ("bpm", "parts", "length", "metre", "swing"),
    [
        (100, [1 / 2], 4, "4/4", False),
        (100, [3 / 4], 4, "4/4", False),
        (100, [2 / 3], 4, "4/4", True),
        (132, [0.62], 3, "3/4", True),
        (58, [1 / 3, 2 / 3], 2, "6/8", False),
        (104, [1 / 3, 2 / 3], 2, "6/8", False),
        (72, [1 / 3, 2 / 3], 3, "9/8", False),
    ],
)
def test_the_metre_and_swing_follow_how_the_beat_divides(bpm, parts, length, metre, swing):
    beats, audio = divided(bpm, parts, length)
    tempo = measure(audio)[1]
    assert (str(tempo.metre), tempo.swing, round(tempo.bpm)) == (metre, swing, bpm)
    assert distances(beats[::length], tempo.to_seconds(tempo.bars)).max() < 0.015


def test_a_voice_can_swing_over_a_band_that_only_marks_the_beat():
    melody = [Note(beat + part * 60 / 97, beat + 0.6, 60) for beat in STEADY for part in (0, 2 / 3)]
    assert measure(band(STEADY), melody=melody)[1].swing
    assert not measure(band(STEADY), melody=melody, swing=False)[1].swing
    assert not measure(band(STEADY))[1].swing and measure(band(STEADY), swing=True)[1].swing


@pytest.mark.parametrize("bpm", [None, 97])
def test_the_beat_is_on_the_kick_though_louder_chords_come_between(bpm):
    times = np.arange(3200) / 16000
    chord = np.sin(2 * np.pi * np.array([[392], [494], [587], [784]]) * times).sum(0)
    audio = with_hits(np.zeros(16000 * 22), STEADY, 0.3, hz=55)
    for time in STEADY + 30 / 97:
        audio[round(16000 * time) :][:3200] += 0.1 * chord * np.exp(-20 * times)
    tempo = measure(with_hits(audio, STEADY + 30 / 97, 0.1), bpm=bpm)[1]
    assert round(tempo.bpm) == 97 and distances(STEADY, tempo.beats).max() < 0.02


@pytest.mark.parametrize(("bpm", "error"), [(None, 0.06), (97, 0)])
@pytest.mark.parametrize("beat", [9, 6.5])
def test_a_given_downbeat_and_metre_overrule_the_chords(beat, bpm, error):
    period, audio = 60 / 97, with_hits(band(STEADY), STEADY + 30 / 97, 0.015)
    start = 0.9 + beat * period
    tempo = measure(audio, bpm=bpm, metre="5/4", downbeat=start + error)[1]
    lines = start + 5 * period * np.arange(-1, 5)
    assert distances(lines, tempo.to_seconds(tempo.bars)).max() < 0.015
    assert set(np.diff(tempo.bars[1:])) == {5}


def test_a_downbeat_after_the_end_is_refused():
    with pytest.raises(MajlError, match=r"--downbeat 90 is after the end, 3\.0 s"):
        measure(np.zeros(48000), downbeat=90)


@pytest.mark.parametrize(
    ("keys", "name"), [([3, 7, 10, 8, 5, 3, 2, 0, 10, 3], "Eb"), ([6, 9, 1, 2, 11, 8, 5, 6], "F#m")]
)
def test_the_key_of_a_lone_voice_is_that_of_its_notes(keys, name):
    meter, voice = SongMeter(16000), tone(220, 1)
    meter.add(voice, voice)
    meter.finish()
    assert meter.keys([Note(n, n + 1, 60 + key) for n, key in enumerate(keys)]) == [
        (0, Key.named(name))
    ]
    assert meter.keys([]) == []


@pytest.mark.parametrize(("shift", "name"), [(0, "C"), (-1, "Db")])
def test_the_band_tells_the_key_where_the_notes_do_not(shift, name):
    meter = SongMeter(16000)
    meter.add(sum(tone(440 * 2 ** ((key - 69) / 12), 2) for key in (48, 60, 64, 67)))
    meter.finish()
    assert meter.keys([Note(0, 1, 67 - shift)], None, shift) == [(0, Key.named(name))]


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
    tuning, tempo, whole = meter.finish(), meter.tempo(Options()), measure(audio, rate=32000)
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
