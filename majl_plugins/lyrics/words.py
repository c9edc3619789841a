"""A word of the lyrics, with its time and its syllables."""

from collections.abc import Iterable
from functools import reduce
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


class Underlay(NamedTuple):
    """The text under one note, which lasts over any further notes before `offset`."""

    onset: float
    offset: float
    text: str
    starts_word: bool
    ends_word: bool
    ends_line: bool

    def joined(self, later: "Underlay") -> "Underlay":
        """Both under one note."""
        text = self.text + " " * self.ends_word + later.text
        return later._replace(onset=self.onset, text=text, starts_word=self.starts_word)


def underlay(words: Iterable[Word]) -> list[Underlay]:
    """The syllables in their order. Those that a coarse grid has put on one note are joined."""
    each = (
        Underlay(*part, index == 1, is_last, is_last and word is line[-1])
        for line in sung_lines(words)
        for word in line
        for index, part in enumerate(word.syllables, 1)
        for is_last in [index == len(word.syllables)]
    )
    return [reduce(Underlay.joined, own) for _, own in groupby(each, lambda sung: sung.onset)]
