"""Reading audio as a player would play it: in blocks, or whole as a stem."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from io import TextIOBase
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, Self

import numpy as np
import soxr

from majl_plugins.audio.channels import SPEAKERS, UNKNOWN, Layout, check_limits, mixing_matrix
from majl_plugins.audio.container import check_start
from majl_plugins.audio.decoder import BLOCK_FRAMES, Decoder, Gap, Sound
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, explained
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
# Without a limit, one wrong timestamp in a small file could fill the disk with silence.
MOST_GAP_MINUTES = 60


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
        self._stream, self._seconds, self._silent_seconds = stream, 0.0, 0.0
        self._format: tuple[int, Layout] | None = None
        self._mended: dict[str, list[float]] = defaultdict(list)
        with ExitStack() as resources, self._naming_the_file():
            check_start(path)
            self._decoder = Decoder(path, resources, stream)
            self._parts, found = self._decoder.parts, []
            for part in self._parts:
                with suppress(MajlError), ExitStack() as briefly:
                    found.append(Decoder(path, briefly, stream, part))
            self._resources, found = resources.pop_all(), found or [self._decoder]
        self.rate = max(decoder.rate for decoder in found)
        widest = max((decoder.layout for decoder in found), key=len)
        self.layout = tuple(sorted(widest, key=(*SPEAKERS, UNKNOWN).index))
        self.channels = len(self.layout)
        self.frames = round(sum(decoder.seconds for decoder in found) * self.rate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def blocks(self) -> Iterator[Floats]:
        """Yield float32 (frames, channels) from start to end. None is empty."""
        runs: Any = groupby(self._pieces(), lambda piece: isinstance(piece, Sound) and piece[1:])
        with self._naming_the_file():
            for kind, run in runs:
                yield from filter(len, self._converted(run, *kind) if kind else self._silence(run))
        for cause, times in () if self._quiet else self._mended.items():
            listed = ", ".join(f"{time:.2f} s" for time in times[:8])
            more = f" and {len(times) - 8} more place(s)" if len(times) > 8 else ""
            logger.warning("%s: %s at %s%s.", self.name, cause, listed, more)

    def _pieces(self) -> Iterator[Sound | Gap]:
        """Joined files are opened in turn. A fault in any but the last does not stop the rest."""
        if not self._parts:
            yield from self._decoder.pieces()
        for part in self._parts:
            try:
                with ExitStack() as resources:
                    yield from Decoder(self.path, resources, self._stream, part).pieces()
            except MajlError:
                if part is self._parts[-1]:
                    raise
                yield Gap(0, "one of the joined files is cut off")

    def _silence(self, gaps: Iterator[Gap]) -> Iterator[Floats]:
        for gap in gaps:
            self._silent_seconds += gap.seconds
            if self._silent_seconds > 60 * MOST_GAP_MINUTES:
                raise MajlError(f"its gaps pass the limit of {MOST_GAP_MINUTES} minutes.")
            self._note(gap.cause)
            self._seconds += gap.seconds
            for left in range(round(gap.seconds * self.rate), 0, -BLOCK_FRAMES):
                yield np.zeros((min(BLOCK_FRAMES, left), self.channels), np.float32)

    def _converted(self, sounds: Iterator[Sound], rate: int, layout: Layout) -> Iterator[Floats]:
        check_limits(rate, len(layout))
        if self._format not in (None, (rate, layout)):
            self._note(f"read as {self.channels} channel(s) at {self.rate} Hz across a change")
        self._format = rate, layout
        gains = None if layout == self.layout else mixing_matrix(layout, self.layout)
        resampler = rate != self.rate and soxr.ResampleStream(rate, self.rate, self.channels)
        for samples, *_ in sounds:
            if not np.abs(samples).max(initial=0) < LARGEST_SAMPLE:
                time = self._seconds + np.argmin((np.abs(samples) < LARGEST_SAMPLE).all(1)) / rate
                raise MajlError(f"has NaN or infinite samples at {time:.2f} s.")
            self._seconds += len(samples) / rate
            samples = samples if gains is None else samples @ gains
            yield resampler.resample_chunk(samples) if resampler else samples
        if resampler:
            yield resampler.resample_chunk(np.zeros((0, self.channels), np.float32), True)

    def _note(self, cause: str) -> None:
        if cause and self._seconds - max(self._mended[cause][-1:], default=-1) > 0.5:
            self._mended[cause].append(self._seconds)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            with explained("cannot be read"):
                yield
        except MajlError as error:
            raise MajlError(f"{self.name}: {error}") from error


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
    return read_channels(sources, rate, 1)[:, 0]


def read_channels(sources: Sequence[AudioSource], rate: int, channels: int) -> Floats:
    """The sum of `sources` as (samples, channels) at `rate`, as long as the longest.

    A source with another number of channels sounds alike in all of them.
    """
    signals = read_each(sources, rate, channels)
    total = np.zeros((max(map(len, signals.values())), channels), np.float32)
    for source in sources:
        total[: len(signals[source])] += signals[source]
    return total


def read_each(
    sources: Sequence[AudioSource], rate: int, channels: int
) -> dict[AudioSource, Floats]:
    """As `read_channels`, for each source alone. A file that holds several is decoded once."""
    signals = {}
    for file, own in _by_file(sources).items():
        with AudioReader(*file) as reader:
            rows = [[_part(block, one, channels) for one in own] for block in reader.blocks()]
        for source, blocks in zip(own, zip(*rows, strict=True), strict=True):
            audio = np.concatenate(blocks)
            audio = audio if reader.rate == rate else soxr.resample(audio, reader.rate, rate)
            signals[source] = np.zeros((len(audio), channels), np.float32)
            signals[source] += source.gain * audio
    return signals


def _by_file(sources: Sequence[AudioSource]) -> dict[tuple[Path, int | None], list[AudioSource]]:
    files = defaultdict(list)
    for source in dict.fromkeys(sources):
        files[source.path, source.stream].append(source)
    return files


def _part(block: Floats, source: AudioSource, channels: int) -> Floats:
    if source.channel is None:
        return block if block.shape[1] == channels else downmix(block)[:, None]
    if source.channel >= block.shape[1]:
        raise MajlError(
            f"{source.path}: has {block.shape[1]} channel(s), "
            f"but this dataset keeps a stem in channel {source.channel + 1}."
        )
    return block[:, source.channel, None]


def downmix(block: Floats) -> Floats:
    """The mean of (frames, channels) over channels."""
    # `mean` is slow on so short an axis, and a product would leave NumPy's threads spinning.
    return np.asarray(sum(block.T[1:], block.T[0]) / block.shape[1])


def stored_format(sources: Sequence[AudioSource]) -> tuple[int, int]:
    """The highest rate and the most channels among `sources`."""
    rates, channels = [], []
    for file, own in _by_file(sources).items():
        with AudioReader(*file) as reader:
            rates.append(reader.rate)
            channels += [reader.channels if source.channel is None else 1 for source in own]
    return max(rates), max(channels)
