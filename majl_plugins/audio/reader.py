"""Reading audio as a player would play it: in blocks, or whole as a stem."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from io import TextIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, Self

import numpy as np
import soxr

from majl_plugins.audio.channels import Layout, in_wav_order
from majl_plugins.audio.decoding.opening import open_track
from majl_plugins.audio.decoding.pieces import DecodingError, Timeline, check_limits
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import AudioSource

logger = logging.getLogger(__name__)


# Lossless first, then lossy, then video: of two files with one name, a dataset takes the earlier.
AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".w64", ".rf64", ".bwf", ".au"),
    *(".wv", ".ape", ".tta", ".tak", ".dsf", ".thd"),
    *(".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4", ".aac", ".wma", ".webm", ".mka"),
    *(".m4b", ".m4r", ".weba", ".mp2", ".mpa", ".mpc", ".ac3", ".eac3", ".ec3", ".dts"),
    *(".amr", ".spx", ".ra"),
    *(".mkv", ".mov", ".m4v", ".avi", ".wmv", ".asf", ".flv", ".f4v", ".ogv", ".3gp", ".3g2"),
    *(".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".vob", ".mxf", ".rm"),
)
# Anything larger would overflow when squared, and counts as infinite.
LARGEST_SAMPLE = 1e12


class AudioReader:
    """An open audio file. Empty, cut-off, non-audio and non-finite input raises `MajlError`.

    It reads the audio track numbered `stream`, or else the file's default one. `layout` names the
    channels, which come in WAV's order. `frames` is the length that the header gives: an estimate
    for some lossy files, and 0 if there is none. Damage and dropouts become silence, and are
    logged with their times unless the reader is `quiet`. Messages call the file `name`.
    """

    def __init__(
        self, path: Path, stream: int | None = None, *, name: str = "", quiet: bool = False
    ) -> None:
        self.path, self.name, self._quiet = path, name or str(path), quiet
        with ExitStack() as resources, self._naming_the_file():
            decoding = open_track(path, resources, stream)
            check_limits(decoding.rate, len(decoding.layout))
            self._resources = resources.pop_all()
        self.rate, self.frames = decoding.rate, decoding.frames
        self.layout, self.channels = in_wav_order(decoding.layout), len(decoding.layout)
        self._timeline = Timeline(replace(decoding, layout=self.layout))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def blocks(self) -> Iterator[Floats]:
        """Yield float32 (frames, channels) from start to end."""
        position = 0
        with self._naming_the_file():
            for block in self._timeline.blocks():
                finite = np.abs(block) < LARGEST_SAMPLE
                if not finite.all():
                    seconds = (position + int(np.argmin(finite.all(1)))) / self.rate
                    raise DecodingError(f"has NaN or infinite samples at {seconds:.2f} s.")
                position += len(block)
                yield block
            if position == 0:
                raise DecodingError("holds no samples.")
        if not self._quiet:
            for remark in self._timeline.remarks():
                logger.warning("%s: %s", self.name, remark)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except DecodingError as error:
            raise MajlError(f"{self.name}: {error}") from error
        except OSError as error:
            raise MajlError(f"{self.name}: cannot be read: {error.strerror or error}") from error


def read_open_file(file: BinaryIO) -> tuple[Floats, int, Layout]:
    """The samples from where it stands, (samples,) if it is mono, and their rate and layout."""
    if isinstance(file, TextIOBase):
        raise MajlError("An audio file must be opened for bytes, with 'rb'.")
    with TemporaryDirectory() as scratch:
        # Some formats can only be decoded from a file in which one can seek.
        with (path := Path(scratch, "audio")).open("wb") as copy:
            shutil.copyfileobj(file, copy)
        with AudioReader(path, name=str(getattr(file, "name", "The file"))) as reader:
            audio = np.concatenate(list(reader.blocks()))
    return audio[:, 0] if reader.channels == 1 else audio, reader.rate, reader.layout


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


def read_channels(sources: Sequence[AudioSource], rate: int, channels: int) -> Floats:
    """The sum of `sources` as (samples, channels) at `rate`, as long as the longest.

    A source with another number of channels sounds alike in all of them.
    """
    signals = [_read_source_channels(source, rate, channels) for source in sources]
    total = np.zeros((max(map(len, signals)), channels), np.float32)
    for signal in signals:
        total[: len(signal)] += signal
    return total


def stored_format(sources: Sequence[AudioSource]) -> tuple[int, int]:
    """The highest rate and the most channels among `sources`."""
    rates, channels = [], []
    for source in sources:
        with AudioReader(source.path, source.stream) as reader:
            rates.append(reader.rate)
            channels.append(reader.channels if source.channel is None else 1)
    return max(rates), max(channels)


def _read_source_channels(source: AudioSource, rate: int, channels: int) -> Floats:
    if stored_format([source])[1] != channels or channels == 1:
        return read_mono([source], rate)[:, None]
    with AudioReader(source.path, source.stream) as reader:
        audio = np.concatenate(list(reader.blocks())) * np.float32(source.gain)
    return audio if reader.rate == rate else soxr.resample(audio, reader.rate, rate)
