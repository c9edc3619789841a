"""Channels that hold two recordings, as karaoke files and old stereo have them."""

import numpy as np
import pytest
import soundfile
from helpers import tone

from majl_plugins import Options, separate
from majl_plugins.data.synthesis.tones import accompany
from majl_plugins.inference.passes import in_passes

VOICE = np.pad(tone(220, 1.5, vibrato=0.3), 4000)
BAND = 0.2 * accompany(np.random.default_rng(0), 2)[: len(VOICE)].astype(np.float32)


def sdr(truth, estimate):
    return 10 * np.log10(np.square(truth).sum() / np.square(truth - estimate).sum())


@pytest.mark.parametrize("side", [0, 1])
def test_a_voice_beside_the_band_stays_on_its_side_with_its_pitch_and_its_parts(side):
    song = np.roll(np.stack([VOICE, BAND], 1), side, 1)
    found = separate(song, 16000)
    assert sdr(song * np.roll([1, 0], side), found.vocals) > 18
    assert [note.pitch for note in found.notes] == pytest.approx([57], abs=0.5)
    voices = separate(song, 16000, options=Options(stems="lead_vocals,backing_vocals")).stems
    assert np.allclose(voices["lead_vocals"] + voices["backing_vocals"], found.vocals, atol=1e-5)


@pytest.mark.parametrize(("shared", "runs"), [(0.0, 2), (0.5, 1)])
def test_only_unrelated_channels_are_heard_alone(shared, runs):
    left, right, centre = np.random.default_rng(0).normal(size=(3, 48000)).astype(np.float32)
    audio, heard = np.stack([left, 3 * right]) + 2 * shared * centre, []
    network = in_passes(lambda x: heard.append(x) or (x / 2, np.zeros(1)), 1, listens_to_mid=True)
    assert np.allclose(network(audio[None])[0], audio / 2, atol=1e-5) and len(heard) == runs


def test_real_karaoke_files(real_data):
    clips = sorted(real_data.glob("MIR-1K/Wavfile/bug_*"))[::8]
    songs = [soundfile.read(clip, dtype="float32")[0] for clip in clips]
    assert np.mean([sdr(song * [0, 1], separate(song, 16000).vocals) for song in songs]) > 18
