import errno
import io
import os

import av
import mediafile
import mutagen
import numpy as np
import pytest
import soundfile
from helpers import identity_model, write_audio
from media import beep_times, beeps, read, write_media

from majl_plugins import Options, separate_files
from majl_plugins.audio import writer as writing
from majl_plugins.audio.writer import audio_writer

COVER = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
TAGS = {"title": "歌 песня", "artist": "Ann", "album": "First", "track": 3, "year": 1999}
SOURCES = {"mp3": "libmp3lame", "flac": "flac", "m4a": "aac", "opus": "libopus"}


def stem_of(song, **options):
    options = Options(**options)
    (outcome,) = separate_files(song, song.parent / "out", identity_model(), options)
    assert outcome.error is None
    return outcome.folder / f"vocals.{options.format}"


@pytest.mark.parametrize("audio_format", ["wav", "flac", "mp3"])
@pytest.mark.parametrize("suffix", SOURCES)
def test_tags_and_cover_reach_the_stems(tmp_path, suffix, audio_format):
    song = write_media(tmp_path / f"song.{suffix}", SOURCES[suffix], beeps([0.1], 0.3))
    tagged = mediafile.MediaFile(song)
    tagged.update(TAGS | {"art": COVER, "rg_track_gain": -6.0})
    tagged.save()
    path = stem_of(song, format=audio_format)
    stem = mediafile.MediaFile(path)
    assert {name: getattr(stem, name) for name in TAGS} == TAGS
    assert stem.art == COVER and stem.rg_track_gain is None
    assert len(read(path)[0]) == len(soundfile.read(path)[0]) == 14400


@pytest.mark.parametrize("suffix", ["mkv", "wav"])
def test_tags_that_only_ffmpeg_reads(tmp_path, suffix):
    tags = {"title": "Song", "artist": "Ann", "date": "1999-12-31", "track": "3"}
    song = write_media(tmp_path / f"song.{suffix}", "pcm_s16le", beeps([], 0.1), tags=tags)
    stem = mutagen.File(stem_of(song, format="flac"))
    assert [stem[name] for name in ("title", "artist", "date", "tracknumber")] == [
        [value] for value in tags.values()
    ]


def test_a_cover_that_is_no_picture_is_reported(tmp_path, caplog):
    song = write_audio(tmp_path / "song.flac", np.zeros(800))
    flac, picture = mutagen.File(song), mutagen.flac.Picture()
    picture.data = b"words"
    flac.add_picture(picture)
    flac.save()
    assert mediafile.MediaFile(stem_of(song, format="mp3")).art is None
    assert "song.flac: a cover" in caplog.text


@pytest.mark.parametrize(
    ("rate", "asked", "kbps"), [(44100, None, 320), (44100, 96, 96), (8000, None, 64)]
)
def test_the_bit_rate_of_mp3(tmp_path, rate, asked, kbps):
    song = write_audio(tmp_path / "live: 1999" / "song.wav", beeps([0.5], 2, rate, 2), rate)
    stem = stem_of(song, format="mp3", bitrate=asked)
    assert stem.stat().st_size * 8 / 2 == pytest.approx(1000 * kbps, rel=0.15)
    assert beep_times(*read(stem)) == pytest.approx([0.5], abs=0.001)


@pytest.mark.parametrize("audio_format", ["wav", "flac"])
@pytest.mark.parametrize("layout", ["5.1", "5.1(side)", "2.1", "4.0"])
def test_stems_name_their_channels_as_the_song_does(tmp_path, audio_format, layout):
    samples = beeps([], 0.1, channels=av.AudioLayout(layout).nb_channels)
    song = write_media(tmp_path / "song.wav", "pcm_s16le", samples, layout=layout)
    with av.open(stem_of(song, format=audio_format)) as stem:
        assert stem.streams.audio[0].layout.name == layout


@pytest.mark.parametrize(("rf64", "kind"), [("auto", "WAV"), ("always", "RF64")])
def test_wav_keeps_its_samples_and_tags_in_either_form(tmp_path, monkeypatch, rf64, kind):
    monkeypatch.setitem(writing._OPTIONS["wav"], "rf64", rf64)
    frames = 1000
    samples = np.random.default_rng(0).normal(0, 1, (frames, 2)).astype(np.float32)
    with audio_writer(tmp_path / "stem.wav", 44100, 2, tags={"title": "Long"}) as append:
        append(samples[:10])
        append(np.asfortranarray(samples[10:]))
    assert soundfile.info(tmp_path / "stem.wav").format == kind
    assert np.array_equal(soundfile.read(tmp_path / "stem.wav", dtype="float32")[0], samples)
    with av.open(io.BytesIO((tmp_path / "stem.wav").read_bytes())) as stem:
        assert (stem.metadata["title"], stem.streams[0].duration) == ("Long", frames)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3"])
def test_a_full_disk_is_an_error_of_the_system(tmp_path, suffix):
    if not os.path.exists("/dev/full"):
        pytest.skip("needs a device that is always full")
    (path := tmp_path / f"stem.{suffix}").symlink_to("/dev/full")
    with pytest.raises(OSError) as error, audio_writer(path, 44100, 1) as append:
        append(np.zeros((100, 1), np.float32))
    assert error.value.errno == errno.ENOSPC
