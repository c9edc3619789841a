"""What a table's header says: the role and unit of each column, as its words give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from majl_plugins.core.errors import MajlError

PER_SECOND = {"s": 1, "ms": 1e3, "\u03bcs": 1e6, "ns": 1e9, "cs": 100, "min": 1 / 60, "h": 1 / 3600}
_CLOCK_UNITS = {
    "ms": r"ms|msecs?|msek|mil+is\w*|\u043c\u0441|\u6beb\u79d2",
    "\u03bcs": r"us|\u03bcs(ec)?|usecs?|mi[ck]ros\w*",
    "ns": r"ns|nsecs?|nanos\w*",
    "cs": r"cs|csecs?|centis\w*",
    "s": r"s|se[ckg]s?|second[esi]*|sekunden?|segundos?|\u0441|\u0441\u0435\u043a|\u79d2",
    "min": r"mins?|minut[eoi][sn]?",
    "h": r"h|hrs?|hours?|stunden?|heures?|horas?",
}
_PITCH_UNITS = {
    **{"MIDI": r"midi\w*", "semitones": r"semitones?|semis?|st|halfsteps?", "cents": r"cents?|ct"},
    **{"mel": "mels?", "kHz": "khz|kilohertz", "Hz": r"hz|hertz|cps|\u0433\u0446"},
}
# These need a rate, a tempo or a scale that a table does not give.
_OPEN_TIME_UNITS = (
    r"(sample|smp|samp|frame|hop|tick|pulse|beat|bar|measure|quarter|crotchet|tatum|day)s?|ppq|m|ds"
    r"|percent\w*|(decis|tenth|hundredth|thousandth|eighth|sixteenth)\w*"
)
_OPEN_PITCH_UNITS = (
    r"log\w*|lf0|ln|(octave|oct|erb|bark|bin|rad|radian|period|lag|sample)s?|[rbc]pm|[mcd]hz|ms"
    r"|norm|normali[sz]ed|ratio|zscore|delta|wavelength|(milli|centi|deci|mega)(hz|hertz)"
)
_UNITS = (*_CLOCK_UNITS.values(), *_PITCH_UNITS.values(), _OPEN_TIME_UNITS, _OPEN_PITCH_UNITS)

_VOICED = r"voiced(ness)?|voicing|vuv|voise|stimmhaft|pitched"
_UNVOICED = r"(un|non|not|de)voic(ed|edness|ing)|uv|voiceless|stimmlos|unpitched|nonvoise"
_SILENT = r"silen(t|ce)|rest|pause|muted?|unsung|invalid|inactive|instrumental|missing"
_UNSURE = r"aperiodic(ity)?|uncertain(ty)?|unconfident|unreliable|improbability|doubt"
_AGAINST = (
    f"{_UNVOICED}|{_SILENT}|{_UNSURE}|not?|non|un|nicht|kein|pas|sans|without|inv(erse|erted)?|"
    "negated|complement|minus|low|off|noise|breath|error|absen.*"
)
_SOUND = r"voice|vocals?|singing|sung|speech|pitch|f0|melody"
_PRESENCE = (
    rf"\b((no[nt]?|has) ?({_SOUND})( flag| mask)?|is (not )?(noise|breath|singing|sung|vocal|voice)"
    rf"|({_SOUND}) (off|absent|(not )?(detected|present|active|valid)))$"
)

# A name takes the first role that it has a word of: `note_start` is an onset, and no pitch.
# Its patterns go from the surest words to the weakest.
_ROLES = {
    "confidence": (
        r"conf|confiden(t|ces?)|periodicity|prob\w*|certainty",
        r"strength|clarity|salience",
        _UNSURE,
    ),
    "voicing": (f"{_VOICED}|{_UNVOICED}", f"vad|{_SILENT}"),
    "other": (r"id|idx|index|unnamed|vel|velocity|level|volume|energy|rms|bend|class|error|std",),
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
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# Remarks that are not about the unit, as in `(s, every 10 ms)`, `cents re 440 Hz` or `frame_time`.
_REMARK = re.compile(
    r"(?i)[,;] [^][()]*(?=[])])|(re|from)[ _]*[\d.,]+[ _]?hz|^frame[ _](?=time|start)|"
    r"\(((0|a4?) *=[^)]*|raw|smooth\w*|filtered|corrected|est\w*|ref\w*|lead|bass|crepe|p?yin)\)"
)
# The first word of `timems`, `isvoiced` or `voicedprob`.
_GLUED = re.compile(r"(?i)(time|set|start|end|freq)(?=(ms|sec|min|khz)$)|^is(?=\w*voic)|d(?=prob)")


@dataclass(frozen=True)
class Column:
    """`role` and `unit` are empty where the name gives none; a lower `rank` is a surer role.

    A `negated` voicing or confidence is high where nothing is sung.
    """

    index: int
    name: str = ""
    role: str = ""
    unit: str = ""
    rank: int = 0
    negated: bool = False

    def __str__(self) -> str:
        return repr(self.name[:40]) if self.name else f"column {self.index + 1}"


def words_of(name: str) -> list[str]:
    """`F0_Hz`, `OnsetTime` or `Fréquence (Hz)` as lower-case words without accents."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name[:200]))
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).replace("%", " percent")
    plain = re.sub(r"(?i)\bv[/_-]uv\b", "vuv", plain)
    return re.findall(r"f0|[^\W\d_]+|\d+", plain.casefold())


def name_columns(names: Sequence[str]) -> list[Column]:
    """Give each name its role, and the unit that it states."""
    return [_label_column(index, name[:200]) for index, name in enumerate(names)]


def is_unit(text: str) -> bool:
    """Whether a cell such as `[ms]` holds a unit, and nothing else."""
    return bool(re.fullmatch(f"(in)?({'|'.join(_UNITS)})(number|note)*", "".join(words_of(text))))


def _words(name: str) -> list[str]:
    return words_of(re.sub(r"(?i)(milli|micro|kilo)[ -]", r"\1", _GLUED.sub(r"\g<0> ", name)))


def _matching(pattern: str, words: Sequence[str]) -> list[str]:
    return [word for word in words if re.fullmatch(pattern, word)]


def _role(words: Sequence[str]) -> tuple[str, int]:
    """A column's role, and its rank."""
    found = [
        (role, rank)
        for role, patterns in _ROLES.items()
        for rank, pattern in enumerate(patterns)
        if _matching(pattern, words)
    ]
    # `f0 per frame` is a pitch: the weak words of a time give way to those of a pitch.
    if "pitch" in dict(found):
        found = [(role, rank) for role, rank in found if role != "time" or rank == 0]
    return found[0] if found else ("", 0)


def _label_column(index: int, name: str) -> Column:
    # `f0 (0 = unvoiced)` is a pitch, so brackets give a role only to a name that has none.
    role, rank = _role(words := _words(_BRACKETS.sub(" ", _REMARK.sub("", name))))
    if not role:
        role, rank = _role(words := _words(name))
    if role in ("", "pitch", "offset") and re.search(_PRESENCE, " ".join(words)):
        role, rank = "voicing", 1
    if role not in ("voicing", "confidence"):
        return with_unit(Column(index, name, role, rank=rank), role)
    if _matching(r"s|ms|dur\w*|length|before|after|start|end|count|onsets?|offsets?|hz", words):
        return Column(index, name, "other")
    # Each negation turns the meaning round, but `voiced/unvoiced` and `yes/no` name both states.
    words = _words(re.sub(rf"(?i)yes\W*no|\bor not\b|(?<=voiced)\W+({_UNVOICED})", "", name))
    signs = re.findall(r"^ *[!~\u00ac]|\b1 *[-\u2212] *[^\W\d]", name)
    negated = (len(signs) + len(_matching(_AGAINST, words))) % 2 == 1
    unit = "percent" if _matching(r"percent\w*|pct", words) else ""
    if _matching(r"log\w*|ln|db|nll", words) or re.search(r"[=:]|\b[01] (is|if|for|means)", name):
        unit = "a scale of its own"
    return Column(index, name, role, unit, rank, negated)


def with_unit(column: Column, role: str) -> Column:
    """The column with the unit that its name states, if it is read as a pitch or as a time."""
    name = _REMARK.sub("", column.name)
    units = _PITCH_UNITS if role == "pitch" else _CLOCK_UNITS
    stated = _matching(_OPEN_PITCH_UNITS if role == "pitch" else _OPEN_TIME_UNITS, _words(name))
    stated += [unit for unit, pattern in units.items() if _matching(pattern, _words(name))]
    claimed = _BRACKETS.findall(name) + re.findall(r"(?: in |, )(\w+)$", name)
    is_scaled = re.search(r"(?i)(?<!f)\d[ _]*[a-z]|x *\d", name)
    if len(stated) > 1 or is_scaled or not all(map(is_unit, claimed)):
        return replace(column, unit="an unknown unit")
    return replace(column, unit="".join(stated))


def surest(columns: Sequence[Column], role: str, origin: object) -> Column | None:
    """The column for a role. Of two equally sure ones, the plainer name wins, or neither."""

    def doubt(column: Column) -> tuple[bool, int, bool, bool]:
        is_unusable = column.unit not in ("", *PER_SECOND, "Hz", "kHz", "MIDI", "percent")
        known = "|".join([*_UNITS, *_ROLES[role], "time", "note", "number", "in"])
        words = _words(column.name)
        return is_unusable, column.rank, words != _matching(known, words), column.negated

    best, rival = (*sorted((c for c in columns if c.role == role), key=doubt), None, None)[:2]
    # The same quantity in two units is no rival.
    if best and rival and doubt(best) == doubt(rival) and len({best.unit, rival.unit} - {""}) < 2:
        raise MajlError(f"{origin}: both {best} and {rival} could be the {role}. Rename one.")
    return best
