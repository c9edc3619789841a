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


def _words(name: str) -> str:
    """`03_LeadVox2` as `03 lead vox 2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced)).casefold()


def _family(name: str) -> _Family | None:
    words = _words(name)
    return next((kind for kind in _FAMILIES if re.search(rf"\b({kind.words})\b", words)), None)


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
        """By its own name or a pattern, or else by a name that speaks of it. Case never counts."""
        own = _words(self.name)
        if _words(stem) == own:
            return True
        if self.patterns:
            names = [name.casefold() for name in (stem, file_name) if name]
            return any(
                name == pattern.casefold() or fnmatchcase(name, pattern.casefold())
                for name in names
                for pattern in self.patterns
            )
        if self.name.casefold() == VOCALS:
            return is_voice(stem)
        if family_of(stem) != family_of(self.name) and family_of(self.name):
            return False
        return family_of(stem) == self.name.casefold() or f" {own} " in f" {_words(stem)} "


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
