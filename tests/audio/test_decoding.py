"""Files that a player plays although they are joined, damaged or out of the ordinary."""

import io
import re
import struct
from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile
from helpers import write_audio
from hypothesis import given, settings
from hypothesis import strategies as st
from media import beep_times, beeps, read, write_media
from mutagen.ogg import OggPage
from pytest import approx

from majl_plugins import AudioSource, MajlError
from majl_plugins.audio.reader import AudioReader, read_mono

TIMES = [0.5, 3.5]
NOISE = np.random.default_rng(1).bytes(20000)
ZEROS = bytes(20000)
CODECS = {
    **{"mp3": "libmp3lame", "mp2": "mp2", "opus": "libopus", "aac": "aac", "m4a": "aac"},
    **{"ac3": "ac3", "flac": "flac", "wv": "wavpack", "mka": "libopus", "ts": "mp2"},
}
VIDEOS = {
    "mkv": ("libopus", "mpeg4"),
    "mp4": ("aac", "mpeg4"),
    "mov": ("aac", "mpeg4"),
    "flv": ("aac", "flv"),
    "ts": ("aac", "mpeg2video"),
    "mpg": ("mp2", "mpeg2video"),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A function that gives the bytes of a song with two beeps."""
    folder, known = tmp_path_factory.mktemp("made"), {}

    def make(suffix, rate=48000, channels=1, summary=True):
        key, path = (suffix, rate, channels, summary), folder / f"song.{suffix}"
        if key not in known:
            samples, options = beeps(TIMES, 4, rate, channels), {}
            if not summary:
                options = {"write_xing": "0", "id3v2_version": "0"}
            if suffix in CODECS:
                write_media(path, CODECS[suffix], samples, rate=rate, options=options)
            else:
                write_audio(path, samples, rate)
            known[key] = path.read_bytes()
        return known[key]

    return make


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    """A function from a file's bytes to its samples and rate."""
    folder = tmp_path_factory.mktemp("played")

    def decode(content, suffix):
        (folder / f"song.{suffix}").write_bytes(content)
        return read(folder / f"song.{suffix}")

    return decode


def reported_times(caplog):
    return [float(time) for time in re.findall(r"(\d+\.\d\d) s", caplog.text)]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"", bytes(2048)),
        (bytes(3000), b""),
        (b"", b"TAG" + b"\xff\xfb\x90 title".ljust(125)),
        (b"", b"APETAGEX" + NOISE + b"APETAGEX" + bytes(24) + b"TAG" + bytes(125)),
        (b"", b"LYRICSBEGINLYR00005words000024LYRICS200"),
    ],
    ids=["padding", "leading padding", "ID3v1", "APE", "lyrics"],
)
def test_padding_and_tags_change_nothing_in_an_mp3(made, play, caplog, before, after):
    samples, _ = play(before + made("mp3") + after, "mp3")
    assert len(samples) == 4 * 48000 and np.array_equal(samples, play(made("mp3"), "mp3")[0])
    assert not caplog.text


@settings(max_examples=20)
@given(place=st.floats(0.3, 0.6), count=st.integers(0, 3000), junk=st.sampled_from([NOISE, ZEROS]))
def test_mp3_keeps_its_time_whatever_bytes_are_overwritten(made, play, place, count, junk):
    content, middle = made("mp3", 44100), round(place * len(made("mp3", 44100)))
    samples, rate = play(content[:middle] + junk[:count] + content[middle + count :], "mp3")
    assert len(samples) == approx(4 * rate, abs=0.03 * rate)
    assert beep_times(samples[3 * rate :], rate) == approx([0.5], abs=0.03)


def test_an_mp3_that_lost_bytes_is_read_to_its_end_and_named(made, play, caplog):
    # At 64 kb/s, 4,000 bytes are half a second.
    samples, rate = play(made("mp3")[:15000] + made("mp3")[19000:], "mp3")
    assert beep_times(samples, rate)[-1] == approx(3, abs=0.05)
    assert re.search(r"song\.mp3: 0\.[45]\d s are missing", caplog.text)


@pytest.mark.parametrize("summary", [True, False])
def test_a_cover_between_joined_mp3s_takes_no_time(made, play, caplog, summary):
    # An ID3 tag's size is written seven bits to a byte: 20,000 = (1 * 128 + 28) * 128 + 32.
    song = b"ID3\3\0\0\0\x01\x1c\x20" + NOISE + made("mp3", summary=summary)
    samples, rate = play(song + b"TAG" + bytes(125) + song, "mp3")
    assert beep_times(samples, rate) == approx([0.5, 3.5, 4.5, 7.5], abs=0.001 if summary else 0.06)
    assert not caplog.text


@pytest.mark.parametrize("suffix", ["mp3", "mp2", "aac", "ac3", "flac", "ogg", "opus"])
@pytest.mark.parametrize(("lost", "stray"), [(7, 0), (0, 7), (900, 900)])
def test_damage_is_reported_and_later_audio_keeps_its_place(
    made, play, caplog, suffix, lost, stray
):
    content = made(suffix, summary=suffix != "mp3")
    clean, middle = play(content, suffix)[0], len(content) * 11 // 20
    samples, rate = play(content[:middle] + bytes(stray) + content[middle + lost :], suffix)
    assert beep_times(samples, rate)[-1] == approx(beep_times(clean, rate)[-1], abs=0.002)
    assert len(samples) == approx(len(clean), abs=100)
    assert f"song.{suffix}: " in caplog.text and reported_times(caplog)
    assert all(0.9 < time < 3.1 for time in reported_times(caplog))


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "opus", "flac"])
@pytest.mark.parametrize("first", [(48000, 2), (24000, 1)])
def test_joined_files_are_read_whole_in_their_best_format(made, play, caplog, suffix, first):
    samples, rate = play(made(suffix, *first) + made(suffix, 48000, 2), suffix)
    assert (rate, samples.shape) == (48000, (8 * 48000, 2))
    for channel in np.hsplit(samples, 2):
        assert beep_times(channel, rate) == approx([0.5, 3.5, 4.5, 7.5], abs=0.001)
    assert reported_times(caplog) == ([] if first == (48000, 2) else [4])


@pytest.mark.parametrize("suffix", ["aac", "ts", "ac3"])
@pytest.mark.parametrize("second", [(48000, 2), (32000, 1)])
def test_other_streams_go_on_after_a_join_or_a_change_of_format(made, play, suffix, second):
    samples, rate = play(made(suffix, 48000, 2) + made(suffix, *second), suffix)
    # These formats do not say how much their encoders add at either end.
    assert beep_times(samples, rate) == approx([0.5, 3.5, 4.5, 7.5], abs=0.1)


def test_mp3_inside_wav(tmp_path, capfd):
    samples, rate = read(write_media(tmp_path / "song.wav", "libmp3lame", beeps(TIMES, 4)))
    # WAV has no place for LAME's delay of 1,105 samples.
    assert beep_times(samples[1105:], rate) == approx(TIMES, abs=0.001)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", VIDEOS)
@pytest.mark.parametrize("fault", ["dropout", "late start"])
def test_sound_stays_in_time_with_the_picture(tmp_path, caplog, suffix, fault):
    codec, picture = VIDEOS[suffix]
    flaw, delay = ({"dropout": (1, 2)}, 0) if fault == "dropout" else ({"delay": 12.7}, 12.7)
    path = write_media(tmp_path / f"film.{suffix}", codec, beeps(TIMES, 4), picture=picture, **flaw)
    samples, rate = read(path)
    first, last = beep_times(samples, rate)
    assert first == approx(0.5 + delay, abs=0.025) and last - first == approx(3, abs=0.003)
    assert reported_times(caplog) == approx([1] if fault == "dropout" else [], abs=0.1)


@pytest.mark.parametrize(("suffix", "codec"), [("wma", "wmav2"), ("webm", "libopus")])
def test_coarse_timestamps_are_not_taken_for_dropouts(tmp_path, caplog, suffix, codec):
    first, last = beep_times(*read(write_media(tmp_path / f"a.{suffix}", codec, beeps(TIMES, 4))))
    assert last - first == approx(3, abs=0.0005) and not caplog.text


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_the_default_track_is_read_unless_one_is_named(tmp_path, suffix):
    tracks = beeps([0.2], 1), beeps([0.6], 1)
    path = write_media(tmp_path / f"film.{suffix}", "aac", *tracks, default=1)
    assert beep_times(*read(path)) == approx([0.6], abs=0.025)
    for source, time in ((AudioSource(path), 0.6), (AudioSource(path, stream=0), 0.2)):
        assert beep_times(read_mono([source], 16000)[:, None], 16000) == approx([time], abs=0.025)


@pytest.mark.parametrize("suffix", ["mka", "wv"])
def test_other_formats_that_state_their_length_are_refused_when_cut_off(made, play, suffix):
    with pytest.raises(MajlError, match=r"cut off: it ends at [12]\.\d+ s of 4\.0"):
        play(made(suffix)[: len(made(suffix)) * 2 // 3], suffix)


@pytest.mark.parametrize(("suffix", "picture"), [("avi", "mpeg4"), ("flv", "flv")])
def test_a_video_that_is_cut_off_is_refused(tmp_path, play, suffix, picture):
    path = write_media(tmp_path / f"film.{suffix}", "aac", beeps(TIMES, 4), picture=picture)
    assert len(beep_times(*read(path))) == 2
    with pytest.raises(MajlError, match="cut off"):
        play(path.read_bytes()[: path.stat().st_size * 2 // 3], suffix)


def test_a_dropout_in_an_ogg_file_repeats_nothing(tmp_path, caplog):
    path = write_media(tmp_path / "call.opus", "libopus", beeps(TIMES, 4), dropout=(1, 2))
    assert beep_times(*read(path)) == approx(TIMES, abs=0.001) and "dropout" in caplog.text


@pytest.mark.parametrize("suffix", ["opus", "flac"])
def test_damage_to_the_first_audio_does_not_shift_the_rest(made, play, caplog, suffix):
    content = made(suffix)
    with av.open(io.BytesIO(content)) as file:
        start = next(file.demux()).pos
    samples, rate = play(content[:start] + bytes(50) + content[start + 50 :], suffix)
    assert beep_times(samples, rate)[-1] == approx(3.5, abs=0.01) and "at 0.00 s" in caplog.text


def test_a_joined_file_that_is_cut_off_does_not_hide_the_next(made, play, caplog):
    samples, rate = play(made("opus")[: len(made("opus")) // 2] + made("opus"), "opus")
    assert beep_times(samples[-4 * rate :], rate) == approx(TIMES, abs=0.001)
    assert "one of the joined files is cut off" in caplog.text
    with pytest.raises(MajlError, match="limit of 1000 joined parts"):
        play(made("opus") + made("opus")[:47] * 1000, "opus")


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [
        *[("wav", "pcm_s16le"), ("au", "pcm_s16be"), ("flac", "flac")],
        *[("mp3", "libmp3lame"), ("matroska", "flac"), ("ogg", "libopus")],
    ],
)
def test_a_file_that_was_written_to_a_pipe_is_whole(play, caplog, suffix, codec):
    content = io.BytesIO()
    with av.open(SimpleNamespace(write=content.write), "w", suffix) as container:
        stream = container.add_stream(codec, 48000, layout="mono")
        frame = av.AudioFrame.from_ndarray(beeps(TIMES, 4).astype("f4").T, "flt", "mono")
        frame.rate, frame.pts = 48000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    samples, rate = play(content.getvalue(), suffix)
    assert beep_times(samples, rate) == approx(TIMES, abs=0.025) and not caplog.text
    assert len(samples) == approx(4 * rate, abs=2304 * (suffix == "mp3"))


def test_a_whole_ogg_file_that_overstates_its_length_is_read(made, play):
    content = made("ogg")
    last = bytearray(content[content.rfind(b"OggS") :])
    last[6:14], last[22:26] = struct.pack("<q", 4 * 48000 + 3000), bytes(4)
    checksum = 0
    for byte in last:
        checksum ^= byte << 24
        for _ in range(8):
            checksum = checksum << 1 ^ 0x104C11DB7 * (checksum >> 31)
    last[22:26] = struct.pack("<I", checksum)
    assert beep_times(*play(content[: -len(last)] + last, "ogg")) == approx(TIMES, abs=0.001)


@pytest.mark.parametrize(("songs", "audio_packets"), [(1, 0), (1, 1), (2, 1)])
def test_an_ogg_file_whose_tagger_left_the_old_headers_in(made, play, caplog, songs, audio_packets):
    file = io.BytesIO(made("ogg"))
    pages = [OggPage(file) for _ in range(made("ogg").count(b"OggS\0"))]
    pages.insert(2, again := OggPage())
    again.serial, again.position = pages[0].serial, -104 * audio_packets
    again.packets = OggPage.to_packets(pages[:2]) + pages[3].packets[:audio_packets]
    del pages[3].packets[:audio_packets]
    samples, _ = play(b"".join(page.write() for page in pages) * songs, "ogg")
    assert np.array_equal(samples, np.tile(play(made("ogg"), "ogg")[0], (songs, 1)))
    assert not caplog.text


def test_an_unfinished_download_is_refused_by_its_start(play):
    with pytest.raises(MajlError, match="starts with megabytes of zeros"):
        play(bytes(5_000_000), "mp3")


def test_a_wav_file_whose_size_has_wrapped_at_4_gb(tmp_path):
    path = write_audio(tmp_path / "long.wav", np.full((1000, 2), 0.5), 48000, "PCM_16")
    with path.open("r+b") as file:
        # The file is sparse, so it takes no room on the disk.
        file.seek(44 + 4000 + (1 << 32))
        file.write(b"LIST" + struct.pack("<I", 4) + b"INFO")
    with AudioReader(path) as reader:
        assert reader.frames == 1000 + (1 << 30)
        block = next(reader.blocks())
    assert len(block) > 1000 and (block[:1000] == 0.5).all() and not block[1000:].any()


def test_what_follows_the_end_of_a_wav_file_is_reported(made, play, caplog):
    assert len(play(made("wav") * 2, "wav")[0]) == 4 * 48000
    assert "more data follows, but the header ends the audio at 4.00 s" in caplog.text


def test_a_wav_file_whose_size_was_never_written(made, play, caplog):
    content = made("wav")
    samples, _ = play(content[:4] + bytes(4) + content[8:40] + bytes(4) + content[44:], "wav")
    assert np.array_equal(samples, play(content, "wav")[0]) and not caplog.text


@pytest.mark.parametrize("suffix", ["ogg", "opus", "ac3", "m4a", "flac"])
def test_the_centre_channel_comes_third_in_every_format(tmp_path, suffix):
    samples, path = np.zeros((48000, 6)), tmp_path / f"song.{suffix}"
    if suffix == "ogg":
        # Vorbis has the order left, centre, right, and libsndfile writes what it is given.
        samples[:, 1:2] = beeps([0.5], 1)
        soundfile.write(path, samples, 48000)
    else:
        samples[:, 2:3] = beeps([0.5], 1)
        write_media(path, CODECS[suffix], samples, layout="5.1")
    with AudioReader(path) as reader:
        assert reader.layout[:4] == ("FL", "FR", "FC", "LFE")
        assert list(np.abs(next(reader.blocks())).max(0) > 0.25) == [0, 0, 1, 0, 0, 0]


def test_a_timestamp_hours_away_is_refused(tmp_path):
    path = write_media(tmp_path / "film.mkv", "libopus", beeps([], 1), picture="mpeg4")
    with av.open(path) as source, av.open(tmp_path / "far.mkv", "w") as target:
        stream = target.add_stream_from_template(source.streams.audio[0])
        for number, packet in enumerate(p for p in source.demux(audio=0) if p.size):
            packet.pts = packet.dts = packet.pts + 7_200_000 * (number >= 25)
            packet.stream = stream
            target.mux(packet)
    with pytest.raises(MajlError, match=r"far\.mkv: its gaps pass the limit of 60 minutes"):
        read(tmp_path / "far.mkv")


EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 400), st.binary(max_size=8)), max_size=4)


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "wav", "mka"])
@settings(max_examples=15)
@given(edits=EDITS)
def test_any_edit_gives_finite_audio_or_one_line(made, play, suffix, edits):
    content = bytearray(made(suffix, 8000))
    for place, lost, stray in edits:
        # Cubing sends most edits to the headers.
        start = int(place**3 * len(content))
        content[start : start + lost] = stray
    try:
        assert np.isfinite(play(content, suffix)[0]).all()
    except MajlError as error:
        assert f"song.{suffix}: " in str(error) and "\n" not in str(error)
