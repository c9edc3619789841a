"""What a table's header says: the role and unit of each column, in labels and in manifests."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from majl_plugins.core.errors import MajlError

# Each role, with the patterns of its words from the surest to the weakest.
Vocabulary = Mapping[str, Sequence[str]]

_UNITS = {
    "ms": r"ms|msecs?|millis\w*",
    "microseconds": r"us|\u03bcs|usecs?|micros\w*",
    "s": r"s|se[ck]s?|second[es]*|sekunden|segundos",
    "minutes": r"minutes?",
    "samples": r"samples?",
    "frames": r"frames?|samples?",
    "ticks": r"ticks?",
    "beats": r"beats?|bars?|quarters?",
    "log Hz": r"loghz|loghertz|logf0|lf0|log\d*|ln",
    "semitones": r"semitones?|semis?|st",
    "cents": r"cents?",
    "mel": r"mels?",
    "ERB": r"erbs?",
    "Bark": r"barks?",
    "bins": r"bins?",
    "kHz": r"khz",
    "Hz": r"hz|hertz",
    "MIDI": r"midi\w*",
    "percent": r"percent\w*",
}
_TIME_UNITS = ("ms", "microseconds", "s", "minutes", "samples", "frames", "ticks", "beats")
_PITCH_UNITS = ("MIDI", "log Hz", "semitones", "cents", "mel", "ERB", "Bark", "bins", "kHz", "Hz")

# A name takes the first role that it has a word of: `note_start` is an onset, and no pitch.
LABEL_ROLES: Vocabulary = {
    "confidence": (
        r"conf|confidences?|periodicity|prob\w*|certainty",
        r"strength|clarity|salience",
    ),
    "voicing": (r"voiced|voicing|vuv|isvoiced", r"vad"),
    "unvoiced": (r"unvoiced|uv",),
    "other": (r"id|idx|index|unnamed|velocity|vel|level|volume|bend|class|error|std|channel",),
    "onset": (r"onset\w*|start\w*|begin\w*|tmin|xmin", r"on|from"),
    "offset": (r"offset\w*|end|endtime|stop\w*|tmax|xmax", r"off|until"),
    "duration": (r"dur|duration\w*|dauer|duree", r"length|len"),
    "time": (r"time\w*|zeit|temps|tiempo", r"t|s|ms|msec|se[ck]s?|seconds?|millis\w*", "frames?"),
    "pitch": (
        r"f0\w*|freq\w*|frec\w*|k?hz|hertz|fundamental",
        r"midi\w*",
        r"pitch\w*|semitones?|tonhohe",
        r"notes?|notenumber|keys?|cents?|mel",
        r"values?",
    ),
}


@dataclass(frozen=True)
class Column:
    """`role` and `unit` are empty where the name gives none; a lower `rank` is a surer role."""

    index: int
    name: str = ""
    role: str = ""
    unit: str = ""
    rank: int = 0

    def __str__(self) -> str:
        return repr(self.name[:40]) if self.name else f"column {self.index + 1}"


def words_of(name: str) -> list[str]:
    """`F0_Hz`, `OnsetTime` or `Fréquence (Hz)` as lower-case words without accents."""
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(c)
    )
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).replace("%", " percent")
    plain = re.sub(r"(?i)\bv[/_-]uv\b", "vuv", plain)
    return re.findall(r"f0|[^\W\d_]+|\d+", plain.casefold())


def name_columns(
    names: Sequence[str], vocabulary: Vocabulary = LABEL_ROLES, *, whole: bool = False
) -> list[Column]:
    """Give each name its role and the unit that it states: by any word, or by the `whole` name."""
    return [
        _column(index, name, [name] if whole else words_of(name), vocabulary)
        for index, name in enumerate(names)
    ]


def _column(index: int, name: str, words: list[str], vocabulary: Vocabulary) -> Column:
    matches = (
        (role, rank, place)
        for role, patterns in vocabulary.items()
        for rank, pattern in enumerate(patterns)
        for place, word in enumerate(words)
        if re.fullmatch(pattern, word)
    )
    found = list(matches)
    # `f0 per frame` is a pitch: the weak words of a time give way to those of a pitch.
    if any(role == "pitch" for role, _, _ in found):
        found = [match for match in found if match[0] != "time" or match[1] == 0]
    role, rank, place = found[0] if found else ("", 0, 0)
    units: Sequence[str] = ("percent",) if role in ("confidence", "voicing") else _PITCH_UNITS
    if role in ("onset", "offset", "duration", "time"):
        # `frame_time` is the time of a frame, but `time_frames` is counted in frames.
        units, words = _TIME_UNITS, words[place:]
    stated = (unit for unit in units for word in words if re.fullmatch(_UNITS[unit], word))
    return Column(index, name, role, next(stated, ""), rank)


def surest(columns: Sequence[Column], role: str, origin: object) -> Column | None:
    """The column for a role. Of two equally sure ones, the plainer name wins, or neither."""

    def doubt(column: Column) -> tuple[bool, int, int]:
        unusable = column.unit not in ("", "s", "ms", "Hz", "kHz", "MIDI", "percent")
        known = "|".join([*_UNITS.values(), *LABEL_ROLES[role], "time", "note", "number", "in"])
        extra = sum(not re.fullmatch(known, word) for word in words_of(column.name))
        return unusable, column.rank, min(extra, 1)

    rivals = sorted((column for column in columns if column.role == role), key=doubt)
    tied = len(rivals) > 1 and doubt(rivals[0]) == doubt(rivals[1])
    # The same quantity in two units is no rival.
    if tied and (rivals[0].unit == rivals[1].unit or not rivals[0].unit or not rivals[1].unit):
        raise MajlError(
            f"{origin}: both {rivals[0]} and {rivals[1]} could be the {role}. "
            "Remove or rename one of them."
        )
    return next(iter(rivals), None)
