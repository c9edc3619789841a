"""Writing audio in blocks, as WAV, FLAC or MP3.

libsndfile does neither through soundfile: it needs the length first, and takes no channel mask.
"""

import io
import os
import shutil
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from errno import EFBIG, EIO, ENOSPC
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from majl_plugins.audio.channels import Layout, channel_mask, usual_layout
from majl_plugins.audio.decoding.mp3 import LAYER_3_KBPS, LOW_RATE_KBPS
from majl_plugins.audio.tags import Tags, write_tags
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

_LARGEST_RIFF_BYTES = 0xFFFFFFFF
_SEE_DS64 = 0xFFFFFFFF
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
# It follows the codec's number.
_GUID_ENDING = bytes.fromhex("000000001000800000aa00389b71")

Append = Callable[[Floats], None]

# Float WAV never clips, and holds 24-bit samples exactly.
FORMATS = ("wav", "flac", "mp3")
# The bits that a sample may have. The last is the default, and 32 bits are a float.
DEPTHS = {"wav": (16, 24, 32), "flac": (16, 24)}
# The kilobits a second that LAME can write at each sample rate.
MP3_BITRATES = {
    **dict.fromkeys((8000, 11025, 12000), LOW_RATE_KBPS[1:9]),
    **dict.fromkeys((16000, 22050, 24000), LOW_RATE_KBPS[1:]),
    **dict.fromkeys((32000, 44100, 48000), LAYER_3_KBPS[1:]),
}
_MOST_CHANNELS = {"flac": 8, "mp3": 2}
_FULL_SCALE = 1 - 2.0**-23


class WavWriter:
    """Appends to an open file, whose header is right only after `finish`."""

    def __init__(self, file: BinaryIO, rate: int, layout: Layout, depth: int = 32) -> None:
        self._file, self._rate, self._layout, self._depth = file, rate, layout, depth
        self._frames = 0
        file.write(self._header(0))

    def append(self, block: Floats) -> None:
        """Write (frames, channels)."""
        if self._depth == 32:
            self._file.write(np.ascontiguousarray(block, "<f4").data)
        else:
            octets = _whole_numbers(block, self._depth).reshape(-1, 1).view(np.uint8)
            self._file.write(octets[:, -self._depth // 8 :].tobytes())
        self._frames += len(block)

    def finish(self, last_chunks: bytes = b"") -> None:
        """Add any chunks that follow the audio, and fill the sizes in."""
        # Every chunk starts at an even byte.
        self._file.write(bytes(self._file.tell() % 2) + last_chunks)
        size = self._file.tell() - 8
        self._file.seek(0)
        self._file.write(self._header(size))

    def _header(self, size: int) -> bytes:
        channels, depth = len(self._layout), self._depth
        frame_bytes = depth // 8 * channels
        audio_bytes, is_huge = frame_bytes * self._frames, size > _LARGEST_RIFF_BYTES
        codec, extension = _FLOAT if depth == 32 else _PCM, b""
        if channels > 2:
            extension = struct.pack("<HIH", depth, channel_mask(self._layout), codec) + _GUID_ENDING
            codec = _EXTENSIBLE
        fields = codec, channels, self._rate, frame_bytes * self._rate, frame_bytes, depth
        sizes = struct.pack("<QQQI", size, audio_bytes, self._frames, 0)
        return b"".join(
            [
                struct.pack(
                    "<4sI4s", *((b"RF64", _SEE_DS64) if is_huge else (b"RIFF", size)), b"WAVE"
                ),
                # As EBU Tech 3306 advises, a chunk of junk keeps the room for 64-bit sizes.
                _chunk(b"ds64", sizes) if is_huge else _chunk(b"JUNK", bytes(len(sizes))),
                _chunk(b"fmt ", struct.pack("<HHIIHHH", *fields, len(extension)) + extension),
                _chunk(b"fact", struct.pack("<I", _SEE_DS64 if is_huge else self._frames)),
                struct.pack("<4sI", b"data", _SEE_DS64 if is_huge else audio_bytes),
            ]
        )


def _whole_numbers(block: Floats, depth: int) -> np.ndarray:
    """Samples rounded to `depth` bits, which are the highest of 32."""
    scale = 2 ** (depth - 1)
    return np.rint(block * scale).clip(-scale, scale - 1).astype("<i4", order="C") << (32 - depth)


def _chunk(name: bytes, content: bytes) -> bytes:
    return struct.pack("<4sI", name, len(content)) + content


def check_format(
    source: Path | str, audio_format: str, rate: int, channels: int, bitrate: int | None = None
) -> None:
    """Refuse a format that cannot keep the input's rate and channels."""
    too_wide = channels > _MOST_CHANNELS.get(audio_format, channels)
    if too_wide or (audio_format == "mp3" and rate not in MP3_BITRATES):
        raise MajlError(
            f"{source}: {audio_format.upper()} cannot hold {channels} channel(s) at {rate} Hz. "
            "Use --format wav."
        )
    if bitrate is not None and bitrate not in MP3_BITRATES[rate]:
        raise MajlError(
            f"{source}: MP3 at {rate} Hz has no bit rate of {bitrate} kb/s. "
            f"Choose from: {', '.join(map(str, MP3_BITRATES[rate]))}."
        )


def can_clip(audio_format: str, depth: int | None) -> bool:
    """Whether samples end at full scale, as they do in all but float WAV."""
    return audio_format != "wav" or depth not in (None, 32)


def within_full_scale(stem: Floats, mixture: Floats) -> Floats:
    """Move what would clip in either stem to the other one, so that they still add up."""
    lowest = np.clip(mixture - _FULL_SCALE, -_FULL_SCALE, _FULL_SCALE)
    return np.clip(stem, lowest, np.clip(mixture + _FULL_SCALE, -_FULL_SCALE, _FULL_SCALE))


@contextmanager
def audio_writer(
    path: Path,
    rate: int,
    channels: int,
    *,
    layout: Layout | None = None,
    tags: Tags | None = None,
    bitrate: int | None = None,
    depth: int | None = None,
) -> Iterator[Append]:
    """Yield a function that appends blocks; a failure raises `OSError`.

    The suffix chooses the format. `depth` and an MP3's `bitrate` in kb/s default to the highest.
    """
    layout, tags = layout or usual_layout(channels), tags or {}
    if path.suffix == ".mp3":
        writer = _mp3_writer(path, rate, channels, tags, bitrate or MP3_BITRATES[rate][-1])
    elif path.suffix == ".wav":
        writer = _wav_writer(path, rate, layout, tags, depth or 32)
    else:
        writer = _flac_writer(path, rate, layout, tags, depth or 24)
    try:
        with writer as append:
            yield append
    except soundfile.SoundFileError as error:
        raise _failure(path) from error
    except OSError as error:
        if error.errno in (ENOSPC, EFBIG):
            raise _failure(path) from error
        raise


@contextmanager
def _wav_writer(path: Path, rate: int, layout: Layout, tags: Tags, depth: int) -> Iterator[Append]:
    # The tag library knows no RF64, so it tags an empty file, whose new chunk is then copied.
    empty = io.BytesIO()
    WavWriter(empty, rate, layout).finish()
    untagged = len(empty.getvalue())
    if tags:
        write_tags(empty, tags)
    with path.open("wb") as file:
        writer = WavWriter(file, rate, layout, depth)
        yield writer.append
        writer.finish(empty.getvalue()[untagged:])


@contextmanager
def _flac_writer(path: Path, rate: int, layout: Layout, tags: Tags, depth: int) -> Iterator[Append]:
    def append(block: Floats) -> None:
        try:
            file.write(block.clip(-1, _FULL_SCALE) if depth == 24 else _whole_numbers(block, depth))
        except AssertionError as error:
            raise _failure(path) from error

    name = str(path) if os.name == "nt" else os.fsencode(path)
    with soundfile.SoundFile(name, "w", rate, len(layout), f"PCM_{depth}", format="flac") as file:
        yield append
    if len(layout) > 2:
        _name_flac_channels(path, layout)
    _tag(path, tags)


def _name_flac_channels(path: Path, layout: Layout) -> None:
    import mutagen.flac

    try:
        flac = mutagen.flac.FLAC(path)
        flac["WAVEFORMATEXTENSIBLE_CHANNEL_MASK"] = f"0x{channel_mask(layout):04X}"
        flac.save()
    except mutagen.MutagenError as error:
        raise _failure(path) from error


@contextmanager
def _mp3_writer(path: Path, rate: int, channels: int, tags: Tags, kbps: int) -> Iterator[Append]:
    import av

    layout, position = "mono" if channels == 1 else "stereo", 0

    def append(block: Floats) -> None:
        nonlocal position
        if len(block):
            planes = np.ascontiguousarray(block.clip(-1, _FULL_SCALE).T, np.float32)
            frame = av.AudioFrame.from_ndarray(planes, "fltp", layout)
            frame.rate, frame.pts, position = rate, position, position + len(block)
            container.mux(stream.encode(frame))

    # The prefix keeps FFmpeg from taking a folder such as "live: 1999" for a protocol.
    with av.open(f"file:{path}", "w", "mp3") as container:
        stream = container.add_stream("libmp3lame", rate, layout=layout, format="fltp")
        stream.bit_rate = 1000 * kbps
        yield append
        container.mux(stream.encode(None))
    _tag(path, tags)


def _tag(path: Path, tags: Tags) -> None:
    if tags:
        with path.open("r+b") as file:
            write_tags(file, tags)


def _failure(path: Path) -> OSError:
    """libsndfile does not pass the system's reason on."""
    if shutil.disk_usage(path.parent).free < 1 << 20:
        return OSError(ENOSPC, "the disk is full")
    return OSError(EIO, f"writing {path.name} failed; is the disk full, or a size limit reached?")
