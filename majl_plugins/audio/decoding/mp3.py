"""Decoding MP3, which has no timestamps: the frames that damage took have to be counted.

FFmpeg's own reader loses time at damage, and plays the padding between joined files.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

from majl_plugins.audio.channels import usual_layout
from majl_plugins.audio.decoding.ffmpeg import FrameConverter
from majl_plugins.audio.decoding.pieces import (
    DAMAGE,
    LENGTH_SLACK_SECONDS,
    PART_CUT_OFF,
    Decoding,
    Gap,
    Piece,
    cut_off,
)

# Kilobits a second by a header's index, for MPEG-1 layers III and II, and for later versions.
LAYER_3_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_LAYER_2_KBPS = (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384)
LOW_RATE_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_SYNC = re.compile(rb"\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd][\x10-\xef]|ID3[\x02-\x04]\x00")
# Any bytes may look like one header, but hardly like several that each lead to the next.
_FRAMES_TO_BELIEVE = 3
_SEARCH_BYTES = 1 << 14
_DECODER_DELAY = 529

_TAG = re.compile(rb"\0*(?:TAG|ID3|APETAGEX|LYRICSBEGIN)")
_TAG_SEARCH_BYTES = 1 << 12


class Coding(NamedTuple):
    """What all frames of one recording share."""

    layer: int
    rate: int
    channels: int

    @property
    def frame_samples(self) -> int:
        """The samples in a frame, for each channel."""
        return 576 if self.layer == 3 and self.rate < 32000 else 1152


class Summary(NamedTuple):
    """An encoder's first frame: how many frames follow (0 if unsaid), and the samples it added."""

    frames: int = 0
    delay: int = 0
    padding: int = 0


class Stretch(NamedTuple):
    """Frames that follow one another without a break, from byte `start` to `end`."""

    start: int
    end: int
    frames: int
    coding: Coding
    summary: Summary | None
    is_constant_rate: bool


@lru_cache(maxsize=4096)
def parse_header(header: bytes) -> tuple[Coding, int] | None:
    """A frame's coding and size in bytes, from its first four."""
    if len(header) < 4 or header[0] != 0xFF or not _SYNC.match(header) or header[2] & 12 == 12:
        return None
    halvings, layer = {3: 0, 2: 1, 0: 2}[header[1] >> 3 & 3], 4 - (header[1] >> 1 & 3)
    rate = (44100, 48000, 32000)[header[2] >> 2 & 3] >> halvings
    coding = Coding(layer, rate, 1 if header[3] >> 6 == 3 else 2)
    kbps = LOW_RATE_KBPS if halvings else LAYER_3_KBPS if layer == 3 else _LAYER_2_KBPS
    return coding, coding.frame_samples * 125 * kbps[header[2] >> 4] // rate + (header[2] >> 1 & 1)


def find_stretches(file: BinaryIO, start: int, end: int) -> Iterator[Stretch]:
    """All stretches between two bytes. An encoder's summary frame starts a new one."""
    position = first = start
    while (position := _next_candidate(file, position, end)) < end:
        stretch = _stretch_at(file, position, end)
        if stretch and (
            stretch.frames >= _FRAMES_TO_BELIEVE
            or stretch.summary
            or (stretch.end == end and (position == start or start != first))
        ):
            yield stretch
            position = start = stretch.end
        else:
            position += 1


def read_frames(file: BinaryIO, stretch: Stretch) -> Iterator[bytes]:
    """The frames of a stretch that hold audio."""
    file.seek(stretch.start)
    for number in range(-bool(stretch.summary), stretch.frames):
        header = file.read(4)
        if (parsed := parse_header(header)) is None:
            raise OSError("it changed while it was being read")
        frame = header + file.read(parsed[1] - 4)
        if number >= 0:
            yield frame


def _next_candidate(file: BinaryIO, position: int, end: int) -> int:
    """The next byte that may start a frame, outside ID3 tags, which can hold anything."""
    while position < end:
        file.seek(position)
        # Most searches end at once, so the first look is a short one.
        match = _SYNC.search(file.read(64))
        if match is None:
            file.seek(position)
            match = _SYNC.search(file.read(_SEARCH_BYTES))
        if match is None:
            position += _SEARCH_BYTES - 4
            continue
        position += match.start()
        if match[0][0] == 0xFF:
            return position
        file.seek(position + 6)
        digits = file.read(4)
        size = sum(digit << 7 * place for place, digit in enumerate(reversed(digits)))
        position += 10 + size if max(digits, default=0) < 128 and position + size < end else 1
    return end


def _stretch_at(file: BinaryIO, start: int, end: int) -> Stretch | None:
    position, frames, coding, summary, sizes = start, 0, None, None, set()
    while True:
        file.seek(position)
        head = file.read(192)
        parsed = parse_header(head[:4])
        if parsed is None or coding not in (None, parsed[0]) or position + parsed[1] > end:
            break
        found = _summary(head, parsed[0])
        if found and position > start:
            break
        coding, summary, position = parsed[0], summary or found, position + parsed[1]
        if not found:
            frames += 1
            sizes.add(parsed[1])
    # One rate gives two sizes, with and without a byte of padding.
    return Stretch(start, position, frames, coding, summary, len(sizes) <= 2) if coding else None


def _summary(head: bytes, coding: Coding) -> Summary | None:
    """The Xing or VBRI frame, with LAME's note of the samples to drop at either end."""
    sizes = (17, 32) if coding.rate >= 32000 else (9, 17)
    position = 4 + sizes[coding.channels - 1]
    if head[36:40] == b"VBRI":
        return Summary(int.from_bytes(head[50:54]))
    if head[position : position + 4] not in (b"Xing", b"Info") or len(head) < position + 12:
        return None
    flags, frames = struct.unpack_from(">II", head, position + 4)
    position += 8 + sum(size for bit, size in enumerate((4, 4, 100, 4)) if flags >> bit & 1)
    frames *= flags & 1
    if head[position : position + 4] not in (b"LAME", b"Lavf", b"Lavc"):
        return Summary(frames)
    delay, padding = divmod(int.from_bytes(head[position + 21 : position + 24]), 1 << 12)
    return Summary(frames, delay + _DECODER_DELAY, max(padding - _DECODER_DELAY, 0))


@dataclass
class _Recording:
    """One of the files that were joined. `lost[i]` frames are missing before `stretches[i]`."""

    coding: Coding
    summary: Summary
    stretches: list[Stretch] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)

    @property
    def frames(self) -> int:
        return sum(stretch.frames for stretch in self.stretches) + sum(self.lost)

    @property
    def kept(self) -> range:
        """The samples without those that the encoder added."""
        padding = self.summary.padding if self.frames == self.summary.frames else 0
        return range(self.summary.delay, self.frames * self.coding.frame_samples - padding)

    @property
    def missing_seconds(self) -> float:
        """How much shorter it is than its summary says."""
        return (self.summary.frames - self.frames) * self.coding.frame_samples / self.coding.rate


def open_mp3(path: Path, resources: ExitStack, start: int = 0, size: int = -1) -> Decoding | None:
    """The frames in `size` bytes from `start`, at their highest rate and channel count.

    None if there are none.
    """
    file = resources.enter_context(path.open("rb"))
    end = path.stat().st_size if size < 0 else min(start + size, path.stat().st_size)
    recordings = _find_recordings(file, start, end)
    if not recordings:
        return None
    seconds = sum(len(recording.kept) / recording.coding.rate for recording in recordings)
    if recordings[-1].missing_seconds > LENGTH_SLACK_SECONDS:
        raise cut_off(seconds, seconds + recordings[-1].missing_seconds)
    rate = max(recording.coding.rate for recording in recordings)
    layout = usual_layout(max(recording.coding.channels for recording in recordings))
    pieces = (piece for recording in recordings for piece in _pieces(file, recording))
    return Decoding(rate, layout, round(seconds * rate), pieces)


def _find_recordings(file: BinaryIO, start: int, end: int) -> list[_Recording]:
    recordings: list[_Recording] = []
    previous = None
    for stretch in list(find_stretches(file, start, end)):
        if (
            previous is None
            or stretch.summary
            or stretch.coding != previous.coding
            or _TAG.match(_bytes_after(file, previous))
        ):
            recordings.append(_Recording(stretch.coding, stretch.summary or Summary(), [], [0]))
        else:
            recordings[-1].lost.append(_guess_lost_frames(previous, stretch))
        recordings[-1].stretches.append(previous := stretch)
    for recording in recordings:
        ends_in_mid_frame = parse_header(_bytes_after(file, recording.stretches[-1])[:4])
        if not (ends_in_mid_frame and recording is recordings[-1]):
            _fit_losses_to_summary(recording)
    return recordings


def _bytes_after(file: BinaryIO, stretch: Stretch) -> bytes:
    file.seek(stretch.end)
    return file.read(_TAG_SEARCH_BYTES)


def _guess_lost_frames(before: Stretch, after: Stretch) -> int:
    """Lost bytes leave the rest of one frame, and overwritten ones leave whole frames."""
    longer = max(before, after, key=lambda stretch: stretch.frames)
    frame_bytes = (longer.end - longer.start) / (longer.frames + bool(longer.summary))
    frames = (after.start - before.end) / frame_bytes
    is_whole = abs(frames - round(frames)) < 0.02 + 0.002 * frames
    is_stray = longer.is_constant_rate and frames > 1 and not is_whole
    return 0 if is_stray else round(frames)


def _fit_losses_to_summary(recording: _Recording) -> None:
    """The encoder's count of frames corrects the guesses, as far as it can tell where."""
    lost, excess = recording.lost, recording.frames - recording.summary.frames
    if len(lost) == 1 or not recording.summary.frames or excess > sum(lost):
        return
    places = sorted(range(1, len(lost)), key=lost.__getitem__, reverse=excess > 0)
    for number, place in enumerate(places):
        change = min(excess, lost[place]) if excess > 0 else excess // (len(places) - number)
        lost[place], excess = lost[place] - change, excess - change


def _pieces(file: BinaryIO, recording: _Recording) -> Iterator[Piece]:
    position, kept, rate = 0, recording.kept, recording.coding.rate
    for piece in _untrimmed(file, recording):
        count = round(piece.seconds * rate)
        first, last = max(kept.start - position, 0), max(min(kept.stop - position, count), 0)
        position += count
        if isinstance(piece, Gap):
            yield piece._replace(seconds=max(last - first, 0) / rate)
        else:
            yield piece._replace(samples=piece.samples[first:last])
    if recording.missing_seconds > LENGTH_SLACK_SECONDS:
        yield PART_CUT_OFF
    elif recording.summary.frames > recording.frames + 1:
        # Some encoders count their summary among the frames.
        yield Gap(0, "a few frames are missing from the part that ends")


def _untrimmed(file: BinaryIO, recording: _Recording) -> Iterator[Piece]:
    import av

    coding, converter = recording.coding, FrameConverter()
    decoder = av.CodecContext.create("mp3float" if coding.layer == 3 else "mp2float", "r")
    frame_seconds = coding.frame_samples / coding.rate
    for stretch, lost in zip(recording.stretches, recording.lost, strict=True):
        if stretch is not recording.stretches[0]:
            yield Gap(lost * frame_seconds, DAMAGE)
        if lost:
            # A frame keeps some of its bits in the frames before it, which are gone.
            decoder.flush_buffers()
        for content in read_frames(file, stretch):
            try:
                frames = decoder.decode(av.Packet(content))  # type: ignore[attr-defined]
            except av.FFmpegError:
                frames = []
            for frame in frames:
                yield from converter.sounds(frame)
            if not frames:
                yield Gap(frame_seconds, DAMAGE)
