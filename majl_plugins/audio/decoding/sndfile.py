"""Decoding with libsndfile, and checking the WAV headers that it should not be left to trust."""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import soundfile

from majl_plugins.audio.channels import Layout, usual_layout
from majl_plugins.audio.decoding.ffmpeg import open_ffmpeg, stated_layout
from majl_plugins.audio.decoding.pieces import (
    BLOCK_FRAMES,
    ENDS_EARLY,
    Decoding,
    DecodingError,
    Piece,
    Sound,
    cut_off,
)

# A program that writes WAV to a pipe leaves a size near 2 or 4 GB in the header.
_UNKNOWN_SIZES = (range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))
_WRAP = 1 << 32
_MPEG_CODECS = (0x50, 0x55)
_MOST_CHUNKS = 1000
_STRAY_BYTES = 4096
_BARE_CHUNKS = (b"fmt ", b"fact", b"PEAK", b"JUNK", b"PAD ", b"FLLR")
_CHUNK_OR_TAG = re.compile(rb"\0?(?!RIFF)(?:[\w ]{4}|ID3|TAG)")

_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_UNKNOWN_LENGTH = 1 << 62
# Some encoders overstate a whole file's length by part of a packet. A lost page is found earlier.
_OGG_LENGTH_SLACK = 4096


class WavData(NamedTuple):
    """Where the audio lies. `size` is its true size in bytes, which may pass the `stated` one.

    A file `is_bare` if it has nothing that could hold a tag.
    """

    start: int
    stated: int
    size: int
    frame_bytes: int
    is_mpeg: bool
    has_stray_end: bool
    is_bare: bool


def find_wav_data(path: Path) -> WavData | None:
    """None unless this is a RIFF WAV file with a format and data."""
    with path.open("rb") as file:
        start, codec, frame_bytes, is_bare = file.read(12), 0, 0, True
        if start[:4] != b"RIFF" or start[8:] != b"WAVE":
            return None
        for _ in range(_MOST_CHUNKS):
            position, head = file.tell() + 8, file.read(24)
            if len(head) < 8:
                break
            name, stated = struct.unpack_from("<4sI", head)
            if name == b"fmt " and len(head) == 24:
                codec, frame_bytes = struct.unpack_from("<H10xH", head, 8)
            elif name == b"data" and frame_bytes:
                size = _true_size(stated, path.stat().st_size - position, head[8:16])
                file.seek(position + size)
                after, is_mpeg = file.read(_STRAY_BYTES), codec in _MPEG_CODECS
                is_bare &= len(after) < 2 and not is_mpeg
                return WavData(
                    position, stated, size, frame_bytes, is_mpeg, _is_stray(after), is_bare
                )
            is_bare &= name in _BARE_CHUNKS
            file.seek(position + stated + stated % 2)
    return None


def is_unknown_size(stated: int) -> bool:
    """Whether a header's size only stands in for one that its writer could not know."""
    return any(stated in sizes for sizes in _UNKNOWN_SIZES)


def _is_stray(after_audio: bytes) -> bool:
    """Whether what follows may be more audio: a second file, or what a stale size leaves out."""
    is_long = len(after_audio) == _STRAY_BYTES and any(after_audio)
    return is_long and not _CHUNK_OR_TAG.match(after_audio)


def _true_size(stated: int, available: int, first_bytes: bytes) -> int:
    if available <= stated:
        return stated
    # A recorder that was stopped too soon leaves 0; so does an empty file that has tags.
    never_written = stated == 0 and first_bytes[:4] not in (b"LIST", b"id3 ", b"ID3 ")
    if never_written or is_unknown_size(stated):
        return available
    return stated + (available - stated) // _WRAP * _WRAP


def open_sndfile(path: Path, resources: ExitStack) -> Decoding | None:
    """None if the file is one for FFmpeg."""
    try:
        name = str(path) if os.name == "nt" else os.fsencode(path)
        file = resources.enter_context(soundfile.SoundFile(name))
    except (soundfile.SoundFileError, TypeError):
        return None
    if _is_cut_off(file):
        raise DecodingError(ENDS_EARLY)
    # Vorbis and Opus keep surround channels in an order of their own, which FFmpeg undoes.
    if file.frames >= _UNKNOWN_LENGTH or (file.format == "OGG" and file.channels > 2):
        return None
    layout = usual_layout(file.channels)
    if file.channels > 2:
        layout = stated_layout(path, file.channels) or layout
    return Decoding(file.samplerate, layout, file.frames, _pieces(path, file, layout))


def _pieces(path: Path, file: soundfile.SoundFile, layout: Layout) -> Iterator[Piece]:
    position = 0
    try:
        while len(block := file.read(BLOCK_FRAMES, dtype="float32", always_2d=True)):
            position += len(block)
            yield Sound(block, file.samplerate, layout)
    except soundfile.SoundFileError:
        # libsndfile stops at the first damage, and FFmpeg can go on.
        with ExitStack() as resources:
            yield from _after(open_ffmpeg(path, resources).pieces, position / file.samplerate)
        return
    if position < file.frames - (_OGG_LENGTH_SLACK if file.format == "OGG" else 0):
        raise cut_off(position / file.samplerate, file.frames / file.samplerate)


def _after(pieces: Iterator[Piece], seconds: float) -> Iterator[Piece]:
    for piece in pieces:
        if seconds <= 0:
            yield piece
        elif isinstance(piece, Sound):
            yield piece._replace(samples=piece.samples[round(seconds * piece.rate) :])
        else:
            yield piece._replace(seconds=max(piece.seconds - seconds, 0))
        seconds -= piece.seconds


def _is_cut_off(file: soundfile.SoundFile) -> bool:
    """libsndfile shortens a truncated WAV or AIFF file and only notes that in its log."""
    return any(
        int(stated) > int(found) + 1 and not is_unknown_size(int(stated))
        for stated, found in _SHORT_CHUNK.findall(file.extra_info)
    )
