"""The sources that a model learns: their names, which files hold them, and their pitch ranges."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from majl_plugins.core.errors import MajlError, unknown_name

VOCALS, ACCOMPANIMENT = "vocals", "accompaniment"
# These two add up to the vocals.
LEAD, BACKING = "lead_vocals", "backing_vocals"
PitchRange = tuple[float, float]
TargetsKey = str | Sequence[str] | Mapping[str, str | Sequence[str] | None]

_FILE_NAME = re.compile(r"\w([\w .()+-]{0,58}[\w)])?")
_VOICE = "vocals?|vocalists?|voices?|vox|voc|singers?|singing|rapper|screamer|speaker|choir"
_VOICE += "|a ?capp?ell?as?"
_ANY_PITCH = (27.5, 4200.0)


class _Family(NamedTuple):
    name: str
    words: str
    pitch_range: PitchRange | None


# The first that fits decides, so a bass drum and a bass clarinet are no basses. The ranges are
# the instruments' own, with room for pitch shifts in training.
_FAMILIES = (
    _Family("drums", "drums?|kick|snare|toms?|hi ?hat|cymbals?|overheads?|perc(ussion)?", None),
    _Family(BACKING, f"(backing|background|bg) ?({_VOICE})|bvs?|bgvs?", None),
    _Family(VOCALS, f"(lead ?)?({_VOICE})", (49.0, 1930.0)),
    _Family("clarinet", "clarinets?", (55.0, 2350.0)),
    _Family("trombone", "trombones?", (36.0, 880.0)),
    _Family("saxophone", "sax(o?phones?)?", (49.0, 1570.0)),
    _Family("bass", "(contra|e|sub|synth)?bass(es|line)?", (27.5, 525.0)),
    _Family("bassoon", "bassoons?", (46.0, 790.0)),
    _Family("tuba", "tubas?", (27.5, 440.0)),
    _Family("cello", "(violon)?cellos?", (49.0, 1320.0)),
    _Family("viola", "violas?", (104.0, 1760.0)),
    _Family("violin", "violins?|fiddle", (147.0, 3530.0)),
    _Family("flute", "flutes?", (196.0, 2800.0)),
    _Family("oboe", "oboes?", (185.0, 2100.0)),
    _Family("trumpet", "trumpets?", (123.0, 1570.0)),
    _Family("guitar", "guitars?|gtrs?", (62.0, 1570.0)),
    _Family("piano", "pianos?", _ANY_PITCH),
    _Family("other", "others?|fx|effects|noise", None),
)


_SOURCE = "|".join(family.words for family in _FAMILIES)
_WORD_START, _WORD_END = r"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))", r"(?![a-z])"
_NOT = "without|w[ _-]?o|non?|minus|off|sans|sin|senza|ohne"
_GONE = "less|free|removed|muted"
_WHICH = "(?:(?:the|any|all|lead|main|backing|background)[ _.-]?)*"
_NAMED = rf"{_WHICH}(?:{_SOURCE})(?:[ _.-]?(?:and|or|[&+,])[ _.-]?{_WHICH}(?:{_SOURCE}))*"
# `no_vocals`, `NoDrums&Bass`, `ohne Gesang`, `drumless`, `instrumental with backing vocals`.
_NEGATION = re.compile(
    rf"{_WORD_START}(?i:(?:{_NOT})(?:[ _.-]?{_NAMED}|[ _.-](?!one\b)[^\W\d_]+)"
    rf"|{_NAMED}[ _.-]?(?:{_GONE})"
    rf"|(?:instrumental|karaoke)\W*_?(?:with|plus|\+)[ _.-]?{_NAMED}){_WORD_END}"
)
_MIXTURE = "mixtures?|mix(es|down)?|master|bounce"
_INSTRUMENTAL = "instrumentals?|instr?|karaoke|backing tracks?|^backings?$|minus (one|1)"


def _words(name: str) -> str:
    """`03_LeadVox2` as `03 lead vox 2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced)).casefold()


def _affirmed(name: str) -> str:
    """Without the words that say what the file lacks."""
    return _NEGATION.sub("", name)


def _family(name: str) -> _Family | None:
    words = _words(_affirmed(name))
    return next((kind for kind in _FAMILIES if re.search(rf"\b({kind.words})\b", words)), None)


def speaks_of_a_mix(name: str) -> bool:
    """Whether the name says that its file holds a whole song, or all but some source of it."""
    said = re.search(rf"\b({_MIXTURE}|{_INSTRUMENTAL}|{ACCOMPANIMENT}s?)\b", _words(name))
    return bool(said) or (not family_of(name) and _affirmed(name) != name)


def is_a_role(name: str) -> bool:
    """Whether the whole name is that of a source or a mix, such as `drums` or `no_vocals`."""
    roles = f"{_SOURCE}|{_MIXTURE}|{_INSTRUMENTAL}|{ACCOMPANIMENT}s?"
    return bool(re.fullmatch(roles, _words(name)) or _NEGATION.fullmatch(name))


def family_of(name: str) -> str:
    """The instrument that a name such as `03 Bass DI` speaks of, or nothing."""
    family = _family(name)
    return family.name if family else ""


def is_voice(name: str) -> bool:
    """Whether a source of this name is sung."""
    return family_of(name).endswith(VOCALS)


@dataclass(frozen=True)
class Target:
    """A source to learn. It has no pitch without a `pitch_range`, in Hz."""

    name: str
    patterns: tuple[str, ...] = ()
    pitch_range: PitchRange | None = _ANY_PITCH

    def matches(self, stem: str, file_name: str = "") -> bool:
        """By its own name or a pattern, or else by a name that speaks of it. Case never counts.

        Words that say what a file lacks, as in `no_vocals`, count only for a pattern that has such.
        """
        own = _words(self.name)
        if _words(stem) == own:
            return True
        if self.patterns:
            return any(_fits(name, p) for name in (stem, file_name) if name for p in self.patterns)
        if self.name.casefold() == VOCALS:
            return is_voice(stem)
        if family_of(stem) != family_of(self.name) and family_of(self.name):
            return False
        said = f" {_words(_affirmed(stem))} "
        return family_of(stem) == self.name.casefold() or f" {own} " in said

    def is_all_that_lacks_in(self, stem: str) -> bool:
        """Whether the name says that the file holds all of a song but this target."""
        if self.matches(stem) or family_of(stem):
            return False
        if lacking := [found[0] for found in _NEGATION.finditer(stem)]:
            said = re.sub(rf"(?i)^({_NOT})|({_GONE})$", "", lacking[0]).strip(" _.-")
            is_one = len(lacking) == 1 and not re.search(r"(?i)[&+,]|[ _-](and|or)[ _-]", said)
            return is_one and self.matches(said)
        instrumental = f"|{_INSTRUMENTAL}" if is_voice(self.name) else ""
        return bool(re.search(rf"\b({ACCOMPANIMENT}s?{instrumental})\b", _words(stem)))


def _fits(name: str, pattern: str) -> bool:
    negates = _NEGATION.search(pattern) or re.search(rf"\b({_NOT})\b", _words(pattern))
    name = name if negates else _affirmed(name)
    return name.casefold() == pattern.casefold() or fnmatchcase(name.casefold(), pattern.casefold())


def parse_targets(
    key: TargetsKey | None, pitch_ranges: Mapping[str, Sequence[float] | None] | None = None
) -> tuple[Target, ...]:
    """From the recipe keys `targets` and `pitch_ranges`. Names may also be parted by commas."""
    listed = [name.strip() for name in key.split(",")] if isinstance(key, str) else list(key or ())
    names, ranges = checked_names(listed), dict(pitch_ranges or {})
    if ACCOMPANIMENT in map(str.casefold, names):
        raise MajlError(f"'{ACCOMPANIMENT}' is what the targets leave, so it cannot be one.")
    if unknown := [name for name in ranges if name not in (names or [VOCALS])]:
        raise unknown_name("target in pitch_ranges:", unknown[0], names or [VOCALS])
    targets = []
    for name in names:
        given = key[name] if isinstance(key, Mapping) else None
        patterns = (given,) if isinstance(given, str) else tuple(given or ())
        family = _family(name)
        span = ranges.get(name, family.pitch_range if family else _ANY_PITCH)
        if span is not None and not (len(span) == 2 and 8 <= span[0] < span[1] <= 20000):
            raise MajlError(
                f"pitch_ranges.{name} must be [lowest, highest] from 8 to 20000 Hz, or null for a "
                f"source with no pitch, not {list(span)}."
            )
        targets.append(Target(name, patterns, (span[0], span[1]) if span else None))
    return tuple(targets)


def checked_names(names: Sequence[str]) -> tuple[str, ...]:
    """Refuse names of sources that could not each be a file of their own."""
    for name in names:
        if not isinstance(name, str) or not _FILE_NAME.fullmatch(name):
            raise MajlError(
                f"The instrument name {name!r} cannot name a file. Use up to 60 letters, digits, "
                "spaces and hyphens."
            )
    if len({name.casefold() for name in names}) < len(names):
        raise MajlError(f"An instrument is named twice in {', '.join(names)}.")
    return tuple(names)
