"""Reading audio in blocks: libsndfile for what it reads exactly, FFmpeg for the rest."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import soundfile
import soxr

from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.core.track import AudioSource

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".aif", ".aiff", ".caf", ".w64", ".ogg", ".oga"),
    *(".opus", ".mp3", ".m4a", ".mp4", ".aac", ".wma", ".webm", ".mka"),
)
# Anything larger would overflow when squared, and counts as infinite.
LARGEST_SAMPLE = 1e12
_BLOCK_FRAMES = 1 << 16
# Playlists and scripts are left out: they would make FFmpeg open other files or the network.
_CONTAINERS = "mp3,mov,aac,ogg,matroska,asf,wav,w64,flac,aiff,caf,wv,ape,ac3,eac3,amr,avi"
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
# A program that writes WAV to a pipe leaves a size near 2 or 4 GB in the header.
_UNKNOWN_SIZES = (range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))
_LOSSY_SLACK_SECONDS = 0.2


class AudioReader:
    """An open audio file. Empty, cut-off, non-audio and non-finite input raises `MajlError`.

    `frames` is the length that the header gives, an estimate for some lossy files.
    """

    def __init__(self, path: Path, stream: int = 0) -> None:
        self.path = path
        self._resources = ExitStack()
        try:
            if stream > 0 or not self._open_with_soundfile():
                self._open_with_ffmpeg(stream)
        except OSError as error:
            self._resources.close()
            raise MajlError(f"{path}: cannot be read: {error.strerror or error}") from error
        except BaseException:
            self._resources.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def blocks(self) -> Iterator[Floats]:
        """Yield float32 (frames, channels) from start to end."""
        position = 0
        for block in self._decoded:
            finite = np.abs(block) < LARGEST_SAMPLE
            if not finite.all():
                seconds = (position + int(np.argmin(finite.all(1)))) / self.rate
                raise MajlError(f"{self.path}: has NaN or infinite samples at {seconds:.2f} s.")
            position += len(block)
            yield block
        if position < self._least_frames:
            raise MajlError(
                f"{self.path}: cut off: it ends at {position / self.rate:.2f} s "
                f"of {self.frames / self.rate:.2f} s."
            )
        if position == 0:
            raise MajlError(f"{self.path}: holds no samples.")

    def _open_with_soundfile(self) -> bool:
        with self.path.open("rb") as raw:
            start = raw.read(3)
        if not start:
            raise MajlError(f"{self.path}: the file is empty.")
        # libsndfile garbles MP3 at block boundaries, and its MP3 probe prints to the console.
        if start == b"ID3" or start[0] == 0xFF or self.path.suffix.lower() == ".mp3":
            return False
        try:
            name = str(self.path) if os.name == "nt" else os.fsencode(self.path)
            file = self._resources.enter_context(soundfile.SoundFile(name))
        except (soundfile.SoundFileError, TypeError):
            return False
        if _is_cut_off(file):
            raise MajlError(f"{self.path}: cut off: the file ends before its audio does.")
        if file.frames >= 1 << 62:
            return False
        self.rate: int = file.samplerate
        self.channels: int = file.channels
        self.frames: int = file.frames
        self._least_frames = self.frames
        self._decoded = self._soundfile_blocks(file)
        return True

    def _soundfile_blocks(self, file: soundfile.SoundFile) -> Iterator[Floats]:
        try:
            while len(block := file.read(_BLOCK_FRAMES, dtype="float32", always_2d=True)):
                yield block
        except soundfile.SoundFileError as error:
            raise MajlError(f"{self.path}: cut off or damaged ({error})") from error

    def _open_with_ffmpeg(self, index: int) -> None:
        import av

        try:
            container = av.open(
                self._resources.enter_context(self.path.open("rb")),
                mode="r",
                container_options={"format_whitelist": _CONTAINERS},
                metadata_errors="replace",
            )
        except (av.FFmpegError, OSError) as error:
            raise MajlError(f"{self.path}: not an audio file, or cut off.") from error
        self._resources.enter_context(container)
        streams = container.streams.audio
        if index >= len(streams) or not streams[index].codec_context or not streams[index].rate:
            raise MajlError(f"{self.path}: not an audio file: it has no audio stream {index}.")
        stream = streams[index]
        self.rate, self.channels = stream.rate, stream.channels
        self.frames = round((stream.duration or 0) * (stream.time_base or 0) * self.rate)
        # Only MP4, FLAC and an MP3 with a gapless header state their length; others estimate it.
        is_mp4, name = container.format.name.startswith("mov"), container.format.name
        stated = is_mp4 or name == "flac" or (name == "mp3" and bool(stream.start_time))
        self._least_frames = self.frames - round(_LOSSY_SLACK_SECONDS * self.rate) if stated else 0
        self._decoded = self._ffmpeg_blocks(container, stream, self.frames if is_mp4 else 0)

    def _ffmpeg_blocks(self, container: Any, stream: Any, limit: int) -> Iterator[Floats]:
        """Decode, dropping the encoder's padding past `limit` frames unless that is 0."""
        import av

        packer = av.AudioResampler("flt", stream.layout, self.rate, frame_size=_BLOCK_FRAMES)
        remaining = limit or 1 << 62

        def packed() -> Iterator[Any]:
            for frame in container.decode(stream):
                frame.pts = None
                yield from packer.resample(frame)
            yield from packer.resample(None)

        try:
            for frame in packed():
                block = frame.to_ndarray().reshape(-1, self.channels)[:remaining]
                remaining -= len(block)
                if len(block):
                    yield block
        except (av.FFmpegError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise MajlError(f"{self.path}: cut off or damaged ({reason}).") from error


def _is_cut_off(file: soundfile.SoundFile) -> bool:
    """libsndfile shortens a truncated WAV, AIFF or Ogg file and only notes that in its log."""
    log = file.extra_info
    if file.format == "OGG":
        return file.frames >= 1 << 62 or "end-of-stream bit" in log or "without an End-Of" in log
    return any(
        int(stated) > int(found) + 1 and not any(int(stated) in sizes for sizes in _UNKNOWN_SIZES)
        for stated, found in _SHORT_CHUNK.findall(log)
    )


def read_mono(sources: Sequence[AudioSource], rate: int) -> Floats:
    """The sum of `sources` at `rate`, as long as the longest."""
    signals = [_read_source(source, rate) for source in sources]
    total = np.zeros(max(map(len, signals)), np.float32)
    for source, signal in zip(sources, signals, strict=True):
        total[: len(signal)] += source.gain * signal
    return total


def _read_source(source: AudioSource, rate: int) -> Floats:
    with AudioReader(source.path, source.stream) as reader:
        channel = source.channel
        if channel is not None and channel >= reader.channels:
            raise MajlError(
                f"{source.path}: has {reader.channels} channel(s), "
                f"but this dataset keeps a stem in channel {channel + 1}."
            )
        mono = np.concatenate(
            [downmix(block) if channel is None else block[:, channel] for block in reader.blocks()]
        )
    return mono if reader.rate == rate else soxr.resample(mono, reader.rate, rate)


def downmix(block: Floats) -> Floats:
    """The mean of (frames, channels) over channels."""
    return block @ np.full(block.shape[1], 1 / block.shape[1], block.dtype)
