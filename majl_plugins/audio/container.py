"""Opening a file with FFmpeg, and the few facts about it that FFmpeg does not pass on."""

import re
import struct
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.stream import Disposition

from majl_plugins.core.errors import MajlError

ENDS_EARLY = "cut off: the file ends before its audio does."
MOST_PARTS = 1000
_MOST_LEADING_ZEROS = 1 << 22
_BLOCK_BYTES, _MOST_HEADER_BYTES = 1 << 20, 1 << 25
_LARGEST_MP3_FRAME = 1441

# Playlists and scripts are left out: they would make FFmpeg open other files or the network.
_CONTAINERS = (
    "mp3,mov,aac,loas,ogg,matroska,asf,wav,w64,flac,aiff,caf,au,wv,ape,tta,tak,mpc,mpc8,dsf,"
    "ac3,eac3,dts,truehd,amr,avi,mpegts,mpeg,flv,mxf,rm,nistsphere,voc,ircam"
)
# A program that writes to a pipe leaves a size near 2 or 4 GB, with one of these high halves.
_UNKNOWN_SIZES = (0x7FFF, 0x8000, 0xFFFF)
_CHUNK_OR_TAG = re.compile(rb"\0?(?!RIFF)(?:[\w ]{4}|ID3|TAG)")
# An MP3 encoder's first frame: the count of frames, and perhaps of the samples that it added.
_MP3_SUMMARY = re.compile(
    rb"\xff[\xe2-\xfb]..(?:(?:..)?\0{7,32}(?:Xing|Info)\0\0\0[\x01\x03\x07\x0f]|.{32}VBRI.{10})(....)"
    rb"(?:.{108}(?:LAME|Lav[cf]).{17}(...))?",
    re.DOTALL,
)
# An Ogg page that is not the first, and yet opens with Vorbis's first header.
_HEADERS_AGAIN = re.compile(rb"OggS\0\0.{21}\x1e.{0,254}\x01vorbis", re.DOTALL)
_STARTS = {
    "ogg": re.compile(rb"OggS\0\x02"),
    "flac": re.compile(rb"fLaC[\0\x80]\0\0\x22"),
    "mp3": _MP3_SUMMARY,
}


class WavData(NamedTuple):
    """Where a WAV file's audio ends, and how many frames it has if they are plain samples.

    A size `is_understated` if it wrapped at 4 GB, or was never filled in.
    """

    end: int
    frames: int
    is_understated: bool
    has_stray_end: bool

    @property
    def options(self) -> dict[str, str]:
        """For FFmpeg, which would search the samples for another codec, or for more chunks."""
        if self.is_understated:
            return {"ignore_length": "1", "seekable": "0"}
        return {"probesize": "32", "max_size": "16384"} if self.frames else {}


def read_bytes(path: Path, start: int, count: int) -> bytes:
    """That many bytes, or fewer at either end of the file."""
    with path.open("rb") as file:
        file.seek(max(start, 0))
        return file.read(count + min(start, 0))


def check_start(path: Path) -> None:
    """Refuse at once what FFmpeg would wait for, hold in memory, or shorten in silence."""
    if path.exists() and not path.is_file():
        raise MajlError("not an audio file: it is a folder, a pipe or a device.")
    if not (start := read_bytes(path, 0, 12)):
        raise MajlError("the file is empty.")
    if not any(start) and read_bytes(path, 0, _MOST_LEADING_ZEROS) == bytes(_MOST_LEADING_ZEROS):
        raise MajlError("not an audio file: it starts with megabytes of zeros.")
    size = int.from_bytes(start[4:8], "little")
    if start[8:] == b"AVI " and size > path.stat().st_size and size >> 16 not in _UNKNOWN_SIZES:
        raise MajlError(ENDS_EARLY)


def find_wav_data(path: Path) -> WavData | None:
    """None unless this is a RIFF WAV file with a format and data."""
    with path.open("rb") as file:
        if not re.match(rb"(?s)RIFF....WAVE", file.read(12)):
            return None
        position, frame_bytes = 12, 0
        while len(head := file.read(24)) >= 8 and any(head[:4]):
            (name, size), position = struct.unpack_from("<4sI", head), position + 8
            if name == b"data":
                break
            if name == b"fmt " and len(head) == 24:
                codec, frame_bytes = struct.unpack_from("<H10xH", head, 8)
                frame_bytes *= codec in (1, 3, 0xFFFE)
            position = file.seek(position + size + size % 2)
        else:
            return None
    room = path.stat().st_size - position
    # A recorder that was stopped too soon leaves 0; so does an empty file that has tags.
    if size >> 16 in _UNKNOWN_SIZES or (size == 0 and head[8:11] not in (b"LIS", b"id3", b"ID3")):
        true_size = room
    elif size > room + 1:
        raise MajlError(ENDS_EARLY)
    else:
        true_size = min(size + max(room - size, 0) // 2**32 * 2**32, room)
    after = read_bytes(path, position + true_size, 4096)
    is_stray = len(after) == 4096 and any(after) and not _CHUNK_OR_TAG.match(after)
    frames = frame_bytes and true_size // frame_bytes
    return WavData(position + true_size, frames, true_size > size, is_stray)


def open_file(path: Path, part: range | None = None, **options: str) -> Any:
    """The file, or that range of its bytes, as a PyAV container that the caller closes."""
    # The prefix keeps a name such as "live: 1999" from being taken for a protocol.
    url, protocols = f"file:{path}", "file"
    if part:
        url, protocols = f"subfile,,start,{part.start},end,{part.stop},,:{url}", "subfile,file"
    options |= {"format_whitelist": _CONTAINERS, "protocol_whitelist": protocols}
    try:
        return av.open(url, container_options=options, metadata_errors="replace")
    except (av.FFmpegError, OSError, ValueError) as error:
        # Some taggers leave two copies of the headers. FFmpeg reads them only from the last one.
        part = part or range(path.stat().st_size)
        head = read_bytes(path, part.start, min(len(part), _MOST_HEADER_BYTES))
        if copies := [found.start() for found in _HEADERS_AGAIN.finditer(head, 1)]:
            return open_file(path, part[copies[-1] :], **options)
        raise MajlError("not an audio file, or cut off.") from error


def choose_stream(container: Any, number: int | None) -> Any:
    """The audio stream with that number; without one, the first that is marked as the default."""
    streams = container.streams.audio
    if number is None:
        marked = (n for n, stream in enumerate(streams) if stream.disposition & Disposition.default)
        number = next(marked, 0)
    if number >= len(streams):
        raise MajlError(f"not an audio file: it has no audio stream {number}.")
    if not streams[number].codec_context:
        raise MajlError("its audio is in a format that cannot be decoded.")
    return streams[number]


def split(path: Path, kind: str, first_audio: int, looks_back: bool) -> list[range]:
    """The bytes of each file in a row of them, or nothing if there is one ordinary file.

    FFmpeg stops where Ogg or FLAC changes its format, and plays the padding between MP3s.
    """
    starts, size = set[int](), path.stat().st_size
    first = max(first_audio - _LARGEST_MP3_FRAME * looks_back, 0)
    for position in range(first, size, _BLOCK_BYTES) if kind in _STARTS else ():
        block = read_bytes(path, position, _BLOCK_BYTES + 64)
        starts.update(position + match.start() for match in _STARTS[kind].finditer(block))
        if len(starts) >= MOST_PARTS:
            raise MajlError(f"is past the limit of {MOST_PARTS} joined parts.")
    if starts and min(starts) > first_audio:
        starts.add(0)
    return [range(*pair) for pair in pairwise([*sorted(starts), size])]


def stated_mp3_seconds(path: Path, first_audio: int, rate: int) -> float:
    """The length that the encoder wrote, or 0. FFmpeg does not tell it from its own estimate."""
    before = read_bytes(path, first_audio - _LARGEST_MP3_FRAME, _LARGEST_MP3_FRAME)
    if not (summary := _MP3_SUMMARY.search(before)):
        return 0
    delay, padding = divmod(int.from_bytes(summary[2] or b""), 1 << 12)
    samples = int.from_bytes(summary[1]) * (1152 if rate >= 32000 else 576)
    return max(samples - delay - padding, 0) / rate


def is_whole_ogg(path: Path, end: int) -> bool:
    """Whether the page before that byte is complete, and marked as its stream's last."""
    _, _, page = read_bytes(path, end - _BLOCK_BYTES // 8, _BLOCK_BYTES // 8).rpartition(b"OggS\0")
    if len(page) < 22:
        return False
    sizes = page[22 : 22 + page[21]]
    return bool(page[0] & 4) and len(page) >= 22 + page[21] + sum(sizes)
