import numpy as np
import pytest
from helpers import identity_model, tone
from media import read, write_media

from majl_plugins import separate, separate_files
from majl_plugins.audio.channels import usual_layout
from majl_plugins.inference.channels import Panner, Spreader, stereo_mix

RATE = 16000


def sdr(estimate, truth):
    return 10 * np.log10(np.square(truth).sum() / np.square(estimate - truth).sum())


def sources(seconds=3):
    """A voice that rests every other half second, and a band of five unrelated noises."""
    voice = tone(220, seconds, vibrato=0.3) * (np.arange(seconds * RATE) // 8000 % 2 == 0)
    return voice[:, None], np.random.default_rng(0).normal(0, 0.1, (len(voice), 6))


def spread(song, stereo_voice, cuts=()):
    spreader = Spreader(RATE, stereo_mix(usual_layout(6)), 1)
    pairs = list(zip(np.split(song, cuts), np.split(stereo_voice, cuts), strict=True))
    return np.concatenate(
        [spreader.process(a, [b], n == len(pairs))[0] for n, (a, b) in enumerate(pairs, 1)]
    )


def test_a_voice_alone_in_the_centre_comes_out_cleaner_than_the_model_gave_it():
    voice, band = sources()
    voice, band = np.float32(voice * [0, 0, 1, 0, 0, 0]), np.float32(band * [1, 1, 0, 0, 1, 1])
    gains = stereo_mix(usual_layout(6))
    rough = (0.7 * voice + 0.2 * band) @ gains
    whole = spread(voice + band, rough)
    assert sdr(whole, voice) > sdr(rough, voice @ gains) + 3
    assert np.allclose(spread(voice + band, rough, [1, 700, 20001]), whole, atol=1e-5)


def test_surround_is_no_worse_than_stereo(shipped):
    voice, band = sources()
    scores = []
    # One loudspeaker needs 3 dB more to be as loud as two.
    surround = [0, 0, 2**0.5, 0, 0, 0], [1, 1, 0, 0, 0.5, 0.5]
    for in_voice, in_band in (([1, 1], [1, 1]), surround):
        song = voice * in_voice + band[:, : len(in_band)] * in_band
        scores.append(sdr(separate(song, RATE, shipped).vocals, voice * in_voice))
    assert scores[1] >= scores[0]


@pytest.mark.parametrize("channels", [3, 6, 12])
def test_a_model_that_keeps_everything_leaves_every_channel_as_it_was(channels):
    song = np.stack([tone(200 + 50 * channel, 1) for channel in range(channels)], 1)
    assert sdr(separate(song, RATE, identity_model()).vocals, song) > 40


def test_the_file_s_own_layout_says_which_channel_is_the_centre(tmp_path):
    heard, model = [], identity_model()
    model.estimator.register_forward_pre_hook(lambda _, inputs: heard.append(inputs[0][0]))
    # The third channel is the subwoofer's in 2.1, and would be the centre by count alone.
    song = np.stack([tone(hz, 1, gains=[1]) for hz in (1000, 1000, 60)], 1)
    path = write_media(tmp_path / "song.wav", "pcm_s16le", song, rate=RATE, layout="2.1")
    (outcome,) = separate_files(path, tmp_path, model)
    spectrum = np.abs(np.fft.rfft(heard[0][:RATE]))
    assert spectrum[60] < 0.2 * spectrum[1000]
    assert read(outcome.folder / "vocals.wav")[0].shape == song.shape


@pytest.mark.parametrize("gains", [(1, 1), (2, 0), (0.5, 1.5)])
def test_a_bass_keeps_its_place_and_takes_nothing_of_a_wide_band(gains):
    bass, wide = tone(55, 2, 8000), np.random.default_rng(0).normal(0, 0.1, (16000, 1)) * [1, -1]
    placed = bass[:, None] * np.float32(gains)
    stem = Panner(2).process((placed + wide).astype(np.float32), bass, True)
    assert np.abs(stem - placed)[8000:].max() < 0.02
