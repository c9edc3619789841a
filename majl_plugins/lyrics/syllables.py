"""The syllables of a word, and how it is said."""

import re
import unicodedata
from contextlib import suppress
from functools import cache
from itertools import pairwise

import py3langid
import pyphen
from anyascii import anyascii
from num2words import num2words

_NUMBER = re.compile(r"\d{1,3}(?:,\d{3}){1,3}|\d{1,12}")
_YEARS = range(1100, 2100)
_ENGLISH = r"""
    (?<=[^aeiouylrw]l) e (?=[sd]?\b) | (?<=[td]) e (?=d\b)       # table, wanted
    | (?: (?<=[scgzx]) | (?<=[cs]h) ) e (?=s\b)                  # roses, wishes
    | (?<=[dstv]) n (?='t) | (?<=mayb) e                         # isn't, maybe
    | (?! e'?[sd]?\b | (?<=\bsom)e | (?<=\bev)ery )              # but not: time, someday, every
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
    """A code such as `en`. A language that has no hyphenation patterns is taken for English."""
    code = str(py3langid.classify(text.lower())[0])
    return code if pyphen.language_fallback(code) else "en"


def syllables_of(word: str, language: str) -> list[str]:
    """Parts that add up to the word. One with digits stays whole."""
    if any(map(str.isdigit, word)):
        return [word]
    # One plain letter for each character. A vowel with an acute accent is always sounded.
    plain = "".join((anyascii(s) or "a")[-1] for s in re.sub("(?i)[éíú]", "a", word)).lower()
    breaks = _hyphenator(language).positions(word)
    cuts = {at for at in range(1, len(word)) if unicodedata.east_asian_width(word[at]) == "W"}
    nuclei = [] if cuts else _NUCLEI.get(language, _VOWELS).finditer(plain)
    # Patterns for print leave out many breaks, as in "tiny", so they only choose the place.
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
