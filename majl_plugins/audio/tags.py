"""A song's tags and cover art, carried from any format to any other by the mediafile library."""

import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from av.stream import Disposition

from majl_plugins.audio.container import choose_stream, find_wav_data, open_file
from majl_plugins.core.errors import MajlError

logger = logging.getLogger(__name__)

# Values by mediafile's names, such as "title", "track" and "images".
Tags = dict[str, Any]

# These describe the mixture's signal, and would be false of a stem. "art" repeats "images".
_LEFT_OUT = re.compile(r"rg_|r128_|acoustid_|encoder$|art$")
# The most that a FLAC file's block can hold.
MOST_PICTURE_BYTES = 16_000_000
# A FLAC file's block holds a long text twice over.
_MOST_TEXT_BYTES = 4_000_000
_FFMPEG_TEXTS = {
    **{name: name for name in ("title", "artist", "album", "genre", "composer", "copyright")},
    **{"album_artist": "albumartist", "comment": "comments", "lyrics": "lyrics"},
}
_FFMPEG_NUMBERS = {
    "track": ("track", "tracktotal"),
    "part_number": ("track",),
    "disc": ("disc", "disctotal"),
    "date": ("year", "month", "day"),
}


class _Several(str):
    """A tag that a file has more than once. As text, its `values` are joined."""

    values: list[str]


def read_tags(path: Path, name: str) -> Tags:
    """All that can be kept. What cannot is logged under `name`, and stops no song."""
    wav = find_wav_data(path)
    # Past a size that is too small, a search for tags would run through gigabytes of audio.
    tags = {} if wav and wav.is_understated else _library_tags(path)
    if not tags.keys() & {"title", "artist"}:
        tags = _container_tags(path, wav.options if wav else {}) | tags
    pictures = tags.pop("images", [])
    kept = [each for each in pictures if len(each.data) <= MOST_PICTURE_BYTES and each.mime_type]
    if len(kept) < len(pictures):
        logger.warning("%s: a cover that is no picture, or is over 16 MB, was left out.", name)
    sizes = {field: len(str(value).encode(errors="replace")) for field, value in tags.items()}
    while sum(sizes.values()) > _MOST_TEXT_BYTES:
        largest = max(sizes, key=sizes.__getitem__)
        del sizes[largest], tags[largest]
        logger.warning("%s: the tag '%s' was left out: tags may take 4 MB.", name, largest)
    return tags | ({"images": kept} if kept else {})


def write_tags(file: BinaryIO, tags: Tags) -> None:
    """Add them to a complete WAV, FLAC or MP3 file; a failure to write raises `OSError`."""
    import mediafile

    file.seek(0)
    try:
        # Windows and many car radios do not read ID3v2.4.
        media = mediafile.MediaFile(file, id3v23=True)
        # A list such as "genres" comes after its first item, "genre", and so completes it.
        for field in filter(tags.__contains__, media.sorted_fields()):
            try:
                setattr(media, field, tags[field])
            except (ValueError, TypeError, OverflowError):
                logger.warning("The tag '%s' is not valid, and was left out.", field)
        for field, value in tags.items():
            # ID3v2.3 can hold a tag only once.
            if isinstance(value, _Several) and media.type == "flac":
                for key in _keys(media, field):
                    media.mgfile[key] = value.values
        file.seek(0)
        media.save()
    except mediafile.UnreadableFileError as error:
        raise OSError(f"its tags cannot be written ({error.message})") from error


def _library_tags(path: Path) -> Tags:
    import mediafile

    try:
        with path.open("rb") as file:
            media = mediafile.MediaFile(file)
            fields = (field for field in media.fields() if not _LEFT_OUT.match(field))
            tags = {field: _value(media, field) for field in fields}
    except Exception:
        # An unknown format or a damaged tag can fail anywhere in the library. FFmpeg tries next.
        return {}
    return {field: value for field, value in tags.items() if value not in (None, "", [])}


def _value(media: Any, field: str) -> Any:
    """The library gives only the first of a repeated tag, such as two artists."""
    first = getattr(media, field)
    if isinstance(first, str):
        for key in _keys(media, field):
            stored = media.mgfile.get(key) or []
            # ID3 keeps the values in a frame's `text`.
            values = stored if isinstance(stored, list) else getattr(stored, "text", [])
            if isinstance(values, list) and len(values) > 1 and str(values[0]) == first:
                several = _Several("; ".join(map(str, values)))
                several.values = list(map(str, values))
                return several
    return first


def _keys(media: Any, field: str) -> list[str]:
    """What this file's format calls a field."""
    return [style.key for style in vars(type(media))[field].styles(media.mgfile)]


def _container_tags(path: Path, options: dict[str, str]) -> Tags:
    """What FFmpeg reads and mediafile does not, as in Matroska, AVI and a WAV file's INFO list."""
    import mediafile

    tags: Tags = {}
    with suppress(MajlError), open_file(path, None, **options) as container:
        # Ogg keeps a song's tags in its track; elsewhere a track's title is such as "Stereo".
        is_ogg = container.format.name == "ogg"
        stated = (choose_stream(container, None) if is_ogg else container).metadata
        for key, text in stated.items():
            if key.lower() in _FFMPEG_TEXTS:
                tags[_FFMPEG_TEXTS[key.lower()]] = text
            numbers = map(int, re.findall(r"\d{1,4}", text))
            tags.update(zip(_FFMPEG_NUMBERS.get(key.lower(), ()), numbers, strict=False))
        covers = [s for s in container.streams.video if s.disposition & Disposition.attached_pic]
        if covers:
            cover = bytes(next(container.demux(covers[0])))
            tags["images"] = [mediafile.Image(cover, type=mediafile.ImageType.front)]
    return tags
