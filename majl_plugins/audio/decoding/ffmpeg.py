"""Decoding with FFmpeg, a packet at a time, so that a damaged one costs only itself."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from majl_plugins.audio.channels import Layout, named_layout
from majl_plugins.audio.decoding.pieces import (
    DAMAGE,
    LENGTH_SLACK_SECONDS,
    Decoding,
    DecodingError,
    Gap,
    Piece,
    Sound,
    check_limits,
    cut_off,
)

# Less than one lost frame of Opus, AAC or MP3.
TOLERANCE_SECONDS = 0.015
# A shift is believed when this many pieces in a row agree, or at the end if it is a large one.
_WITNESSES = 8
_TOLERANCE_AT_END_SECONDS = 0.1
# A longer step back is a clock that was restarted, as where two recordings were joined.
_LONGEST_OVERLAP_SECONDS = 0.25

# These are frames end to end. FFmpeg makes their timestamps up, so time goes by their bytes.
_BARE_STREAMS = ("aac", "loas", "ac3", "eac3", "dts", "mp3")
# In broadcast formats, a leap of all streams at once is a splice and takes no time.
_SPLICED = ("mpegts", "mpeg")
_SPLICE_SECONDS = 10
_CHECKSUMMED = ("flac", "ac3", "eac3", "wavpack", "tta")
_MOST_FAILED_READS = 100

# Playlists and scripts are left out: they would make FFmpeg open other files or the network.
_CONTAINERS = (
    "mp3,mov,aac,loas,ogg,matroska,asf,wav,w64,flac,aiff,caf,au,wv,ape,tta,tak,mpc,mpc8,dsf,"
    "ac3,eac3,dts,truehd,amr,avi,mpegts,mpeg,flv,mxf,rm"
)
# These state the track's length, to within so many seconds.
_LENGTH_SLACK = {"mov": LENGTH_SLACK_SECONDS} | dict.fromkeys(("flac", "wv", "ape", "tta"), 0.001)
# These state the whole file's length, and any other format's is an estimate.
_STATE_THEIR_END = ("matroska", "flv")
_END_SLACK_SECONDS = 0.5
_MOST_FAILURES_AT_START = 2000
# These list no tracks, so one that starts late is only found by reading on.
_UNLISTED_TRACKS = ("mpeg", "flv", "mpegts")
_LONG_PROBE = {"probesize": "200000000", "analyzeduration": "600000000"}


def follow_timestamps(pieces: Iterator[Piece], start: float) -> Iterator[Piece]:
    """Fill dropouts with gaps, and drop overlaps. `start` is the time of the first piece."""
    ahead, clock = deque(islice(pieces, _WITNESSES)), start
    while ahead:
        shift = _agreed_shift(ahead, clock)
        piece = ahead.popleft()
        if shift > 0:
            yield Gap(shift, "silence fills a dropout")
            clock += shift
        elif shift < -_LONGEST_OVERLAP_SECONDS:
            yield Gap(0, "the timestamps start anew")
            clock += shift
        elif shift < 0 and isinstance(piece, Sound):
            yield Gap(0, "audio that overlaps was dropped")
            piece = piece._replace(samples=piece.samples[round(-shift * piece.rate) :])
        yield piece
        clock += piece.seconds
        ahead.extend(islice(pieces, 1))


def _agreed_shift(ahead: deque[Piece], clock: float) -> float:
    """How much later than `clock` the first piece belongs; 0 unless those after it agree."""
    if isinstance(ahead[0], Gap) or ahead[0].time is None:
        return 0
    tolerance = TOLERANCE_SECONDS if len(ahead) == _WITNESSES else _TOLERANCE_AT_END_SECONDS
    direction, shifts = 1 if ahead[0].time > clock else -1, []
    for piece in ahead:
        if isinstance(piece, Sound) and piece.time is not None:
            shifts.append(piece.time - clock)
            if direction * shifts[-1] < tolerance:
                return 0
        clock += piece.seconds
    return min(shifts, key=abs)


class FrameConverter:
    """Turns FFmpeg's frames into `Sound`, whatever their sample format and however it changes."""

    def __init__(self) -> None:
        self._format: tuple[object, ...] = ()
        self._layout: Layout = ()
        self._packer: Any = None

    def sounds(self, frame: Any, time: float | None = None) -> Iterator[Sound]:
        """The frame's samples, at its own rate and in its own layout."""
        import av

        if (frame.format.name, frame.layout, frame.rate) != self._format:
            check_limits(frame.rate, frame.layout.nb_channels)
            self._format = frame.format.name, frame.layout, frame.rate
            self._layout = named_layout([channel.name for channel in frame.layout.channels])
            self._packer = av.AudioResampler("flt")
        frame.pts = None
        for packed in self._packer.resample(frame):
            samples = packed.to_ndarray().reshape(-1, len(self._layout))
            yield Sound(samples, packed.rate, self._layout, time)


class PacketDecoder:
    """One audio stream of a container. `latest_time` is how far any of its streams has come."""

    def __init__(self, container: Any, stream: Any) -> None:
        self.latest_time = 0.0
        self._container, self._stream = container, stream
        self._is_bare = container.format.name in _BARE_STREAMS
        self._is_spliced = container.format.name in _SPLICED
        self._tick = float(stream.time_base or 0)
        self._converter = FrameConverter()
        self._spliced_seconds = 0.0
        self._previous_time: float | None = None
        self._next_byte: int | None = None
        self._good_bytes, self._good_seconds, self._frame_seconds = 0, 0.0, 0.0
        if stream.codec_context.name in _CHECKSUMMED:
            stream.codec_context.options = {"err_detect": "crccheck+explode"}

    def pieces(self) -> Iterator[Piece]:
        """Sound with its timestamps, and a gap for whatever does not decode."""
        import av

        failures = 0
        while failures < _MOST_FAILED_READS:
            try:
                for packet in self._container.demux():
                    failures = 0
                    self._keep_time(packet)
                    if packet.size and packet.stream.index == self._stream.index:
                        yield from self._skipped_before(packet)
                        yield from self._decode(packet)
                break
            except av.FFmpegError:
                failures += 1
                yield Gap(0, DAMAGE)
            except IndexError:
                # At the end of the file, PyAV looks for streams that appeared after it was opened.
                break
        else:
            raise DecodingError(f"cut off or damaged at {self.latest_time:.2f} s.")
        yield from self._decode(None)

    def _keep_time(self, packet: Any) -> None:
        if packet.pts is None or not packet.time_base:
            return
        tick = packet.time_base.numerator / packet.time_base.denominator
        time = packet.pts * tick
        if self._is_spliced and packet.stream.type in ("audio", "video"):
            leap = 0 if self._previous_time is None else time - self._previous_time
            self._spliced_seconds += leap if abs(leap) > _SPLICE_SECONDS else 0
            self._previous_time = time
        self.latest_time = max(self.latest_time, time + (packet.duration or 0) * tick)

    def _skipped_before(self, packet: Any) -> Iterator[Gap]:
        """Bytes of a bare stream that FFmpeg passed over in search of the next frame."""
        if self._is_bare and packet.pos is not None:
            skipped = 0 if self._next_byte is None else packet.pos - self._next_byte
            self._next_byte = packet.pos + packet.size
            if skipped > 0:
                yield Gap(self._whole_frames(skipped), DAMAGE)

    def _decode(self, packet: Any) -> Iterator[Piece]:
        import av

        try:
            sounds = [
                sound
                for frame in self._stream.codec_context.decode(packet)
                for sound in self._converter.sounds(frame, self._time_of(frame))
            ]
        except (av.FFmpegError, ValueError):
            if packet is not None:
                # Where there are timestamps, the next one tells what was lost beyond this.
                stated = min((packet.duration or 0) * self._tick, self._frame_seconds or 1)
                seconds = self._whole_frames(packet.size) if self._is_bare else 0
                yield Gap(max(seconds, stated, 0), DAMAGE)
            return
        if packet is not None and sounds:
            self._frame_seconds = sum(sound.seconds for sound in sounds)
            self._good_bytes += packet.size
            self._good_seconds += self._frame_seconds
            if packet.is_corrupt:
                yield Gap(0, DAMAGE)
        yield from sounds

    def _time_of(self, frame: Any) -> float | None:
        if self._is_bare or frame.pts is None:
            return None
        return float(frame.pts * self._tick - self._spliced_seconds)

    def _whole_frames(self, size: int) -> float:
        """The seconds that so many bytes would have held."""
        if not self._good_seconds:
            return 0
        seconds = size * self._good_seconds / self._good_bytes
        return round(seconds / self._frame_seconds) * self._frame_seconds


def open_container(
    path: Path, resources: ExitStack, options: Mapping[str, str] = {}, *, seeks: bool = True
) -> Any:
    """The file as a PyAV container, which `resources` closes."""
    import av

    options = {**options, "format_whitelist": _CONTAINERS, "protocol_whitelist": "file"}
    options |= {} if seeks else {"seekable": "0"}
    try:
        # The prefix keeps a name such as "live: 1999" from being taken for a protocol.
        container = av.open(
            f"file:{path}", "r", container_options=options, metadata_errors="replace"
        )
    except (av.FFmpegError, OSError, ValueError) as error:
        raise DecodingError("not an audio file, or cut off.") from error
    return resources.enter_context(container)


def stated_layout(path: Path, channels: int) -> Layout | None:
    """The layout in the file's header, which libsndfile does not pass on."""
    with ExitStack() as resources:
        try:
            stream = choose_track(open_container(path, resources), None)
        except DecodingError:
            return None
        names = [channel.name for channel in stream.layout.channels]
    return named_layout(names) if len(names) == channels else None


def is_opus_with_dropouts(path: Path) -> bool:
    """Whether its timestamps span more time than its packets fill. Nothing is decoded."""
    import av

    first, end, filled = None, 0, 0
    with ExitStack() as resources, suppress(av.FFmpegError, DecodingError):
        container = open_container(path, resources)
        stream = choose_track(container, None)
        if stream.codec_context.codec.canonical_name != "opus":
            return False
        for packet in container.demux(stream):
            if packet.pts is not None and packet.duration:
                first = packet.pts if first is None else first
                end, filled = packet.pts + packet.duration, filled + packet.duration
        return _seconds(stream, end - (first or 0) - filled) > TOLERANCE_SECONDS
    return False


def open_ffmpeg(path: Path, resources: ExitStack, track: int | None = None) -> Decoding:
    """The audio `track`, or the default one."""
    container = open_container(path, resources)
    if not container.streams.audio and container.format.name in _UNLISTED_TRACKS:
        container = open_container(path, resources, _LONG_PROBE)
    elif container.format.name == "aac":
        # The parser hides how many bytes were skipped, and this format needs none.
        unparsed = open_container(path, resources, {"fflags": "+noparse+nofillin"})
        decoding = decode_track(unparsed, choose_track(unparsed, track))
        return replace(decoding, frames=(container.duration or 0) * decoding.rate // 1_000_000)
    return decode_track(container, choose_track(container, track))


def choose_track(container: Any, track: int | None) -> Any:
    """The audio stream with that number; without one, the first that is marked as the default."""
    from av.stream import Disposition

    streams = container.streams.audio
    if track is None:
        marked = (n for n, stream in enumerate(streams) if stream.disposition & Disposition.default)
        track = next(marked, 0)
    if track >= len(streams):
        raise DecodingError(f"not an audio file: it has no audio stream {track}.")
    if not streams[track].codec_context:
        raise DecodingError("its audio is in a format that cannot be decoded.")
    return streams[track]


def decode_track(container: Any, stream: Any) -> Decoding:
    """The first sound gives the format, since a header may lack it or have it wrong."""
    decoder = PacketDecoder(container, stream)
    pieces = decoder.pieces()
    lost, first = _first_sound(pieces)
    start = (first.time or 0) - sum(gap.seconds for gap in lost)
    origin = min([start, *_picture_starts(container)])
    placed = follow_timestamps(chain(lost, [first], pieces), start)
    kind, length = container.format.name.split(",")[0], _seconds(stream, stream.duration)
    if length:
        length += max(_seconds(stream, stream.start_time) - start, 0) if kind == "mov" else 0
        if kind in _LENGTH_SLACK:
            placed = _to_stated_length(placed, length, _LENGTH_SLACK[kind])
        length += start - origin
    else:
        length = (container.duration or 0) / 1e6
        placed = _to_stated_end(placed, decoder, length) if kind in _STATE_THEIR_END else placed
    frames = round(length * first.rate)
    return Decoding(first.rate, first.layout, frames, chain([Gap(start - origin)], placed))


def _first_sound(pieces: Iterator[Piece]) -> tuple[list[Gap], Sound]:
    """The first sound, and one gap for any damage before it."""
    lost: list[Gap] = []
    for piece in islice(pieces, _MOST_FAILURES_AT_START):
        if isinstance(piece, Sound):
            return lost, piece
        lost = [Gap(piece.seconds + sum(gap.seconds for gap in lost), piece.cause)]
    raise DecodingError("cut off or damaged: nothing decodes." if lost else "holds no samples.")


def _picture_starts(container: Any) -> list[float]:
    from av.stream import Disposition

    return [
        _seconds(stream, stream.start_time)
        for stream in container.streams.video
        if stream.start_time is not None and not stream.disposition & Disposition.attached_pic
    ]


def _seconds(stream: Any, ticks: int | None) -> float:
    return float((ticks or 0) * (stream.time_base or 0))


def _to_stated_length(pieces: Iterator[Piece], length: float, slack: float) -> Iterator[Piece]:
    """Drop the encoder's padding, and refuse a track that ends too soon."""
    clock, excess = 0.0, []
    for piece in pieces:
        room, clock = length - clock, clock + piece.seconds
        if clock > length and isinstance(piece, Sound):
            frames = max(round(room * piece.rate), 0)
            excess.append(piece._replace(samples=piece.samples[frames:]))
            if frames:
                yield piece._replace(samples=piece.samples[:frames])
        elif room > 0:
            yield piece
        if clock > length + LENGTH_SLACK_SECONDS:
            # That much is no padding: the header is wrong, and a player would go on.
            yield from chain(excess, pieces)
            return
    if clock < length - slack:
        raise cut_off(clock, length)


def _to_stated_end(pieces: Iterator[Piece], decoder: PacketDecoder, end: float) -> Iterator[Piece]:
    """The picture may outlast the sound, so a file is cut off only if all its streams end early."""
    yield from pieces
    if decoder.latest_time < end - _END_SLACK_SECONDS:
        raise cut_off(decoder.latest_time, end)
