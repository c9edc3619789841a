import shutil
from pathlib import Path

import numpy as np
import pytest

from majl_plugins import MajlError
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track
from majl_plugins.data.synthesis.bands import DEBIAN_FONTS, read_bands
from majl_plugins.data.synthesis.tones import read_generated, sing


def test_generated_voices_repeat_at_their_labelled_period(tmp_path):
    for track in read_generated(tmp_path, songs=6, seconds=1).train:
        loaded, errors = load_track(track, 16000), []
        for centre in range(800, 15000, 800):
            if hz := loaded.pitch.at(np.array([centre / 16000]))[0]:
                near = centre + np.arange(-100, 100)
                before, after = (
                    np.interp(near + side * 8000 / hz, np.arange(16000), loaded.target)
                    for side in (-1, 1)
                )
                errors.append((before - after).std() / before.std())
        assert np.median(errors) < 0.3


def test_songs_made_with_other_settings_are_not_taken_and_not_lost(tmp_path):
    def song(**settings):
        (track,) = open_dataset("generated", str(tmp_path), {"songs": 1} | settings).train
        return track.target[0].path, len(load_track(track, 16000).mixture)

    first, second = song(seconds=1), song(seconds=2)
    assert first == (tmp_path / "song_000/vocals.wav", 16000) and second[1] == 32000
    written = first[0].stat().st_mtime_ns
    assert song(seconds=1) == first and first[0].stat().st_mtime_ns == written


def test_songs_of_unknown_making_serve_only_the_run_that_began_on_them(tmp_path):
    (old,) = read_generated(tmp_path, songs=1, seconds=1).train
    for earlier in (True, False):
        (track,) = open_dataset("generated", str(tmp_path), {"songs": 1}, earlier=earlier).train
        assert (track.target == old.target) == earlier


def test_bands_are_rendered_once_as_backing_tracks(tmp_path):
    if not (shutil.which("fluidsynth") and Path(DEBIAN_FONTS[1]).exists()):
        pytest.skip("needs FluidSynth and a sound font")
    tracks = read_bands(tmp_path, songs=2, fonts=DEBIAN_FONTS[1:]).train
    for track in tracks:
        seconds = load_track(track, 16000).mixture.reshape(6, 16000)
        assert track.is_backing and (seconds.std(1) > 0.005).all()
    assert read_bands(tmp_path, songs=2, fonts=["absent.sf2"]).train == tracks


def test_a_missing_sound_font_is_explained(tmp_path):
    with pytest.raises(MajlError, match=r"absent\.sf2.*apt-get install"):
        read_bands(tmp_path, songs=1, fonts=["absent.sf2"])


@pytest.mark.parametrize("seed", range(6))
def test_even_tones_sound_where_and_as_their_labels_say(seed):
    audio, curve = sing(np.random.default_rng(seed), 3, even_share=1)
    steps = audio.reshape(len(curve.times), -1)
    voiced = curve.frequencies > 0
    assert voiced.mean() > 0.5
    deep_in_a_gap = ~np.convolve(voiced, np.ones(9), "same").astype(bool)
    assert not np.abs(steps[deep_in_a_gap]).max(initial=0) > 1e-6
    first_note = audio[320:2240]
    period = 16000 / np.median(curve.frequencies[4:28])
    delayed = np.interp(np.arange(len(first_note)) + 320 + period, np.arange(len(audio)), audio)
    assert np.corrcoef(first_note, delayed)[0, 1] > 0.8
