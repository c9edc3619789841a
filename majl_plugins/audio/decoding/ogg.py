"""Decoding Ogg link by link: libsndfile stops after one, and FFmpeg at a change of format."""

import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

from majl_plugins.audio.decoding.ffmpeg import is_opus_with_dropouts, open_ffmpeg
from majl_plugins.audio.decoding.pieces import (
    DAMAGE,
    ENDS_EARLY,
    PART_CUT_OFF,
    Decoding,
    DecodingError,
    Gap,
    Piece,
    Sound,
    check_parts,
    join,
    open_excerpt,
)
from majl_plugins.audio.decoding.sndfile import open_sndfile

_HEADER = struct.Struct("<4sxBqII4sB")
_FIRST_PAGE, _LAST_PAGE = 2, 4
_SEARCH_BYTES = 1 << 12
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Page(NamedTuple):
    start: int
    end: int
    flags: int
    granule: int
    serial: int
    number: int


@dataclass
class Link:
    """One of the files in a chain, as ranges of bytes.

    Its `runs` of pages are parted by damage, and each can be decoded after the `headers`.
    """

    headers: range
    runs: list[range] = field(default_factory=list)
    streams: int = 1
    is_closed: bool = False


def find_links(file: BinaryIO) -> list[Link]:
    """The links, in order."""
    links: list[Link] = []
    previous = None
    for page in _whole_pages(file):
        if previous is None or page.flags & _FIRST_PAGE > previous.flags & _FIRST_PAGE:
            links.append(Link(range(page.start, page.end)))
        else:
            _extend(links[-1], previous, page)
        links[-1].is_closed = bool(page.flags & _LAST_PAGE)
        previous = page
    return links


def _extend(link: Link, previous: _Page, page: _Page) -> None:
    link.streams += bool(page.flags & _FIRST_PAGE)
    follows = page.serial != previous.serial or page.number == previous.number + 1
    if not link.runs and page.granule <= 0:
        link.headers = range(link.headers.start, page.end)
    elif link.runs and follows and page.start == previous.end:
        link.runs[-1] = range(link.runs[-1].start, page.end)
    else:
        if not link.runs and page.start != previous.end:
            link.runs.append(range(previous.end, previous.end))
        link.runs.append(range(page.start, page.end))


def _whole_pages(file: BinaryIO) -> Iterator[_Page]:
    position = 0
    while True:
        if page := _page_at(file, position):
            yield page
            position = page.end
            continue
        file.seek(position + 1)
        ahead = file.read(_SEARCH_BYTES)
        if len(ahead) < _HEADER.size:
            return
        found = ahead.find(b"OggS\0")
        position += 1 + (found if found >= 0 else len(ahead) - 4)


def _page_at(file: BinaryIO, start: int) -> _Page | None:
    file.seek(start)
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(b"OggS\0"):
        return None
    _, flags, granule, serial, number, checksum, segments = _HEADER.unpack(header)
    sizes = file.read(segments)
    content = header[:22] + bytes(4) + header[26:] + sizes + file.read(sum(sizes))
    if _checksum(content) != checksum:
        return None
    return _Page(start, start + len(content), flags, granule, serial, number)


def _checksum(content: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits in reverse order, and without its inversions."""
    mirrored = zlib.crc32(content.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4).translate(_REVERSED_BITS)


def open_ogg(path: Path, resources: ExitStack) -> Decoding:
    """All links in a row."""
    with path.open("rb") as file:
        links = find_links(file)
    if not links or not links[-1].is_closed:
        raise DecodingError(ENDS_EARLY)
    check_parts(sum(len(link.runs) or 1 for link in links))
    if len(links) == 1:
        return _open_link(path, links[0], path, resources)
    parts = [
        partial(open_excerpt, path, [link.headers, *link.runs], partial(_open_link, path, link))
        for link in [link for link in links if link.runs] or links
    ]
    return join(parts, resources)


def _open_link(path: Path, link: Link, copy: Path, resources: ExitStack) -> Decoding:
    """A link of the file at `path`, which is alone in the file `copy`."""
    is_plain = link.is_closed and link.streams == 1 and len(link.runs) <= 1
    # libsndfile fills a leap in Opus timestamps with stale audio.
    is_plain = is_plain and not is_opus_with_dropouts(copy)
    decoding = (open_sndfile(copy, resources) if is_plain else None) or open_ffmpeg(copy, resources)
    pieces = decoding.pieces
    if len(link.runs) > 1 and link.streams == 1:
        pieces = resources.enter_context(closing(_damaged_pieces(path, link)))
    return replace(decoding, pieces=chain(pieces, [] if link.is_closed else [PART_CUT_OFF]))


def _damaged_pieces(path: Path, link: Link) -> Generator[Piece, None, None]:
    """FFmpeg times the page after a lost one wrongly, unless it takes it for the first."""
    # A radio stream starts at any time; a link that lost its first page started at 0.
    clock = None if link.runs[0] else 0.0
    for run in filter(None, link.runs):
        with ExitStack() as resources:
            try:
                part = resources.enter_context(open_excerpt(path, [link.headers, run], open_ffmpeg))
            except DecodingError:
                yield Gap(0, DAMAGE)
                continue
            start, pieces = _from_first_sound(part.pieces)
            if clock is not None:
                yield Gap(max(start - clock, 0), DAMAGE)
            clock = start if clock is None else max(start, clock)
            for piece in pieces:
                clock += piece.seconds
                yield piece


def _from_first_sound(pieces: Iterator[Piece]) -> tuple[float, Iterator[Piece]]:
    first = next(piece for piece in pieces if isinstance(piece, Sound))
    return first.time or 0, chain([first], pieces)
