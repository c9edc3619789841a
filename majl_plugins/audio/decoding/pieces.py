"""What every decoder gives, sound and the gaps in it, and how that is joined into even blocks."""

import re
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from majl_plugins.audio.channels import Layout, mixing_matrix
from majl_plugins.core.arrays import Floats

BLOCK_FRAMES = 1 << 16
# Lossy files state their length only to within a few of their frames.
LENGTH_SLACK_SECONDS = 0.2
ENDS_EARLY = "cut off: the file ends before its audio does."
DAMAGE = "damaged audio was skipped"

# Each part is opened on its own, which takes milliseconds however small it is.
MOST_PARTS = 1000
_BLOCK_BYTES = 1 << 20

RATES = range(4000, 384001)
MOST_CHANNELS = 32
# Without a limit, one wrong timestamp in a small file could fill the disk with silence.
MOST_GAP_MINUTES = 60
_SAME_PLACE_SECONDS = 0.5
_MOST_TIMES_LISTED = 8


class DecodingError(Exception):
    """Why a file cannot be read. The reader adds the file's name."""


class Sound(NamedTuple):
    """Float32 (frames, channels). `time` is its timestamp in seconds, if the file has them."""

    samples: Floats
    rate: int
    layout: Layout
    time: float | None = None

    @property
    def seconds(self) -> float:
        """How long it lasts."""
        return len(self.samples) / self.rate


class Gap(NamedTuple):
    """Silence that keeps later sound in its place. A `cause` is reported to the user."""

    seconds: float
    cause: str = ""


Piece = Sound | Gap
PART_CUT_OFF = Gap(0, "one of the joined files is cut off")


@dataclass(frozen=True)
class Decoding:
    """An open track: the format to read it in, its expected length, and its pieces in order."""

    rate: int
    layout: Layout
    frames: int
    pieces: Iterator[Piece]


def cut_off(seconds: float, stated_seconds: float) -> DecodingError:
    """The error for a file that is shorter than its header says."""
    return DecodingError(f"cut off: it ends at {seconds:.2f} s of {stated_seconds:.2f} s.")


Opener = Callable[[Path, ExitStack], Decoding]
Part = Callable[[], AbstractContextManager[Decoding]]


def check_parts(count: int) -> None:
    """Refuse a file in too many parts."""
    if count > MOST_PARTS:
        raise DecodingError(f"is past the limit of {MOST_PARTS} joined or damaged parts.")


def join(parts: Sequence[Part], resources: ExitStack) -> Decoding:
    """All parts in a row, at their highest rate and channel count. One is open at a time."""
    check_parts(len(parts))
    formats = []
    for part in parts:
        with part() as decoding:
            formats.append((decoding.rate, decoding.layout, decoding.frames / decoding.rate))
    rates, layouts, lengths = zip(*formats, strict=True)
    pieces = resources.enter_context(closing(_pieces(parts)))
    return Decoding(max(rates), max(layouts, key=len), round(sum(lengths) * max(rates)), pieces)


def _pieces(parts: Sequence[Part]) -> Generator[Piece, None, None]:
    for part in parts:
        with part() as decoding:
            yield from decoding.pieces


@contextmanager
def open_excerpt(path: Path, ranges: Sequence[range], opener: Opener) -> Iterator[Decoding]:
    """Decode those bytes of a file, from a scratch copy."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as resources:
        copy = Path(scratch, "part")
        with path.open("rb") as source, copy.open("wb") as target:
            for span in ranges:
                source.seek(span.start)
                for start in span[::_BLOCK_BYTES]:
                    target.write(source.read(min(_BLOCK_BYTES, span.stop - start)))
        yield opener(copy, resources)


def split_at(path: Path, marker: re.Pattern[bytes], length: int) -> list[range]:
    """The ranges of bytes that start with a `marker` of that length, or with the file."""
    starts, position = {0}, 0
    with path.open("rb") as file:
        while len(block := file.read(_BLOCK_BYTES)) >= length:
            starts.update(position + match.start() for match in marker.finditer(block))
            check_parts(len(starts))
            position = file.seek(position + len(block) - length + 1)
    return [range(*pair) for pair in pairwise([*sorted(starts), path.stat().st_size])]


def check_limits(rate: int, channels: int) -> None:
    """Refuse a format that no recording has, before anything is allocated for it."""
    if rate not in RATES or not 1 <= channels <= MOST_CHANNELS:
        raise DecodingError(
            f"{channels} channel(s) at {rate} Hz is past the limits of {MOST_CHANNELS} "
            f"channels and {RATES[0]} to {RATES[-1]} Hz."
        )


class Timeline:
    """Plays a track once, and remembers where it had to mend it."""

    def __init__(self, decoding: Decoding) -> None:
        self._pieces, self._rate, self._layout = decoding.pieces, decoding.rate, decoding.layout
        self._seconds = self._gap_seconds = 0.0
        self._format: tuple[int, Layout] | None = None
        self._mended: dict[str, list[float]] = {}

    def blocks(self) -> Iterator[Floats]:
        """Yield float32 (frames, channels). None is empty."""
        waiting, count = [], 0
        for samples in self._samples():
            waiting.append(samples)
            count += len(samples)
            if count >= BLOCK_FRAMES:
                yield np.concatenate(waiting) if len(waiting) > 1 else np.ascontiguousarray(samples)
                waiting, count = [], 0
        if count:
            yield np.concatenate(waiting)

    def remarks(self) -> list[str]:
        """After `blocks`: a sentence for each kind of mending, with its times."""
        return [f"{cause} at {_listed(times)}." for cause, times in self._mended.items()]

    def _samples(self) -> Iterator[Floats]:
        for kind, run in groupby(self._pieces, _format_of):
            if kind is None:
                for gap in run:
                    yield from self._silence(gap)  # type: ignore[arg-type]
            else:
                yield from self._converted(run, *kind)  # type: ignore[arg-type]

    def _silence(self, gap: Gap) -> Iterator[Floats]:
        self._gap_seconds += gap.seconds
        if self._gap_seconds > 60 * MOST_GAP_MINUTES:
            raise DecodingError(
                f"its gaps pass the limit of {MOST_GAP_MINUTES} minutes at {self._seconds:.2f} s."
            )
        if gap.cause:
            self._note(gap.cause)
        self._seconds += gap.seconds
        frames = round(gap.seconds * self._rate)
        for start in range(0, frames, BLOCK_FRAMES):
            yield np.zeros((min(BLOCK_FRAMES, frames - start), len(self._layout)), np.float32)

    def _converted(self, run: Iterable[Sound], rate: int, layout: Layout) -> Iterator[Floats]:
        check_limits(rate, len(layout))
        if self._format not in (None, (rate, layout)):
            self._note(f"read as {len(self._layout)} channel(s) at {self._rate} Hz across a change")
        self._format = rate, layout
        gains = None if layout == self._layout else mixing_matrix(layout, self._layout)
        resampler = None
        if rate != self._rate:
            resampler = soxr.ResampleStream(rate, self._rate, len(self._layout), dtype="float32")
        for sound in run:
            self._seconds += sound.seconds
            samples = sound.samples if gains is None else sound.samples @ gains
            yield resampler.resample_chunk(np.ascontiguousarray(samples)) if resampler else samples
        if resampler:
            yield resampler.resample_chunk(np.zeros((0, len(self._layout)), np.float32), True)

    def _note(self, cause: str) -> None:
        times = self._mended.setdefault(cause, [])
        if not times or self._seconds - times[-1] > _SAME_PLACE_SECONDS:
            times.append(self._seconds)


def _format_of(piece: Sound | Gap) -> tuple[int, Layout] | None:
    return (piece.rate, piece.layout) if isinstance(piece, Sound) else None


def _listed(times: list[float]) -> str:
    more = len(times) - _MOST_TIMES_LISTED
    listed = ", ".join(f"{time:.2f} s" for time in times[:_MOST_TIMES_LISTED])
    return f"{listed} and {more} more place(s)" if more > 0 else listed
