"""A track's files are checked against each other by their sound, whichever reader lists them."""

import numpy as np
import pytest
import soxr
from helpers import pitch_rows, tone, write_audio, write_text
from scipy import signal

from majl_plugins import AudioSource, MajlError, PitchCurve, Track, load_track, separation_scores
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.stems import is_silent
from majl_plugins.data.synthesis.tones import accompany, play_band, sing

RATE = 16000
_BAND = play_band(np.random.default_rng(1), 3)
VOICE, SECOND = (0.05 * sing(np.random.default_rng(seed), 3)[0] for seed in (2, 3))
BAND, PARTS = 0.05 * _BAND.audio, {name: 0.05 * part for name, part in _BAND.parts.items()}
MIX = VOICE + BAND


def late(audio, samples):
    return np.append(np.zeros(samples), audio)


def written(folder, files, rate=RATE):
    paths = [write_audio(folder / f"{n}.wav", a, rate, subtype="FLOAT") for n, a in files.items()]
    return tuple(map(AudioSource, paths))


def song(folder, files, rate=RATE, channels=None):
    written(folder / "song", files, rate)
    (track,) = open_dataset("custom", str(folder), {}).train
    return load_track(track, RATE, channels)


def error_db(found, truth):
    return 10 * np.log10(np.square(found - truth).sum() / np.square(truth).sum() + 1e-20)


@pytest.mark.parametrize(
    "extra",
    [
        {"instrumental": BAND},
        {"band": 0.5 * BAND},
        {"band": late(BAND, 401)},
        {"bus": late(BAND, RATE)},
        {"inverted": -BAND},
        {"rhythm bus": PARTS["bass"] + PARTS["drums"]},
        {"Final 3": np.tanh(8 * MIX) / 4},
        {"a": MIX, "b": BAND},
        {"drums copy": PARTS["drums"]},
        {"acapella": VOICE},
    ],
    ids="+".join,
)
def test_a_sum_or_a_copy_is_not_added_again(tmp_path, caplog, extra):
    loaded = song(tmp_path, {"vocals": VOICE, **PARTS, **extra})
    assert error_db(loaded.mixture[: len(MIX)], MIX) < -100
    assert error_db(loaded.target[: len(MIX)], VOICE) < -100
    assert "not added to its song" in caplog.text


@pytest.mark.parametrize("channels", [None, 2])
def test_a_plugins_track_is_checked_too(tmp_path, channels):
    voices = written(tmp_path, {"1": VOICE, "2": SECOND, "3": VOICE + SECOND})
    track = Track("song", target=voices, accompaniment=written(tmp_path, PARTS | {"4": BAND}))
    loaded = load_track(track, RATE, channels)
    assert error_db(loaded.target.T, VOICE + SECOND) < -100
    assert error_db(loaded.mixture.T, MIX + SECOND) < -100


def test_stems_that_fit_together_are_added_as_they_are(tmp_path, caplog):
    microphone = signal.lfilter([0, 0, 0.6, 0.3], 1, PARTS["drums"]) + 0.1 * VOICE
    files = {"vocals": VOICE, "choir": SECOND, "room": microphone, **PARTS}
    assert error_db(song(tmp_path, files).mixture, sum(files.values())) < -100
    assert not caplog.text


@pytest.mark.parametrize("gain", [1, 1.5])
def test_a_voice_is_not_added_to_a_file_that_holds_it(tmp_path, gain):
    loaded = song(tmp_path, {"vocals": VOICE, "Hello": gain * MIX})
    assert error_db(loaded.mixture, gain * MIX) < -100
    assert error_db(loaded.target, gain * VOICE) < -40


def test_a_target_may_hold_its_own_parts_but_not_the_band(tmp_path):
    voices = {"vocals": VOICE + SECOND, "lead vox": VOICE, "backing vox": SECOND}
    assert error_db(song(tmp_path / "a", voices | PARTS).mixture, MIX + SECOND) < -100
    with pytest.raises(MajlError, match=r"vocals\.wav: is taken for the target, but holds band"):
        song(tmp_path / "b", {"vocals": MIX, "band": BAND})


@pytest.mark.parametrize(
    "instrumental",
    [late(BAND, 400), 0.5 * BAND, -1.2 * late(BAND, 1), late(BAND, 30_000), BAND[300:]],
    ids=["late", "softer", "inverted", "long lead-in", "early"],
)
def test_an_instrumental_is_aligned_and_levelled(tmp_path, caplog, instrumental):
    loaded = song(tmp_path, {"mixture": MIX, "instrumental": instrumental})
    assert error_db(loaded.target[300:], VOICE[300:]) < -30
    assert "instrumental.wav" in caplog.text and "to fit its mixture" in caplog.text


def test_a_delay_need_not_be_a_whole_sample_at_the_models_rate(tmp_path):
    mixture, band = (soxr.resample(audio, RATE, 48000) for audio in (MIX, BAND))
    files = {"mixture": mixture, "accompaniment": late(band, 1105)}
    voice = soxr.resample(mixture - band, 48000, RATE)
    assert error_db(song(tmp_path, files, 48000, 2).target[:, 1], voice) < -25


def test_an_exact_instrumental_is_taken_away_as_it_is(tmp_path, caplog):
    assert error_db(song(tmp_path, {"mixture": MIX, "accompaniment": BAND}).target, VOICE) < -100
    assert not caplog.text


@pytest.mark.parametrize(
    "instrumental",
    [
        0.05 * accompany(np.random.default_rng(9), 3),
        soxr.resample(BAND, RATE, RATE * 1.002),
        BAND + 2 * signal.lfilter(*signal.butter(1, 150, fs=RATE), BAND),
        BAND * np.repeat([1, 0.4], len(BAND) // 2),
        BAND[: 2 * RATE],
    ],
    ids=["another song", "slower", "equalised", "faded", "cut off"],
)
def test_an_instrumental_that_cannot_cancel_is_refused(tmp_path, instrumental):
    with pytest.raises(MajlError, match=r"song/accompaniment\.wav: .*difference is no stem"):
        song(tmp_path, {"mixture": MIX, "accompaniment": instrumental})


def test_a_voice_is_fitted_to_its_mixture_unless_labels_leave_that_open(tmp_path):
    files = {"mixture": MIX / 2, "vocals": late(VOICE, 800)}
    assert error_db(song(tmp_path, files).target, VOICE / 2) < -30
    write_text(tmp_path / "song/pitch.csv", pitch_rows(220, 3))
    with pytest.raises(MajlError, match=r"vocals\.wav: is 0\.050 s off its mixture"):
        song(tmp_path, files)
    with pytest.raises(MajlError, match=r"vocals\.wav: does not sound in its mixture"):
        song(tmp_path, {"mixture": BAND, "vocals": VOICE})


@pytest.mark.parametrize("short", ["vocals", "accompaniment"])
def test_a_short_stem_is_padded_and_so_are_its_labels(tmp_path, caplog, short):
    files = {"vocals": VOICE, "accompaniment": BAND}
    files[short] = files[short][: 2 * RATE]
    write_text(tmp_path / "song/pitch.csv", pitch_rows(220, len(files["vocals"]) / RATE))
    loaded = song(tmp_path, files)
    tail = BAND if short == "vocals" else VOICE
    assert error_db(loaded.mixture, np.append(MIX[: 2 * RATE], tail[2 * RATE :])) < -100
    assert loaded.pitch.at(np.array([2.5])) == pytest.approx(0 if short == "vocals" else 220)
    assert f"{short}.wav" in caplog.text and "padded" in caplog.text


def test_labels_may_stop_with_the_singing_but_not_long_before_it(tmp_path):
    def load(voice):
        labels = PitchCurve(np.arange(100) / 100, np.full(100, 220.0), open_ended=True)
        return load_track(
            Track("a", target=written(tmp_path, {"v": voice}), pitch=lambda: labels), RATE
        )

    assert load(np.append(tone(220, 1), np.zeros(2 * RATE))).pitch.times[-1] > 2.9
    with pytest.raises(MajlError, match=r"much of v\.wav is sung after that"):
        load(np.append(tone(220, 1.5), np.zeros(RATE)))


def test_labels_of_a_mixture_alone_must_say_that_its_second_half_is_not_sung(tmp_path):
    rows = pitch_rows(220, 0.3) + "".join(f"{time / 100},220\n" for time in range(60, 100))
    write_text(tmp_path / "song/pitch.csv", rows)
    with pytest.raises(MajlError, match=r"pitch\.csv: labels end at 0\.99 s.*add a last row"):
        song(tmp_path, {"mixture": MIX})
    write_text(tmp_path / "song/pitch.csv", f"{rows}3.0,0\n")
    assert list(song(tmp_path, {"mixture": MIX}).pitch.at(np.array([0.8, 2]))) == [220, 0]


@pytest.mark.parametrize("targets", [None, "vocals"])
@pytest.mark.parametrize(
    ("mixture", "band"),
    [
        (MIX, {"drums": PARTS["drums"], "other": PARTS["other"]}),
        (MIX, {"accompaniment": late(BAND, 400)}),
        (2 * np.tanh(MIX + 0.5 * signal.lfilter(*signal.butter(1, 200, fs=RATE), MIX)), PARTS),
        (MIX[::-1], PARTS),
    ],
    ids=["a stem is missing", "a stem is late", "mastered", "another song"],
)
def test_a_mixture_is_kept_only_if_its_stems_fall_short(tmp_path, mixture, band, targets):
    written(tmp_path / "song", {"mixture": mixture, "vocals": VOICE, **band})
    (track,) = open_dataset("custom", str(tmp_path), {}, targets=parse_targets(targets)).train
    loaded = load_track(track, RATE)
    assert error_db(loaded.mixture, MIX) < -100 and error_db(loaded.target, VOICE) < -100


def test_an_instrumental_needs_the_mixtures_stereo_image(tmp_path):
    band = np.stack([BAND + PARTS["other"], BAND - PARTS["other"]], 1)
    mixture = band + VOICE[:, None]
    loaded = song(tmp_path, {"mixture": mixture, "instrumental": band}, channels=2)
    assert error_db(loaded.target.T, VOICE) < -100
    for other in (band[:, ::-1], BAND):
        with pytest.raises(MajlError, match=r"instrumental\.wav: is mono, or has other sides"):
            song(tmp_path, {"mixture": mixture, "instrumental": other}, channels=2)


def test_a_late_voice_is_found_in_its_song_under_any_name(tmp_path):
    loaded = song(tmp_path, {"vocals": late(VOICE, 480), "original": MIX})
    assert error_db(loaded.mixture, MIX) < -100 and error_db(loaded.target, VOICE) < -30


@pytest.mark.parametrize(
    "noise", [np.random.default_rng(0).normal(0, 1, len(BAND)), np.sin(np.arange(len(BAND)) / 50)]
)
def test_faint_hiss_or_hum_is_silence_but_faint_singing_is_not(noise):
    assert is_silent(0.002 * noise, BAND) and is_silent(0.002 * noise**0, BAND)
    assert not is_silent(0.04 * VOICE, BAND)


def test_silence_is_a_level(tmp_path):
    hiss = np.random.default_rng(0).normal(0, 1, len(BAND))
    assert not song(tmp_path, {"vocals": 2e-4 * hiss, "accompaniment": BAND}).target.any()
    assert is_silent(1e-5 * hiss, 1e-5 * hiss) and not is_silent(VOICE / 100, MIX / 100)
    one_soft_word = np.append(0.003 * hiss[:4000], np.zeros(100 * RATE))
    assert not is_silent(one_soft_word, np.resize(BAND, len(one_soft_word)))


def clicks(*starts, width=1):
    return sum((np.arange(len(BAND)) - start) // width == 0 for start in starts) * 0.5


@pytest.mark.parametrize("rate", [RATE, 44100])
@pytest.mark.parametrize(
    "junk",
    [clicks(9000), clicks(2040, 30000, width=20), np.full(len(BAND), 0.2), clicks(500) - 0.1],
    ids=["a click", "two longer ones", "an offset", "both"],
)
def test_clicks_or_an_offset_are_no_stem(tmp_path, junk, rate):
    band = soxr.resample(BAND, RATE, rate)[: len(junk)]
    assert not song(tmp_path, {"vocals": junk, "accompaniment": band}, rate).target.any()
    assert separation_scores(BAND + junk, junk, 0.9 * junk) == {}


def test_a_row_of_clicks_or_a_voice_with_an_offset_is_a_stem():
    rimshots, word = clicks(*range(1000, 48000, 4000)), VOICE * (np.arange(len(VOICE)) < 1600)
    assert not any(is_silent(stem, BAND + stem) for stem in (rimshots, word + 0.2, word))
