"""Notes in a table of their onsets, their offsets or durations, and their pitches."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import hz_to_midi
from majl_plugins.core.text import table_cell
from majl_plugins.labels import reading_log
from majl_plugins.labels.columns import Column
from majl_plugins.labels.layout import (
    Layout,
    find_layout,
    open_pitch_unit,
    open_time_unit,
    stated_pitches,
    to_seconds,
    voiced_rows,
)
from majl_plugins.labels.number_table import TEXT, NumberTable, parse_table
from majl_plugins.labels.praat import is_praat
from majl_plugins.labels.text_table import read_text

_LONGEST_USUAL_SECONDS = 30
_EXPECTED = "expected onset, offset and MIDI pitch"
_OWN_HEADER = "onset,offset,midi,velocity,frequency"


def format_note_table(parts: Mapping[str, Sequence[Note]], tuning: float = 440.0) -> str:
    """CSV text with a row for each note. Parts that have names add the column `instrument`."""
    text, are_named = io.StringIO(), any(parts)
    text.write(_OWN_HEADER + ",instrument" * are_named + "\n")
    writer = csv.writer(text, lineterminator="\n")
    for note, name in sorted((note, name) for name, notes in parts.items() for note in notes):
        hz = tuning * 2 ** ((note.pitch - 69) / 12)
        row = f"{note.onset:.4f}", f"{note.offset:.4f}", key_of(note), note.velocity, f"{hz:.2f}"
        writer.writerow([*row, table_cell(name)] if are_named else row)
    return text.getvalue()


def read_note_table(path: Path) -> list[Note]:
    """Rows of seconds, seconds and a MIDI number, unless the header or the rows show otherwise."""
    text = read_text(path, strict=False)
    if text.strip().removesuffix(",instrument") == _OWN_HEADER:
        return []
    if is_praat(text):
        raise MajlError(f"{path}: a Praat object, not a table of notes.")
    if (table := parse_table(path, text)) is None:
        raise MajlError(f"{path}: holds no notes: {_EXPECTED}.")
    layout = find_layout(table, expect_notes=True)
    if layout.end is None:
        table.refuse(~np.isfinite(table.values[layout.time.index]), _EXPECTED)
        raise MajlError(
            f"{path}: has no offsets or durations, so it is a pitch curve and not a table of notes."
        )
    return notes_of(table, layout, layout.end, as_curve=False)


def notes_of(table: NumberTable, layout: Layout, end: Column, *, as_curve: bool) -> list[Note]:
    """The notes of a table. Those that stand in for a curve may have rests, with no pitch."""
    values, unit, written = stated_pitches(table, layout.pitch)
    timed = np.isfinite(table.values[[layout.time.index, end.index]]).all(0)
    rests, voicing = ~(values > 0) & as_curve, ""
    if not as_curve:
        layout = replace(layout, voicing=None)
    elif layout.voicing:
        voiced, voicing = voiced_rows(table, layout.voicing, ~rests)
        rests = ~voiced
    problem = _EXPECTED if not as_curve else "a table of notes or regions needs a pitch in each row"
    table.refuse(~timed | (values == TEXT) | (np.isnan(values) & ~rests), problem)
    onsets, offsets, time_unit = _spans(table, layout.time, end)
    table.refuse((onsets < 0) | (offsets < onsets), "a note must start from 0 s and end after that")
    unit = unit or _pitch_unit(table, layout, values[~rests], end.role == "offset" and not as_curve)
    keys = hz_to_midi(values) if unit == "Hz" else values
    if (bad := ~((keys >= 1) & (keys <= 127)) & ~rests).any():
        what = "a MIDI number from 1 to 127" if unit == "MIDI" else "a note's frequency in Hz"
        table.refuse(bad, f"{values[bad][0]:g} is not {what}")
    if not rests.all() and np.median(keys[~rests]) < 12:
        table.refuse(~rests & (keys < 12), f"expected audible pitches in {layout.pitch}")
    empty = (offsets == onsets) & ~rests
    how = (
        f"notes, with onsets from {layout.time} and {end.role}s from {end} in {time_unit}, "
        f"and pitch from {layout.pitch} in {written or unit}"
    )
    unused = ", ".join(map(str, layout.unused(table)))
    how += voicing + f"; not used: {unused}" * bool(unused)
    how += "; notes of no length are left out" * bool(empty.any())
    is_usual = (end.role, time_unit, unit) == ("offset", "s", "MIDI") and not empty.any()
    reading_log.understood(table.path, how, notable=as_curve or not is_usual)
    return sorted(
        Note(*row) for row in np.stack([onsets, offsets, keys], 1)[~empty & ~rests].tolist()
    )


def _spans(table: NumberTable, start: Column, end: Column) -> tuple[Floats, Floats, str]:
    """A time column without a unit shares the other's."""
    raw = table.values[start.index]
    unit = start.unit or (end.unit if end.role == "offset" else "") or "s"
    if not start.unit and end.unit not in ("", unit) and raw.any() and (raw % 1 == 0).all():
        raise open_time_unit(table, start, f"{end} is in {end.unit}")
    with np.errstate(over="ignore", invalid="ignore"):
        length = np.median(table.values[end.index] - raw * (end.role == "offset"))
    if not (start.unit or end.unit) and length > _LONGEST_USUAL_SECONDS:
        raise open_time_unit(table, start, f"its notes are about {length:g} long")
    onsets, ends = to_seconds(table, start, unit), to_seconds(table, end, end.unit or unit)
    units = " and ".join(dict.fromkeys((unit, end.unit or unit)))
    return onsets, ends if end.role == "offset" else onsets + ends, units


def _pitch_unit(table: NumberTable, layout: Layout, values: Floats, is_usual_form: bool) -> str:
    """Hz if many are too high to be MIDI numbers. Low fractions could be either."""
    is_named = layout.pitch.role == "pitch" and "value" not in layout.pitch.name.lower()
    too_high = np.count_nonzero(values > 127)
    if too_high > 0.2 * len(values) and (too_high > 1 or not is_usual_form or is_named):
        return "Hz"
    if is_named or is_usual_form or (values % 1 == 0).all():
        return "MIDI"
    if too_high:
        return "Hz"
    raise open_pitch_unit(table, layout.pitch)
