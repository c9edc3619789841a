import numpy as np
import pytest
import soundfile
from helpers import encode, tone, write_audio, write_text
from media import beep_times, beeps

from majl_plugins import MajlError
from majl_plugins.audio.reader import AudioReader

CODECS = {"mp3": "libmp3lame", "m4a": "aac", "opus": "libopus"}


def read(path):
    with AudioReader(path) as reader:
        return np.concatenate(list(reader.blocks())), reader.rate


def write(path, samples, rate):
    codec = CODECS.get(path.suffix[1:])
    return encode(path, codec, [samples], rate) if codec else write_audio(path, samples, rate)


@pytest.mark.parametrize("suffix", [*CODECS, "ogg"])
def test_a_click_keeps_its_time_in_lossy_files(tmp_path, suffix):
    click = np.zeros((96000, 2))
    click[24000] = 0.9
    samples, rate = read(write(tmp_path / f"click.{suffix}", click, 48000))
    assert (rate, samples.shape) == (48000, click.shape)
    assert abs(int(np.abs(samples[:, 0]).argmax()) - 24000) <= 2


@pytest.mark.parametrize("suffix", [*CODECS, "ogg", "wav", "flac", "aiff"])
def test_a_cut_off_file_is_refused(tmp_path, suffix):
    noise = np.random.default_rng(0).normal(0, 0.1, (192000, 1))
    path = write(tmp_path / f"song.{suffix}", noise, 48000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(MajlError, match=f"song.{suffix}: .*cut off"):
        read(path)


def test_a_wav_file_from_a_pipe_is_whole(tmp_path):
    path = write_audio(tmp_path / "song.wav", tone(220, 1))
    content = bytearray(path.read_bytes())
    content[4:8] = content[40:44] = b"\xff" * 4
    path.write_bytes(content)
    assert len(read(path)[0]) == 16000


def test_a_playlist_does_not_open_other_files(tmp_path):
    write_audio(tmp_path / "other.wav", tone(220, 1))
    with pytest.raises(MajlError, match="not an audio file"):
        read(write_text(tmp_path / "song.mp3", "ffconcat version 1.0\nfile other.wav\n"))


@pytest.mark.parametrize(
    ("suffix", "subtype", "channels"),
    [
        *[("wav", kind, 2) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        *[("wav", "ULAW", 1), ("wav", "PCM_16", 12), ("aiff", "PCM_24", 2), ("caf", "ALAC_16", 1)],
        *[("flac", "PCM_S8", 1), ("flac", "PCM_16", 8), ("flac", "PCM_24", 2), ("au", "ALAW", 1)],
        *[("nist", "PCM_16", 1), ("rf64", "FLOAT", 2), ("w64", "PCM_16", 2), ("ogg", "VORBIS", 2)],
    ],
)
@pytest.mark.parametrize("frames", [1, 70_001])
def test_samples_are_those_of_another_decoder(tmp_path, caplog, suffix, subtype, channels, frames):
    path = tmp_path / f"song.{suffix}"
    soundfile.write(
        path, np.random.default_rng(0).normal(0, 0.1, (frames, channels)), 8000, subtype
    )
    expected = soundfile.read(path, dtype="float32", always_2d=True)[0]
    with AudioReader(path) as reader:
        samples = np.concatenate(list(reader.blocks()))
    assert samples.dtype == np.float32 and len(samples) == reader.frames == frames
    assert np.abs(samples - expected).max() <= 1e-6 * (suffix == "ogg") and not caplog.text


def test_opus_has_the_rate_of_its_recording(tmp_path):
    soundfile.write(tmp_path / "a.opus", beeps([0.5], 1, 16000), 16000, "OPUS", format="OGG")
    with AudioReader(tmp_path / "a.opus") as reader:
        samples = np.concatenate(list(reader.blocks()))
    assert reader.rate == reader.frames == len(samples) == 16000
    assert beep_times(samples, 16000) == pytest.approx([0.5], abs=0.001)
