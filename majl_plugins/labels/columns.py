"""What a table's header says: the role and unit of each column, in labels and in manifests."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from majl_plugins.core.errors import MajlError

# Each role, with the patterns of its words from the surest to the weakest.
Vocabulary = Mapping[str, Sequence[str]]

PER_SECOND = {
    **{"s": 1.0, "ms": 1e3, "microseconds": 1e6, "nanoseconds": 1e9, "centiseconds": 100.0},
    **{"deciseconds": 10.0, "minutes": 1 / 60, "hours": 1 / 3600, "days": 1 / 86400},
}
_CLOCK_UNITS = {
    "ms": r"ms|msecs?|msek|mil+is\w*|\u043c\u0441|\u6beb\u79d2",
    "microseconds": r"us|\u03bcs(ec)?|usecs?|mi[ck]ros\w*",
    "nanoseconds": r"ns|nsecs?|nanos\w*",
    "centiseconds": r"cs|csecs?|centis\w*|hundredths",
    "deciseconds": r"ds|decis(ec\w*)?|tenths",
    "s": r"s|se[ckg]s?|second[esi]*|sekunden?|segundos?|\u0441|\u0441\u0435\u043a|\u79d2",
    "minutes": r"mins?|minut[eoi][sn]?",
    "hours": r"h|hrs?|hours?|stunden?|heures?|horas?",
    "days": r"days?",
}
_COUNTED_UNITS = {
    "samples": r"samples?|smps?|samps?",
    "frames": r"frames?|hops?",
    "ticks": r"ticks?|ppq|pulses",
    "beats": r"beats?|bars?|measures?|quarters?|crotchets?|eighths?|sixteenths?|tatums?",
    "percent": r"percent\w*",
    "'m'": r"m",
}
_PITCH_UNITS = {
    "MIDI": r"midi\w*",
    "log Hz": r"loghz|loghertz|logf0|lf0|log\d*|ln",
    "semitones": r"semitones?|semis?|st|halfsteps?",
    "cents": r"cents?|ct",
    "octaves": r"octaves?|oct",
    "mel": r"mels?",
    "ERB": r"erbs?",
    "Bark": r"barks?",
    "bins": r"bins?",
    "radians": r"rad|radians?",
    "cycles a minute": r"[rbc]pm",
    "relative units": r"norm|normali[sz]ed|ratio|zscore|delta",
    "a multiple of Hz": r"[mcd]hz|(milli|centi|deci|mega)(hz|hertz)",
    "kHz": r"khz|kilohertz",
    "Hz": r"hz|hertz|cps|\u0433\u0446",
    "periods": r"periods?|lags?|wavelength|ms|samples",
}
_SHARE_UNITS = {"percent": r"percent\w*|pct", "logarithms": r"log\w*|ln|db|nll"}
_ANY_UNIT = "|".join(
    pattern
    for units in (_CLOCK_UNITS, _COUNTED_UNITS, _PITCH_UNITS, _SHARE_UNITS)
    for pattern in units.values()
)
_TIME_ROLES = ("onset", "offset", "duration", "time")
_VOICING_ROLES = ("confidence", "voicing")

_VOICED = r"voiced(ness)?|voicing|vuv|voise|stimmhaft|pitched"
_UNVOICED = r"(un|non|not|de)voic(ed|edness|ing)|uv|voiceless|stimmlos|unpitched|nonvoise"
_SILENT = (
    r"silen(t|ce)|rest|pause|muted?|unsung|invalid|inactive|instrumental|missing|"
    r"no[nt]?(voice|vocal|pitch|singing|speech)"
)
_UNSURE = r"aperiodic(ity)?|uncertain(ty)?|unconfident|unreliable|improbability|doubt"
_NEGATION = r"not?|non|un|nicht|kein|pas|sans|without|inv|inverse|inverted|negated|complement|low"
_SOUND = r"voice|vocals?|singing|sung|speech|pitch|f0|melody"
_PRESENCE = (
    rf"\b((no[nt]?|has) ({_SOUND})( flag| mask)?|is (not )?(noise|breath|singing|sung|vocal|voice)"
    rf"|({_SOUND}) (off|absent|(not )?(detected|present|active|valid)))$"
)

# A name takes the first role that it has a word of: `note_start` is an onset, and no pitch.
LABEL_ROLES: Vocabulary = {
    "confidence": (
        r"conf|confiden(t|ces?)|periodicity|prob\w*|certainty",
        r"strength|clarity|salience",
        _UNSURE,
    ),
    "voicing": (f"{_VOICED}|{_UNVOICED}", f"vad|{_SILENT}"),
    "other": (r"id|idx|index|unnamed|velocity|vel|level|volume|bend|class|error|std|channel",),
    "onset": (r"onset\w*|start\w*|begin\w*|tmin|xmin", r"on|from"),
    "offset": (r"offset\w*|end|endtime|stop\w*|tmax|xmax", r"off|until"),
    "duration": (r"dur|duration\w*|dauer|duree", r"length|len"),
    "time": (
        r"time\w*|zeit|temps|tiempo",
        r"t|s|ms|msec|se[ck]s?|seconds?|millis\w*",
        "frames?",
        "|".join(_CLOCK_UNITS.values()),
    ),
    "pitch": (
        r"f0\w*|freq\w*|frec\w*|k?hz|hertz|fundamental",
        r"midi\w*",
        r"pitch\w*|semitones?|tonhohe",
        r"notes?|notenumber|keys?|cents?|mel",
        r"values?",
    ),
}
_ROLE_WORD = "|".join(pattern for patterns in LABEL_ROLES.values() for pattern in patterns)
# What brackets may hold besides a unit.
_REMARK = (
    r"\d+|[ac]|in|of|the|or|if|is|for|when|means|nan?|none|empty|number|no|nr|name|float\d*|int|"
    r"double|raw|smooth(ed)?|filtered|corrected|est|estimated?|ref|reference|truth|mean|median|avg|"
    r"average|abs|absolute|cent(er|re)|lead|bass|crepe|p?yin|praat|rmvpe|pesto|world|harvest|"
    f"{_SOUND}|{_ROLE_WORD}"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]|\bin +(\S+) *$")
_GLUED = re.compile(
    r"(?P<quantity>(?:start|end|onset|offset)?time(?:stamp)?|onset|offset|start|end|stop|dur(?:ation)?"
    rf"|freq(?:uency)?|pitch|note)(?=..)({_ANY_UNIT})"
    rf"|(?P<verb>is|has)({_VOICED}|{_UNVOICED}|{_SILENT})"
    rf"|(?P<state>{_VOICED}|{_UNVOICED}|{_SILENT})(prob|conf|flag|mask|score)\w*"
)
_FACTOR = re.compile(r"(?<![a-z])x *\d|[*\u00d7/^] *-?\d|(?<!f)\d *([*\u00d7/]|x\b|e-?\d)")
_QUANTITY = re.compile(rf"(?<![a-z\d])\d+(?:[.,]\d+)? ?(?:{_ANY_UNIT})(?![a-z])")


@dataclass(frozen=True)
class Column:
    """`role` and `unit` are empty where the name gives none; a lower `rank` is a surer role.

    A `negated` voicing or confidence is high where nothing is sung. `is_unit_known` is false where
    `unit` merely quotes the name.
    """

    index: int
    name: str = ""
    role: str = ""
    unit: str = ""
    rank: int = 0
    negated: bool = False
    is_unit_known: bool = True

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
    """Give each name its role, by any word or by the `whole` name, and the unit that it states."""
    if whole:
        return [Column(i, name, *_role([name], vocabulary)) for i, name in enumerate(names)]
    return [_label_column(index, name, vocabulary) for index, name in enumerate(names)]


def is_unit(text: str) -> bool:
    """Whether a cell such as `[ms]` holds a unit, and nothing else."""
    return bool(re.fullmatch(_ANY_UNIT, "".join(words_of(text))))


def _words(name: str) -> list[str]:
    """With `timems` as two words, and `milli-seconds` as one."""
    name = re.sub(r"(?i)\b(milli|micro|nano|centi|kilo|semi|half)[ -]", r"\1", name)
    words: list[str] = []
    for word in words_of(name):
        glued = _GLUED.fullmatch(word)
        first = (glued["quantity"] or glued["verb"] or glued["state"]) if glued else ""
        words += filter(None, (first, word.removeprefix(first)))
    return words


def _any(pattern: str, words: Sequence[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _role(words: Sequence[str], vocabulary: Vocabulary) -> tuple[str, str, int]:
    """A column's role, no unit, and its rank."""
    found = [
        (role, "", rank)
        for role, patterns in vocabulary.items()
        for rank, pattern in enumerate(patterns)
        if _any(pattern, words)
    ]
    # `f0 per frame` is a pitch: the weak words of a time give way to those of a pitch.
    if any(role == "pitch" for role, _, _ in found):
        found = [match for match in found if match[0] != "time" or match[2] == 0]
    if ("pitch", "", 0) in found:
        found = [match for match in found if match[0] not in _TIME_ROLES or match[2] == 0]
    return found[0] if found else ("", "", 0)


def _label_column(index: int, name: str, vocabulary: Vocabulary) -> Column:
    # `f0 (0 = unvoiced)` is a pitch, so brackets give a role only to a name that has none.
    words = _words(_BRACKETS.sub(" ", name[:200]))
    role, _, rank = _role(words, vocabulary)
    if not role or (role == "pitch" and re.search(r"(?i)[(\[](conf|prob)\w*[)\]]", name)):
        role, _, rank = _role(words := _words(name), vocabulary)
    if role in ("", "pitch", "offset") and re.search(_PRESENCE, " ".join(words)):
        role, rank = "voicing", 1
    if role == "voicing" and _any(r"s|ms|dur\w*|length|before|after|start|end|count", words):
        role = "other"
    if role == "confidence":
        if _any(f"{_UNVOICED}|{_SILENT}", words):
            role, rank = "voicing", 2
        elif _any(r"onsets?|offsets?", words) or (rank == 2 and _any("f0|freq.*|hz|cents?", words)):
            role = "other"
    negated = role in _VOICING_ROLES and _is_negated(name[:200])
    return with_unit(Column(index, name, role, rank=rank, negated=negated), role)


def _is_negated(name: str) -> bool:
    """Each negation turns the meaning round, as in `not_unvoiced` or `voiced (0 = yes)`."""

    def negations(text: str) -> int:
        text = re.sub(r"(?i)yes\W*(or)?\W*no|true\W*(or)?\W*false|\bor not\b", "", text)
        words = _words(text)
        if _any(_VOICED, words) and _any(_UNVOICED, words):
            return 0  # `voiced/unvoiced` names both states, and sets the first.
        against = (
            f"{_NEGATION}|{_UNVOICED}|{_SILENT}|{_UNSURE}|false|off|noise|breath|error|absen.*"
        )
        signs = re.findall(
            r"(?i)^ *[!~\u00ac]|(?:\b1|one)[ _]*(?:[-\u2212]|minus)[ _]*[^\W\d]", text
        )
        return len(signs) + sum(bool(re.fullmatch(against, word)) for word in words)

    text = name.casefold()
    link = r" *(?:==?|:|->|\b(?:is|if|for|when|means)\b) *"
    if legend := re.search(rf"\b([01]|true|false){link}([^\W\d][a-z _-]*)", text):
        value, meaning = legend.groups()
    elif legend := re.search(rf"([^\W\d][a-z _-]*?){link}([01]|true|false)\b", text):
        meaning, value = legend.groups()
    else:
        return negations(name) % 2 == 1
    count = negations(meaning) + (value in ("0", "false"))
    if meaning.strip() in ("yes", "no", "true", "false"):
        count += negations(name[: legend.start()])
    return count % 2 == 1


def with_unit(column: Column, role: str) -> Column:
    """The column with the unit that its name states, if it is read in that role."""
    if role in _VOICING_ROLES:
        stated = _stated(_words(column.name), _SHARE_UNITS)
        return replace(column, unit=stated[-1] if stated else "")
    if role != "pitch" and role not in _TIME_ROLES:
        return column
    name = re.sub(r"(?i)\b1/s(ec)?\b|\bs\^?-1|cycles(/| per )s\w*", "Hz", column.name[:200])
    # In `time (s, every 10 ms)` and `midi (A = 440 Hz)`, a unit after a number is not the column's.
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()
    words = _words(_QUANTITY.sub(" ", plain))
    if role == "pitch":
        stated = _stated(words, _PITCH_UNITS)
        is_mixed = len({"kHz", "Hz", "MIDI"}.intersection(stated)) > 1
    else:
        # `frame_time` is the time of a frame, but `time_frames` is counted in frames.
        named = "|".join(LABEL_ROLES[role][column.rank :][:1])
        place = next((i for i, word in enumerate(words) if re.fullmatch(named, word)), 0)
        before = [word for word in words[:place] if len(word) > 1 and word != "min"]
        clocks = _stated([*before, *words[place:]], _CLOCK_UNITS)
        if "of" in words and len(clocks) == 2 and "s" in clocks:
            clocks.remove("s")  # Hundredths of a second.
        stated, is_mixed = clocks or _stated(words[place:], _COUNTED_UNITS), len(clocks) > 1
    bracketed = " ".join(inner or last for inner, last in _BRACKETS.findall(plain))
    is_scaled = _QUANTITY.search(bracketed if role == "pitch" else plain)
    is_strange = not all(re.fullmatch(_REMARK, word) for word in _words(bracketed))
    is_shifted = re.search(r"\bc[0-35-9] *= *60", plain)
    if (
        is_mixed
        or is_shifted
        or _FACTOR.search(plain)
        or (not stated and (is_scaled or is_strange))
    ):
        return replace(column, unit=repr((bracketed or plain)[:40]), is_unit_known=False)
    return replace(column, unit=stated[0] if stated else "")


def _stated(words: Sequence[str], units: Mapping[str, str]) -> list[str]:
    return [unit for unit, pattern in units.items() if _any(pattern, words)]


def surest(columns: Sequence[Column], role: str, origin: object) -> Column | None:
    """The column for a role. Of two equally sure ones, the plainer name wins, or neither."""

    def doubt(column: Column) -> tuple[bool, int, int, bool]:
        unusable = column.unit not in ("", *PER_SECOND, "Hz", "kHz", "MIDI", "percent")
        known = "|".join([_ANY_UNIT, *LABEL_ROLES[role], "time", "note", "number", "in"])
        extra = sum(not re.fullmatch(known, word) for word in _words(column.name))
        return unusable, column.rank, min(extra, 1), column.negated

    rivals = sorted((column for column in columns if column.role == role), key=doubt)
    tied = len(rivals) > 1 and doubt(rivals[0]) == doubt(rivals[1])
    # The same quantity in two units is no rival.
    if tied and (rivals[0].unit == rivals[1].unit or not rivals[0].unit or not rivals[1].unit):
        raise MajlError(
            f"{origin}: both {rivals[0]} and {rivals[1]} could be the {role}. "
            "Remove or rename one of them."
        )
    return next(iter(rivals), None)
