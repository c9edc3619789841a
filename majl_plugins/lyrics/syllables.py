"""The syllables of a word, and how it is said."""

import re
from contextlib import suppress
from functools import cache
from itertools import pairwise
from unicodedata import east_asian_width

import py3langid
import pyphen
from anyascii import anyascii
from num2words import num2words

_NUMBER = re.compile(r"\d{1,3}(?:,\d{3}){1,3}|\d{1,12}")
# In nats. A line or two of simple words often looks like some rarer language.
_ENGLISH_LEAD = 10
_YEARS = range(1100, 2100)
_ENGLISH = r"""
    (?<=[^aeiouylrw]l) e (?=[sd]?\b) | (?<=[td]) e (?=d\b)       # table, wanted
    | (?<=[cdt]r) e (?=d\b) | (?<=\bo) k\b                       # hundred, OK
    | (?: (?<=[scgzx]) | (?<=[cs]h) ) e (?=s\b)                  # roses, wishes
    | (?<=[dstv]) n (?='t) | (?<=mayb) e                         # isn't, maybe
    | (?! e'?[sd]?\b | (?<=\bsom)e | (?<=\bev)e(?:ry|ning)       # but not: time, someday, every,
        | (?<=\w{3}) e (?:ly|ful|less|ness|ments?|times?)\b )     # lonely
      (?: [aeiou] | y(?![aeiou]) | \By ) (?: (?!ing)[aeiou] | y(?![aou]) )*
"""
# One match for each syllable. Languages that are not listed sound every group of vowels.
_NUCLEI = {
    "en": re.compile(_ENGLISH, re.VERBOSE),
    "es": re.compile(r"[iu]*[aeiou][iu]*"),
    "fr": re.compile(r"(?!u?es?\b)[aeiouy]+"),
}
_VOWELS = re.compile("[aeiouy]+")
# What may begin a syllable, at the end of the consonants between two vowels.
_ONSET = re.compile(r"(?:[bcfgp]l|[bcdfgpt]r|[cpstw]h|[a-wyz])?$")


def language_of(text: str) -> str:
    """A code such as `en`. English wins in doubt, and over one without hyphenation patterns."""
    scores = dict(py3langid.rank(text.lower()))
    code = max(scores, key=lambda code: scores[code] + _ENGLISH_LEAD * (code == "en"))
    return str(code) if pyphen.language_fallback(code) else "en"


def syllables_of(word: str, language: str) -> list[str]:
    """Parts that add up to the word. One with digits stays whole."""
    if any(map(str.isdigit, word)):
        return [word]
    # One plain letter for each character. A vowel with an acute accent is always sounded.
    plain = "".join((anyascii(s) or " ")[-1] for s in re.sub("(?i)[éíú]", "a", word)).lower()
    breaks = _hyphenator(language).positions(word)
    # In Chinese, Japanese and Korean, each sign is a syllable.
    wide = [at for at, s in enumerate(word) if s.isalpha() and east_asian_width(s) == "W"]
    cuts = set(wide[1:])
    nuclei = [] if wide else list(_NUCLEI.get(language, _VOWELS).finditer(plain))
    # Patterns for print part two vowels, as in "quiet", but also in "really".
    inner = {at for own in nuclei for at in range(own.start() + 1, own.end())}
    cuts |= {at for at in inner.intersection(breaks) if plain[at:] != "ally"}
    # They leave out many breaks, as in "tiny", so between syllables they only choose the place.
    for first, second in pairwise(nuclei):
        between = range(first.end(), second.start() + 1)
        usual = _ONSET.search(plain, first.end(), second.start())
        dashes = [at for at in between if plain[at - 1] == "-"]
        assert usual
        cuts.add([*dashes, *(at for at in breaks if at in between), usual.start()][0])
    return [word[start:end] for start, end in pairwise([0, *sorted(cuts), len(word)])]


def said(text: str, language: str) -> str:
    """In lower case, with numbers in words."""

    def in_words(found: re.Match[str]) -> str:
        number = int(found[0].replace(",", ""))
        kind = "year" if language == "en" and number in _YEARS else "cardinal"
        with suppress(NotImplementedError, OverflowError):
            return f" {num2words(number, lang=language, to=kind)} "
        return found[0]

    return _NUMBER.sub(in_words, text).lower().strip()


@cache
def _hyphenator(language: str) -> pyphen.Pyphen:
    return pyphen.Pyphen(lang="en_US" if language == "en" else language, left=1, right=1)
