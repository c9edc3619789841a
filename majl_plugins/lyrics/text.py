"""Finding a song's lyrics, and the words in them."""

from pathlib import Path

from majl_plugins.audio.tags import read_tags
from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import user_path


def find_text(song: Path, given: str | bool) -> str:
    """The text of the `given` file, or else of the song's `.txt`, `.lrc` or lyrics tag."""
    beside = [path for path in map(song.with_suffix, (".txt", ".lrc")) if path.is_file()]
    if isinstance(given, str) or beside:
        return (user_path(given) if isinstance(given, str) else beside[0]).read_text("utf-8-sig")
    if tagged := read_tags(song, song.name).get("lyrics"):
        return str(tagged)
    raise MajlError(f"it has no lyrics tag, and no {song.stem}.txt or .lrc lies beside it.")
