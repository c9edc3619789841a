"""Choosing a file's decoder by its content, whatever its name says."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from majl_plugins.audio.decoding.ffmpeg import (
    choose_track,
    decode_track,
    open_container,
    open_ffmpeg,
)
from majl_plugins.audio.decoding.mp3 import open_mp3
from majl_plugins.audio.decoding.ogg import open_ogg
from majl_plugins.audio.decoding.pieces import (
    ENDS_EARLY,
    Decoding,
    DecodingError,
    Gap,
    Piece,
    Sound,
    join,
    open_excerpt,
    split_at,
)
from majl_plugins.audio.decoding.sndfile import (
    WavData,
    find_wav_data,
    is_unknown_size,
    open_sndfile,
)

_MOST_LEADING_ZEROS = 1 << 22
_SNDFILE_STARTS = (b"RIFF", b"RF64", b"FORM", b"fLaC")
# The format's name, and the head of the block that must come first.
_FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")


def open_track(path: Path, resources: ExitStack, track: int | None) -> Decoding:
    """The audio `track`, or the default one. `resources` closes whatever is opened."""
    if path.exists() and not path.is_file():
        raise DecodingError("not an audio file: it is a folder, a pipe or a device.")
    with path.open("rb") as file:
        start, size = file.read(4), int.from_bytes(file.read(4), "little")
        is_avi = start == b"RIFF" and file.read(4) == b"AVI "
        # FFmpeg would hold all of an unfinished download in memory, in search of a first frame.
        is_blank = start == bytes(4) and file.read(_MOST_LEADING_ZEROS) == bytes(
            _MOST_LEADING_ZEROS
        )
    if not start:
        raise DecodingError("the file is empty.")
    if is_blank:
        raise DecodingError("not an audio file: it starts with megabytes of zeros.")
    if is_avi and size > path.stat().st_size and not is_unknown_size(size):
        raise DecodingError(ENDS_EARLY)
    if track:
        return open_ffmpeg(path, resources, track)
    if start == b"OggS":
        return open_ogg(path, resources)
    if start == b"fLaC" and len(spans := split_at(path, _FLAC_START, 8)) > 1:
        return join([partial(open_excerpt, path, [span], _open_plain) for span in spans], resources)
    if wav := find_wav_data(path):
        return _open_wav(path, resources, wav)
    # libsndfile garbles MP3 at block boundaries, and its MP3 probe prints to the console.
    is_named_mp3 = path.suffix.lower() == ".mp3" and start not in _SNDFILE_STARTS
    may_be_mp3 = start.startswith((b"ID3", b"\xff")) or is_named_mp3
    if not may_be_mp3 and (decoding := open_sndfile(path, resources)):
        return decoding
    if _is_mp3(path, may_be_mp3) and (decoding := open_mp3(path, resources)):
        return decoding
    return open_ffmpeg(path, resources, track)


def _open_plain(path: Path, resources: ExitStack) -> Decoding:
    return open_sndfile(path, resources) or open_ffmpeg(path, resources)


def _open_wav(path: Path, resources: ExitStack, wav: WavData) -> Decoding:
    if wav.is_mpeg:
        decoding = open_mp3(path, resources, wav.start, wav.size) or open_ffmpeg(path, resources)
    elif wav.size > wav.stated:
        decoding = _open_understated_wav(path, resources, wav)
    else:
        decoding = _open_plain(path, resources)
    stray_end = Gap(0, "more data follows, but the header ends the audio")
    unread = [stray_end] if wav.has_stray_end else []
    return replace(decoding, pieces=chain(decoding.pieces, unread))


def _is_mp3(path: Path, if_unknown: bool) -> bool:
    with ExitStack() as resources:
        try:
            return bool(open_container(path, resources).format.name == "mp3")
        except DecodingError:
            return if_unknown


def _open_understated_wav(path: Path, resources: ExitStack, wav: WavData) -> Decoding:
    """A WAV file whose size wrapped at 4 GB, or was never filled in."""
    # If it could seek, FFmpeg would search gigabytes of audio for more chunks.
    container = open_container(path, resources, {"ignore_length": "1"}, seeks=False)
    stream = choose_track(container, None)
    decoding = decode_track(container, stream)
    if not stream.codec_context.name.startswith("pcm"):
        return decoding
    frames = wav.size // wav.frame_bytes
    return replace(decoding, frames=frames, pieces=_first_frames(decoding.pieces, frames))


def _first_frames(pieces: Iterator[Piece], frames: int) -> Iterator[Piece]:
    """FFmpeg would play the tags that follow the audio, and take its short last read for damage."""
    for sound in (piece for piece in pieces if isinstance(piece, Sound)):
        yield sound._replace(samples=sound.samples[:frames])
        if (frames := frames - len(sound.samples)) <= 0:
            return
