"""Writing audio in blocks, as WAV, FLAC or MP3."""

import io
import wave
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np

from majl_plugins.audio.channels import UNKNOWN, Layout, usual_layout
from majl_plugins.audio.tags import Tags, write_tags
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

# Float WAV never clips, and holds 24-bit samples exactly.
FORMATS = ("wav", "flac", "mp3")
# The bits that a sample may have. The last is the default, and 32 bits are a float.
DEPTHS = {"wav": (16, 24, 32), "flac": (16, 24)}
_LOW_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
# The kilobits a second that LAME can write at each sample rate.
MP3_BITRATES = {
    **dict.fromkeys((8000, 11025, 12000), _LOW_KBPS[:8]),
    **dict.fromkeys((16000, 22050, 24000), _LOW_KBPS),
    **dict.fromkeys((32000, 44100, 48000), (*_LOW_KBPS[3:12], 160, 192, 224, 256, 320)),
}
CHANNEL_LIMITS = {"flac": 8, "mp3": 2}
_FULL_SCALE = 1 - 2.0**-23
# For each depth, FFmpeg's names of a WAV file's codec and of the samples that it takes.
_PCM = {16: ("pcm_s16le", "s16"), 24: ("pcm_s24le", "s32"), 32: ("pcm_f32le", "flt")}
# A WAV file becomes RF64 past 4 GB. Neither lossless format names the program that wrote it.
_OPTIONS = {"wav": {"rf64": "auto", "fflags": "+bitexact"}, "flac": {"fflags": "+bitexact"}}


def check_format(song: str, kind: str, rate: int, channels: int, bitrate: int | None) -> None:
    """Refuse a format that cannot keep the song's rate and channels."""
    is_too_wide = channels > CHANNEL_LIMITS.get(kind, channels)
    if is_too_wide or (kind == "mp3" and rate not in MP3_BITRATES):
        problem = f"{kind.upper()} cannot hold {channels} channel(s) at {rate} Hz"
        raise MajlError(f"{song}: {problem}. Use --format wav.")
    if bitrate is not None and bitrate not in MP3_BITRATES[rate]:
        raise MajlError(
            f"{song}: MP3 at {rate} Hz has no bit rate of {bitrate} kb/s. "
            f"Choose from: {', '.join(map(str, MP3_BITRATES[rate]))}."
        )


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
    is_preview: bool = False,
) -> Iterator[Callable[[Floats], None]]:
    """Yield a function that appends blocks; a failure raises `OSError`.

    The suffix chooses the format. `depth` and an MP3's `bitrate` in kb/s default to the highest.
    An MP3 that `is_preview` is encoded in half the time, and less well.
    """
    kind, speakers, position = path.suffix[1:], layout or usual_layout(channels), 0
    depth = DEPTHS.get(kind, (32,))[-1] if depth is None or kind == "mp3" else depth
    pcm, packed = _PCM[depth]
    codec = {"wav": pcm, "flac": "flac", "mp3": "libmp3lame"}[kind]
    names = f"{channels} channels" if UNKNOWN in speakers else "+".join(speakers)

    def append(block: Floats) -> None:
        nonlocal position
        if len(block):
            samples = _stored(block.clip(-1, _FULL_SCALE) if kind == "mp3" else block, depth)
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), packed, names)
            frame.rate, frame.pts, position = rate, position, position + len(block)
            container.mux(stream.encode(frame))

    # The prefix keeps FFmpeg from taking a folder such as "live: 1999" for a protocol.
    with av.open(f"file:{path}", "w", kind, container_options=_OPTIONS.get(kind)) as container:
        stream: Any = container.add_stream(codec, rate, layout=names)
        stream.format = "fltp" if kind == "mp3" else packed
        if kind == "mp3":
            stream.bit_rate = 1000 * (bitrate or MP3_BITRATES[rate][-1])
            # With that many bits, LAME's slow search for where to spend them gains little.
            is_quick = is_preview or stream.bit_rate == 320_000
            stream.options = {"compression_level": "7"} if is_quick else {}
        container.start_encoding()
        yield append
        container.mux(stream.encode(None))
    if tags:
        with path.open("r+b") as file:
            (_tag_rf64 if file.read(4) == b"RF64" else write_tags)(file, tags)


def _stored(block: Floats, depth: int) -> np.ndarray:
    """Floats, or whole numbers that are rounded to `depth` bits. 24 are the highest of 32."""
    if depth == 32:
        return np.ascontiguousarray(block, np.float32)
    whole = np.rint(block * (scale := 2 ** (depth - 1))).clip(-scale, scale - 1)
    return whole.astype(np.int16) if depth == 16 else whole.astype(np.int32) << 8


def _tag_rf64(file: BinaryIO, tags: Tags) -> None:
    """The tag library knows no RF64, so it tags an empty WAV file, whose new chunk is copied."""
    with wave.open(empty := io.BytesIO(), "w") as wav:
        wav.setparams((1, 2, 8000, 0, "NONE", ""))
    untagged = empty.tell()
    write_tags(empty, tags)
    size = file.seek(0, io.SEEK_END) + file.write(empty.getvalue()[untagged:])
    file.seek(20)
    file.write((size - 8).to_bytes(8, "little"))
