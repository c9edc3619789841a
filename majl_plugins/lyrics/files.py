"""Timed words as a table, as an LRC file, as MIDI's lyrics and as an UltraStar song."""

import csv
import io
import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np

from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.text import one_line, table_cell
from majl_plugins.lyrics.words import Word, sung_lines, underlay

_MIDDLE_C = 60
# UltraStar counts in quarters of the stated beat. From this tempo on, those last 50 ms or less.
_SLOWEST_BPM = 300


def word_table(words: Sequence[Word]) -> str:
    """A row for each word, sung or not."""
    table = io.StringIO()
    rows = ((f"{w.onset:.3f}", f"{w.offset:.3f}", table_cell(w.text), w.line) for w in words)
    csv.writer(table, lineterminator="\n").writerows([("onset", "offset", "word", "line"), *rows])
    return table.getvalue()


def lrc(words: Sequence[Word], title: str, artist: str) -> str:
    """In the enhanced form, which has each word's start and the line's end."""
    tags = {"ti": title, "ar": artist}
    plain = str.maketrans("[]", "()")
    rows = [f"[{tag}:{one_line(text).translate(plain)}]" for tag, text in tags.items() if text]
    for line in sung_lines(words):
        timed = "".join(f"<{_clock(word.onset)}>{word.text} " for word in line)
        rows.append(f"[{_clock(line[0].onset)}]{timed}<{_clock(line[-1].offset)}>")
    return "\n".join([*rows, ""])


def _clock(seconds: float) -> str:
    minutes, hundredths = divmod(round(100 * seconds), 6000)
    return f"{minutes:02}:{hundredths / 100:05.2f}"


def midi_lyrics(words: Sequence[Word]) -> list[tuple[float, str]]:
    """Each syllable's second and text. A space ends a word, and a carriage return a line."""
    return [(s.onset, s.text + " " * s.ends_word + "\r" * s.ends_line) for s in underlay(words)]


def ultrastar(
    words: Sequence[Word],
    notes: Sequence[Note],
    curve: PitchCurve,
    bpm: float,
    headers: Mapping[str, str],
) -> str:
    """Version 1 of the format. Notes without words are left out, and spoken ones earn no points."""
    syllables, onsets = underlay(words), [note.onset for note in notes]
    bpm = round(bpm * 2 ** math.ceil(math.log2(_SLOWEST_BPM / bpm)), 2)
    gap = round(1000 * syllables[0].onset)
    stated = {"VERSION": "1.1.0", **headers, "BPM": f"{bpm:g}", "GAP": str(gap)}
    rows, end, space = [f"#{key}:{one_line(value)}" for key, value in stated.items()], 0, ""
    for sung in syllables:
        own = notes[bisect_left(onsets, sung.onset) : bisect_left(onsets, sung.offset)]
        for index, note in enumerate(own):
            first, last = (round((time - gap / 1000) * bpm / 15) for time in note[:2])
            start = max(first, end)
            end = max(last, start + 1)
            kind = ":" if curve.at(np.linspace(note.onset, note.offset, 9)).any() else "F"
            text = "~" if index else space + sung.text
            rows.append(f"{kind} {start} {end - start} {key_of(note) - _MIDDLE_C} {text}")
        space = " " if sung.ends_word and not sung.ends_line else ""
        if sung.ends_line and sung is not syllables[-1]:
            rows.append(f"- {end}")
    return "\n".join([*rows, "E", ""])
