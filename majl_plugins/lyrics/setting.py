"""From a text and a voice to timed words, whose syllables each have a note."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice, pairwise
from typing import NamedTuple
from unicodedata import name

import numpy as np
from anyascii import anyascii

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import require
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.lyrics.alignment import align, listen
from majl_plugins.lyrics.speech import load_speech_model
from majl_plugins.lyrics.syllables import language_of, said, syllables_of
from majl_plugins.lyrics.text import lines_of
from majl_plugins.lyrics.words import Syllable, Word

# In seconds. The model marks a letter a little after it starts, and a long vowel much later.
_LAG, _LONGEST_LAG = 0.03, 0.6
# How long after its vowel a syllable's note may start.
_LATEST = 0.15
# The shortest note that is made, and the rest after which a syllable takes no further note.
_SHORTEST, _REST = 0.06, 0.25
_LATIN = re.compile("LATIN|QUOTATION|APOSTROPHE")


class _Heard(NamedTuple):
    """A syllable, with the seconds of its first letter, its vowel and its last letter."""

    word: int
    text: str
    first: float
    vowel: float
    last: float


def set_lyrics(
    text: str,
    voice: Floats,
    curve: PitchCurve,
    notes: Sequence[Note],
    model_name: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[list[Word], list[Note]]:
    """Every word of the text, and the notes with one for each syllable. `voice` is at 16 kHz."""
    lines, model = lines_of(text), load_speech_model(model_name)
    progress(0.0)
    typed = [(word, number) for number, line in enumerate(lines, 1) for word in line]
    language = language_of(" ".join(word for word, _ in typed))
    parts = [syllables_of(word, language) for word, _ in typed]
    spelt = [[_spelling(said(part, language), model.letters) for part in word] for word in parts]
    require(
        2 * sum(map(any, spelt)) >= len(spelt),
        "the speech model cannot read the lyrics' script. Name one that can with --lyrics-model.",
    )
    # The gap after a word counts as a letter, and stands in for a syllable that cannot be read.
    gap = model.letters.get("|", model.blank)
    spelt = [[letters or "|" for letters in word] for word in spelt]
    columns = ([model.letters.get(sign, gap) for sign in "".join(word) + "|"] for word in spelt)
    spellings = [list(islice(columns, len(line))) for line in lines]
    times, others = align(spellings, *listen(voice, curve, model, progress), model.blank)
    heard = list(_syllables(parts, spelt, times - _LAG))
    syllables, fitted = _on_notes(heard, sorted(notes), others - _LAG)
    return _words(typed, heard, syllables), fitted


def _spelling(text: str, letters: dict[str, int]) -> str:
    """In the model's letters. An accent that it lacks is dropped, but no script is changed."""
    plain = (anyascii(s) if s not in letters and _LATIN.search(name(s, "")) else s for s in text)
    return "".join(s for s in "".join(plain).replace(" ", "|") if s in letters).strip("|")


def _syllables(parts: list[list[str]], spelt: list[list[str]], times: Floats) -> Iterator[_Heard]:
    """Those that are sung."""
    left = iter(times.clip(0).tolist())
    for word, (texts, spellings) in enumerate(zip(parts, spelt, strict=True)):
        for text, letters in zip(texts, spellings, strict=True):
            own = list(islice(left, len(letters)))
            vowels = (t for t, s in zip(own, letters, strict=True) if anyascii(s) in "aeiouy")
            if not np.isnan(own[0]):
                yield _Heard(word, text, own[0], next(vowels, own[0]), own[-1])
        next(left)


def _starts(heard: Sequence[_Heard], onsets: Sequence[float]) -> list[float]:
    """Each syllable takes the onset that suits its vowel, or else starts where that is heard."""
    starts: list[float] = []
    for index, own in enumerate(heard):
        free = starts[-1] + _SHORTEST if starts else 0
        earliest = min(heard[index - 1].last if index else 0, own.first - _SHORTEST)
        earliest = max(earliest, own.first - _LONGEST_LAG, free)
        following = heard[index + 1].vowel if index + 1 < len(heard) else np.inf
        latest = min(own.vowel + _LATEST, (own.vowel + following) / 2)
        near = onsets[bisect_left(onsets, earliest) : bisect_right(onsets, latest)]
        middle = (own.first + own.vowel) / 2
        starts.append(min(near, key=lambda at: abs(at - middle), default=max(middle, free)))
    return starts


def _on_notes(
    heard: Sequence[_Heard], notes: list[Note], others: Floats
) -> tuple[list[Syllable], list[Note]]:
    """A note that holds two syllables is split, and a syllable without a note gets one."""
    onsets = [note.onset for note in notes]
    starts = _starts(heard, onsets)
    fitted, syllables = _within(notes, onsets, -1, starts[0]), []
    for own, (start, end) in zip(heard, pairwise([*starts, np.inf]), strict=True):
        inside = _within(notes, onsets, start, end)
        if not inside or inside[0].onset > start + _SHORTEST:
            later = bisect_left(onsets, start)
            around = notes[max(later - 1, 0) : later + 1] or [Note(0, 0, 60)]
            like = min(around, key=lambda note: max(note.onset - start, start - note.offset))
            limit = inside[0].onset if inside else end
            inside.insert(0, like._replace(offset=min(max(own.last, start) + 2 * _SHORTEST, limit)))
        inside[0] = inside[0]._replace(onset=start)
        # One stray letter may be the held vowel, but two are other words.
        stray = others[np.searchsorted(others, own.last + _REST) :][:2]
        offset = inside[0].offset
        for note in inside[1:]:
            is_other = note.onset > offset + _REST or (len(stray) > 1 and note.offset > stray[1])
            if note.onset > own.last and is_other:
                break
            offset = note.offset
        fitted += inside
        syllables.append(Syllable(start, offset, own.text))
    return syllables, fitted


def _within(notes: list[Note], onsets: list[float], start: float, end: float) -> list[Note]:
    """What sounds of the notes between those seconds, less the slivers that the cuts leave."""
    near = notes[max(bisect_right(onsets, start) - 1, 0) : bisect_left(onsets, end)]
    cut = [
        note._replace(onset=max(note.onset, start), offset=min(note.offset, end)) for note in near
    ]
    return [
        a for a, b in zip(cut, near, strict=True) if a == b or a.offset - a.onset > _SHORTEST - 1e-6
    ]


def _words(
    typed: Sequence[tuple[str, int]], heard: Sequence[_Heard], syllables: Sequence[Syllable]
) -> list[Word]:
    """A word starts with its first consonant or its note, and ends before the next word."""
    pairs = groupby(zip(heard, syllables, strict=True), lambda pair: pair[0].word)
    sung = {index: list(own) for index, own in pairs}
    words: list[Word] = []
    free = end = 0.0
    for index, (text, line) in enumerate(typed):
        if index not in sung:
            words.append(Word(end, end, text, line))
            continue
        letters, own = zip(*sung[index], strict=True)
        onset = min(max(letters[0].first, free), own[0].onset)
        free, end = own[-1].onset + _SHORTEST / 2, own[-1].offset
        words.append(Word(onset, end, text, line, own))
    for index in reversed(range(len(words) - 1)):
        word, limit = words[index], words[index + 1].onset
        words[index] = word._replace(onset=min(word.onset, limit), offset=min(word.offset, limit))
    return words
