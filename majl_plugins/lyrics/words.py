"""A word of the lyrics, with its time and its syllables."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple


class Syllable(NamedTuple):
    """It lasts from its first note's onset to its last note's offset, in seconds."""

    onset: float
    offset: float
    text: str


class Word(NamedTuple):
    """One word of the lyrics.

    Args:
        onset: When it starts, in seconds.
        offset: When it ends. A word that is not sung ends at its onset.
        text: The word as it was typed, with its punctuation.
        line: The number of its line among the lines with words, from 1.
        syllables: Its parts, with the times of their notes. A word that is not sung has none.
    """

    onset: float
    offset: float
    text: str
    line: int
    syllables: tuple[Syllable, ...] = ()

    def at_speed(self, speed: float) -> "Word":
        """In a song that is played that many times as fast."""
        parts = (Syllable(a / speed, b / speed, text) for a, b, text in self.syllables)
        return Word(self.onset / speed, self.offset / speed, self.text, self.line, tuple(parts))


def sung_lines(words: Iterable[Word]) -> list[list[Word]]:
    """The words that are sung, line by line."""
    sung = (word for word in words if word.syllables)
    return [list(line) for _, line in groupby(sung, lambda word: word.line)]
