import numpy as np
import pytest
import soundfile
import soxr
from helpers import play, write_audio

from majl_plugins import AudioSource, Track
from majl_plugins.evaluation.trained_tracks import trained_among, training_marks


def tune(seed, lowest=55, seconds=6):
    keys = np.random.default_rng(seed).integers(lowest, lowest + 12, 2 * seconds)
    return play([(n / 2, n / 2 + 0.4, key) for n, key in enumerate(keys)], seconds)


def song(path, audio, rate=16000, **facts):
    return Track(path.stem, (AudioSource(write_audio(path, audio, rate)),), **facts)


def test_a_track_is_known_under_another_name_level_rate_layout_and_encoding(tmp_path):
    voice, band = tune(1), tune(2, 40)
    path = write_audio(tmp_path / "clip.wav", np.stack([band, voice], 1))
    clip = Track("clip", target=(AudioSource(path, 1),), accompaniment=(AudioSource(path, 0),))
    stereo = np.tile(0.3 * soxr.resample(voice + band, 16000, 44100)[:, None], 2)
    copies = [song(tmp_path / name, stereo, 44100) for name in ("a.flac", "b.mp3", "c.ogg")]
    assert trained_among(copies, training_marks([clip])) == copies


def test_other_songs_of_the_same_name_or_over_the_same_band_are_not_known(tmp_path):
    band = tune(0, 40)
    mine = song(tmp_path / "mine/song1.wav", tune(1) + band, song="song1")
    others = [song(tmp_path / f"{n}/song1.wav", tune(n) + band, song="song1") for n in range(2, 22)]
    assert trained_among([*others, mine], training_marks([mine])) == [mine]


def test_short_clips_that_share_only_their_length_and_a_loud_hiss_are_told_apart(tmp_path):
    hiss = np.random.default_rng(0).normal(0, 0.2, 16000)
    clips = [
        song(tmp_path / f"{key}.wav", play([(0, 1, key)], 1) / 2 + hiss) for key in range(50, 70)
    ]
    assert trained_among(clips, training_marks(clips[:1])) == clips[:1]


def test_marks_owe_nothing_to_a_users_names_and_never_change(tmp_path):
    first = song(tmp_path / "secret.wav", tune(1), song="secret", singer="Ann")
    second = song(tmp_path / "other.wav", tune(1))
    # Stored models hold such marks, so this value may not be renewed.
    (mark,) = training_marks([first, second])
    assert (int(mark, 16) ^ 0x037A70856C32E79931F8FA152B8F74A0).bit_count() <= 2


def test_songs_that_start_with_a_long_silence_are_told_apart(tmp_path):
    first, second = (song(tmp_path / f"{n}.flac", np.pad(tune(n), (800000, 0))) for n in (1, 2))
    silent = song(tmp_path / "silent.wav", np.zeros(16000))
    assert trained_among([first, second, silent], training_marks([first, silent])) == [first]


@pytest.mark.parametrize("name", ["Music Delta - 80s Rock", "train/music_delta_80s_rock (bass)"])
def test_a_public_song_is_known_in_another_datasets_mix(tmp_path, name):
    medleydb = song(tmp_path / "a.wav", tune(1), song="MusicDelta_80sRock")
    audio = song(tmp_path / "b.wav", tune(2)).mixture
    tracks = [Track(name, audio, target_name="bass"), Track("Music Delta - Rock", audio)]
    assert trained_among(tracks, training_marks([medleydb])) == tracks[:1]


def test_the_official_wav_of_a_clip_is_known_from_a_rounded_copy(real_data, tmp_path):
    official = real_data / "formats/mir1k/Wavfile/tammy_1_01.wav"
    clips = sorted((real_data / "MIR-1K/Wavfile").glob("tammy_1_0*"))
    length = soundfile.info(official).frames
    copies = [song(tmp_path / path.name, soundfile.read(path, length)[0]) for path in clips]
    marks = training_marks([Track("official", (AudioSource(official),))])
    assert [track.name for track in trained_among(copies, marks)] == ["tammy_1_01"]
