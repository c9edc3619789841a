"""Several chunks, songs and passes for one result."""

import threading

import numpy as np
import pytest
import soundfile
from helpers import tone, write_audio
from hypothesis import given
from hypothesis import strategies as st

from majl_plugins import Options, load_exported, separate, separate_files
from majl_plugins.inference import side_by_side
from majl_plugins.inference.passes import in_passes
from majl_plugins.inference.side_by_side import in_order


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(side_by_side, "usable_cores", lambda: 2)


def stand_in():
    """The shipped model's settings around a network that halves the song."""
    model = load_exported()
    model.graph = lambda audio: (audio / 2, np.zeros((1, audio.shape[2] // 882 + 1, 192), "f"))
    return model


def test_results_keep_their_order_though_the_second_ends_first():
    second_is_done = threading.Event()

    def work(index):
        assert index or second_is_done.wait(30)
        second_is_done.set()
        return index

    assert list(in_order(work, range(7), 2)) == list(range(7))


def test_few_items_are_taken_ahead():
    items = iter(range(100))
    next(in_order(str, items, 2))
    assert next(items) == 3


def test_songs_side_by_side_each_get_their_own_stems(tmp_path, two_cores):
    seconds = {"a": 25, "c": 1, "d": 2}
    songs = [
        write_audio(tmp_path / f"{n}.wav", tone(220, s, 44100), 44100) for n, s in seconds.items()
    ]
    (tmp_path / "b.wav").write_text("no audio")
    told = []
    outcomes = separate_files(tmp_path, tmp_path / "out", stand_in(), on_outcome=told.append)
    assert told == outcomes
    assert [(o.source.stem, bool(o.error)) for o in told] == [(n, n == "b") for n in "abcd"]
    for song in songs:
        vocals = soundfile.read(tmp_path / "out" / song.stem / "vocals.wav")[0]
        assert np.abs(vocals - soundfile.read(song)[0] / 2).max() < 1e-6


def test_an_interruption_stops_the_other_song_and_leaves_nothing_of_it(tmp_path, two_cores):
    write_audio(tmp_path / "a.wav", tone(220, 0.5, 44100), 44100)
    write_audio(tmp_path / "b.wav", np.tile(tone(220, 1, 44100), 150), 44100)
    model, interrupted = stand_in(), threading.Event()
    halve = model.graph

    def waiting(audio):
        assert audio.shape[2] == 44100 or interrupted.wait(30)
        return halve(audio)

    def interrupt(outcome):
        interrupted.set()
        raise KeyboardInterrupt

    model.graph = waiting
    with pytest.raises(KeyboardInterrupt):
        separate_files(tmp_path, tmp_path / "out", model, on_outcome=interrupt)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a"]


@given(st.integers(1, 2), st.integers(1, 300))
def test_passes_that_agree_leave_the_result_as_it_was(channels, samples):
    audio = np.random.default_rng(0).standard_normal((1, channels, samples), np.float32)
    network = in_passes(lambda heard: (heard / 2, heard[:, 0]), 4, listens_to_mid=False)
    target, logits = network(audio)
    assert target == pytest.approx(audio / 2, abs=1e-5) and (logits == audio[:, 0]).all()


def test_the_best_quality_finds_a_note_that_the_network_misses_at_its_own_pitch():
    model, audio = stand_in(), tone(1000, 1, 44100, gains=(1,))

    def deaf_near_1000_hz(heard):
        hz = np.fft.rfftfreq(heard.shape[2], 1 / 44100)
        kept = np.fft.irfft(np.fft.rfft(heard) * (abs(hz - 1000) > 60), heard.shape[2])
        return kept.astype(np.float32), np.zeros((1, 51, 192), np.float32)

    model.graph = deaf_near_1000_hz
    fast, best = (separate(audio, 44100, model, Options(quality=q)) for q in ("fast", "best"))
    inner = slice(4000, -4000)
    assert fast.vocals[inner] == pytest.approx(0, abs=0.01)
    assert best.vocals[inner] == pytest.approx(0.75 * audio[inner], abs=0.01)


def test_another_quality_is_not_taken_for_the_stems_in_the_folder(tmp_path):
    song, model = write_audio(tmp_path / "a.wav", tone(220, 1)), stand_in()
    separate_files(song, tmp_path, model)
    (outcome,) = separate_files(song, tmp_path, model, Options(quality="best"))
    assert "--quality" in str(outcome.error)
