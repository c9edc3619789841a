"""Finding a song's lyrics, and the sung lines among what people paste."""

import re
import unicodedata
from pathlib import Path

from majl_plugins.audio.tags import read_tags
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import user_path
from majl_plugins.storage.text import read_text

# About three hours of song.
MOST_CHARACTERS = 100_000
_LONGEST_WORD = 100
_LINE_TIME = re.compile(r"\[(\d{1,4}):(\d\d?)(?:[.:,](\d{1,3}))?\]")
_REPEAT = r"(?:[x\xd7] ?\d\d?|\d\d? ?[x\xd7])"
# An LRC file's times of words and syllables, and a terminal's colours.
_INSIDE_WORDS = re.compile(r"<[\d:.]+>|\x1b\[[\d;]*m")
# Whatever is in square brackets, and marks such as (x2).
_NOT_SUNG = re.compile(rf"\[[^\][]*\]|\({_REPEAT}\)|(?<!\S){_REPEAT}\s*$", re.I)
_HEADING = re.compile(
    r"^[\W_]*(?:repeat |final |\d(?:st|nd|rd|th) )?(?:(?:pre|post)[- ]?)?"
    r"(?:verse|chorus|bridge|intro|outro|hook|refrain|interlude|instrumental|guitar solo"
    r"|couplet|estribillo|coro|verso|strophe)(?: ?\d+| [ivx]+| one| two| three)?(?:[\W_]*$|:)",
    re.I,
)
_WORD = re.compile(r"[^\s\x00-\x1f\x7f-\x9f\u200b\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufeff]+")


def find_text(song: Path, given: str | bool) -> str:
    """The text of the `given` file, or else of the song's `.txt`, `.lrc` or lyrics tag."""
    if isinstance(given, str):
        return read_text(user_path(given), limit=1 << 20)
    for path in map(song.with_suffix, (".txt", ".lrc", ".TXT", ".LRC")):
        if path.is_file():
            return find_text(song, str(path))
    if tagged := read_tags(song, song.name).get("lyrics"):
        return str(tagged)
    raise MajlError(f"it has no lyrics tag, and no {song.stem}.txt or .lrc lies beside it.")


def lines_of(text: str) -> list[list[str]]:
    """The words of each line, as typed. An LRC file's line comes once for each of its times."""
    too_long = f"the lyrics are too long: they may have {MOST_CHARACTERS:,} characters."
    require(len(text) <= MOST_CHARACTERS, too_long)
    timed: list[tuple[float, list[str]]] = []
    for line in unicodedata.normalize("NFC", text).splitlines():
        times = [60 * int(m) + float(f"{s}.{part}") for m, s, part in _LINE_TIME.findall(line)]
        sung = _NOT_SUNG.sub(" ", _INSIDE_WORDS.sub("", line))
        tokens = _WORD.findall(_HEADING.sub("", sung))
        if words := [token for token in tokens if re.search(r"[^\W_]|^&$", token)]:
            timed += [(time, words) for time in times or [timed[-1][0] if timed else 0]]
    require(timed, "the lyrics have no words.")
    require(sum(len(" ".join(words)) for _, words in timed) <= MOST_CHARACTERS, too_long)
    longest = max((word for _, words in timed for word in words), key=len)
    require(len(longest) <= _LONGEST_WORD, f"the lyrics need spaces in '{longest[:20]}...'.")
    return [words for _, words in sorted(timed, key=lambda line: line[0])]
