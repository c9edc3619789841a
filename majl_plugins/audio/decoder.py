"""Decoding one audio stream with FFmpeg, so that a damaged packet costs only its own time."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from majl_plugins.audio import container
from majl_plugins.audio.channels import Layout, check_limits, layout_of
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError

BLOCK_FRAMES = 1 << 16
_MISSING = "silence fills damage or a dropout"
# No encoder pads more. A longer step back in the timestamps is a clock that was restarted.
_PADDING_SECONDS = 0.25
# Less than one lost frame of Opus, AAC or MP3.
_TOLERANCE_SECONDS = 0.015
# Timestamps can be coarse or wrong, so a shift counts only if this many frames in a row agree.
_WITNESSES = 8
# In a broadcast, a longer leap is where two recordings were spliced, and takes no time.
_SPLICE_SECONDS = 10
_MOST_FAILURES = 2000
_COVER = av.stream.Disposition.attached_pic

# These are frames end to end. FFmpeg makes their timestamps up, so time goes by their bytes.
_BARE_STREAMS = ("aac", "loas", "ac3", "eac3", "dts", "mp3")
_BROADCASTS = ("mpeg", "mpegts")
_TAG_OR_PADDING = re.compile(rb"\0*(TAG|ID3|APETAGEX|LYRICSBEGIN|\Z)")
_CHECKSUMMED = ("flac", "ac3", "eac3", "wavpack", "tta")
# These state the stream's length, and the next two that of the whole file. Others' is estimated.
_STATE_A_LENGTH = ("mov", "flac", "wv", "ape", "tta", "aiff", "au", "wav")
_STATE_AN_END = ("matroska", "flv")


class Sound(NamedTuple):
    """Float32 (frames, channels)."""

    samples: Floats
    rate: int
    layout: Layout


class Gap(NamedTuple):
    """Silence that keeps later sound in its place. A `cause` is reported to the user."""

    seconds: float
    cause: str = ""


class Decoder:
    """A stream of a file, or of a `part` of it, which is open until `resources` closes.

    The first frame gives `rate` and `layout`, since a header may lack them or have them wrong.
    `seconds` is the length that the header states or suggests. A row of files is read by `parts`.
    """

    def __init__(
        self, path: Path, resources: ExitStack, number: int | None, part: range | None = None
    ) -> None:
        self._path, self._bytes = path, part or range(path.stat().st_size)
        self._wav = None if part else container.find_wav_data(path)
        self._first_byte, self._latest = 0, 0.0
        self._open(resources, number, part)
        frames = self._of_bare_stream() if self._kind in _BARE_STREAMS else self._of_container()
        tries = enumerate(islice(frames, _MOST_FAILURES))
        failures, first = next((pair for pair in tries if type(pair[1]) is not Gap), (0, None))
        if first is None:
            raise MajlError("holds no samples, or is cut off or damaged: nothing decodes.")
        self.rate, self.layout = first.rate, layout_of(first)
        check_limits(self.rate, len(self.layout))
        self._frames = chain([first], frames)
        self._stated = self._stated_seconds()
        self.seconds: float = self._stated or self.seconds
        if self._kind not in _BARE_STREAMS:
            self._follow_timestamps((first.pts or 0) * self._tick, is_damaged=failures > 0)
        if (self._kind, self._stream.codec_context.name) == ("ogg", "opus"):
            # Opus decodes at 48 kHz. Its header has the encoder's delay and the recording's rate.
            delay, recorded = struct.unpack_from("<HI", self._codec.extradata, 10)
            self.seconds = max(self.seconds - delay / self.rate, 0)
            self.rate = next((r for r in (8000, 12000, 16000, 24000) if 0 < recorded <= r), 48000)
        # After padding, FFmpeg overlooks the frame in which an MP3's encoder states its delay.
        looks_back = self._kind == "mp3" and not self._stream.start_time
        self.parts = [] if part else container.split(path, self._kind, self._first_byte, looks_back)

    def pieces(self) -> Iterator[Sound | Gap]:
        """All of it in order, without the encoder's padding. It raises if the end is too soon."""
        clock, first_damage, excess = 0.0, math.inf, []
        for piece in _in_blocks(self._frames):
            if isinstance(piece, Gap):
                first_damage = min(first_damage, clock if piece.cause else math.inf)
                clock += piece.seconds
            else:
                room = max(round((self._stated - clock) * piece.rate), 0)
                clock += len(piece.samples) / piece.rate
                if self._stated and self._stated < clock < self._stated + _PADDING_SECONDS:
                    excess.append(piece._replace(samples=piece.samples[room:]))
                    piece = piece._replace(samples=piece.samples[:room])
                else:
                    # That much is no padding: the header is wrong, and a player would go on.
                    yield from excess
                    excess.clear()
            yield piece
        slack = _PADDING_SECONDS if self._kind in ("mov", "mp3") else 0.001
        if 0 < (lacking := self._stated - clock) < _PADDING_SECONDS and self._kind == "ogg":
            yield Gap(lacking)
        elif lacking > slack:
            if self._kind != "mp3" or first_damage > clock - slack:
                raise MajlError(f"cut off: it ends at {clock:.2f} s of {self._stated:.2f} s.")
            yield Gap(0, f"{lacking:.2f} s are missing, so it ends")
        # The picture may outlast the sound, so all streams have to end early.
        if self._kind in _STATE_AN_END and self._latest < (end := self._file_seconds) - 0.5:
            raise MajlError(f"cut off: it ends at {self._latest:.2f} s of {end:.2f} s.")
        if self._kind == "ogg" and not container.is_whole_ogg(self._path, self._bytes.stop):
            raise MajlError(container.ENDS_EARLY)
        if self._wav and self._wav.has_stray_end:
            yield Gap(0, "more data follows, but the header ends the audio")

    def _open(self, resources: ExitStack, number: int | None, part: range | None) -> None:
        def opened(**options: str) -> Any:
            return resources.enter_context(container.open_file(self._path, part, **options))

        self._file = opened(**self._wav.options if self._wav else {})
        self._kind = self._file.format.name.split(",")[0]
        self._file_seconds = (self._file.duration or 0) / 1e6
        if self._kind == "aac":
            # The parser hides how many bytes were skipped, and this format needs none.
            self._file = opened(fflags="+noparse+nofillin")
        elif self._kind in (*_BROADCASTS, "flv") and not self._file.streams.audio:
            # These list no tracks, so one that starts late is only found by reading on.
            self._file = opened(probesize="200000000", analyzeduration="600000000")
        self._stream = container.choose_stream(self._file, number)
        self._codec, self._tick = self._stream.codec_context, float(self._stream.time_base or 0)
        self.seconds = (self._stream.duration or 0) * self._tick or self._file_seconds
        if (self._kind, self._codec.name) == ("ogg", "opus") and self._codec.channels <= 2:
            # The reference decoder. FFmpeg's own gives other samples at low bit rates.
            header, self._codec = self._codec.extradata, av.CodecContext.create("libopus", "r")
            self._codec.extradata = header
            self._codec.options = {"request_sample_fmt": "flt", "pkt_timebase": "1/48000"}
        elif self._codec.name in _CHECKSUMMED:
            self._codec.options = {"err_detect": "crccheck+explode"}

    def _stated_seconds(self) -> float:
        """The length that the header truly states, or 0."""
        if self._wav:
            return self._wav.frames / self.rate
        if self._kind == "mp3":
            first_byte = self._bytes.start + self._first_byte
            return container.stated_mp3_seconds(self._path, first_byte, self.rate)
        # FFmpeg ends Vorbis a little early or late where all of it fits on one page.
        is_brief = self._codec.name == "vorbis" and len(self._bytes) < self._first_byte + 65536
        is_stated = self._kind in _STATE_A_LENGTH or (self._kind == "ogg" and is_brief)
        return self.seconds if is_stated and self._stream.duration else 0

    def _decoded(self) -> Iterator[tuple[Any, list[Any] | None]]:
        """Each packet with its frames, which are None if it is damaged."""
        is_watched = self._kind in _STATE_AN_END
        streams = self._file.streams if is_watched else [self._stream]
        index, end = self._stream.index, self._wav.end if self._wav else math.inf
        for _ in range(_MOST_FAILURES):
            # After a fault, the search for packets goes on.
            with suppress(av.FFmpegError):
                for packet in self._file.demux(*streams):
                    if is_watched and packet.pts is not None:
                        time = (packet.pts + (packet.duration or 0)) * packet.time_base
                        self._latest = max(self._latest, float(time))
                    # PyAV ends each stream with a packet that has no buffer, to empty the codec.
                    is_wanted = (packet.pos or 0) < end if packet.size else not packet.buffer_ptr
                    if packet.stream.index != index or not is_wanted:
                        continue
                    self._first_byte = self._first_byte or packet.pos or 0
                    try:
                        yield packet, self._codec.decode(packet)
                    except (av.FFmpegError, ValueError):
                        yield packet, None
                    if not packet.size:
                        return
        raise MajlError("cut off or damaged: it cannot be read to its end.")

    def _of_container(self) -> Iterator[Any]:
        """Frames, and a gap at any damage. The next timestamp tells how much was lost."""
        for packet, frames in self._decoded():
            if frames is None or (packet.is_corrupt and not self._wav):
                yield Gap(0, _MISSING)
            yield from frames or ()

    def _of_bare_stream(self) -> Iterator[Any]:
        """Frames, with the bytes between them as silence, unless those are a tag."""
        good_bytes, good_frames, good_end, after_tag = 0, 0, 0, False
        for packet, frames in self._decoded():
            if not frames:
                after_tag = after_tag or bool(_TAG_OR_PADDING.match(bytes(packet)))
                yield Gap(0, "" if after_tag else _MISSING)
                continue
            start = packet.pos or good_end
            lost, good_end = start - good_end, start + packet.size
            # After a tag, a frame that stands alone may be a piece of its picture.
            if not (lost and after_tag and good_frames):
                if lost > 0 and good_frames:
                    count = round(lost * good_frames / good_bytes)
                    yield Gap(count * frames[0].samples / frames[0].rate, _MISSING)
                good_bytes, good_frames = good_bytes + packet.size, good_frames + 1
                after_tag = False
                yield from frames

    def _follow_timestamps(self, first: float, *, is_damaged: bool) -> None:
        """Add silence for a late start, and for every leap after the `first` frame's time."""
        stated_start = (self._stream.start_time or 0) * self._tick
        start = min(first, stated_start) if is_damaged else first
        films = (s for s in self._file.streams.video if not s.disposition & _COVER)
        pictures = [float(s.start_time * s.time_base) for s in films if s.start_time is not None]
        # These start at 0, unless they were recorded from the middle of a broadcast.
        if self._kind in ("flac", "ogg") and 0.02 < stated_start < _SPLICE_SECONDS and not pictures:
            start = 0
        origin = min([start, *pictures])
        self.seconds += start - origin
        if self._stated:
            # An MP4 track's length counts from its stated start, which may follow the first frame.
            self._stated += max(stated_start * (self._kind == "mov"), start) - origin
        lead_in = Gap(first - origin, _MISSING if start < first else "")
        self._frames = chain([lead_in], self._in_time(self._frames, first))

    def _in_time(self, frames: Iterator[Any], clock: float) -> Iterator[Any]:
        longest = _SPLICE_SECONDS if self._kind in _BROADCASTS else math.inf
        held, shifts = [], list[float]()
        for frame in frames:
            held.append(frame)
            if type(frame) is not Gap:
                if frame.pts is not None:
                    shift = frame.pts * self._tick - clock
                    is_near = -_PADDING_SECONDS < shift < _TOLERANCE_SECONDS
                    shifts = [] if is_near else [*shifts, shift]
                clock += frame.samples / frame.rate
            if len(shifts) == _WITNESSES:
                shift, shifts = min(shifts, key=abs), []
                clock += shift
                yield Gap(shift, _MISSING) if 0 < shift < longest else Gap(0, "its clock restarts")
            if not shifts:
                yield from held
                held.clear()
        # Near the end there are too few frames to agree, so only a large shift counts.
        if shifts and 0.08 < min(shifts) < longest:
            yield Gap(min(shifts), _MISSING)
        yield from held


def _format_of(frame: Any) -> tuple[str, Any, int] | None:
    return None if type(frame) is Gap else (frame.format.name, frame.layout, frame.rate)


def _in_blocks(frames: Iterator[Any]) -> Iterator[Sound | Gap]:
    """Frames are small, so many are gathered before they are converted."""
    for kind, run in groupby(frames, _format_of):
        if kind is None:
            yield from run
            continue
        # NumPy scales whole numbers in less time than FFmpeg takes to set up a converter.
        scale = {"s16": 2.0**-15, "s32": 2.0**-31}.get(kind[0], 1)
        queue, packer = av.AudioFifo(), av.AudioResampler(kind[0] if scale < 1 else "flt")
        for frame in chain(run, [None]):
            if frame is not None:
                frame.pts = None
                queue.write(frame)
            if queue.samples >= (1 if frame is None else BLOCK_FRAMES):
                for block in packer.resample(queue.read()):
                    layout = layout_of(block)
                    samples = np.multiply(block.to_ndarray(), scale, dtype=np.float32)
                    yield Sound(samples.reshape(-1, len(layout)), block.rate, layout)
