"""Notes in a table of their onsets, their offsets or durations, and their pitches."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import hz_to_midi, midi_to_hz
from majl_plugins.core.text import cell_text, table_cell
from majl_plugins.labels import units
from majl_plugins.labels.columns import Column
from majl_plugins.labels.layout import Layout, find_layout
from majl_plugins.labels.number_table import TEXT, NumberTable, parse_table
from majl_plugins.storage.text import read_text

_LONGEST_USUAL_SECONDS = 30
_EXPECTED = "expected onset, offset and MIDI pitch"
_OWN_HEADER = "onset,offset,midi,velocity,frequency"
_HIGHEST_PIANO_KEY = 108


def format_note_table(parts: Mapping[str, Sequence[Note]], tuning: float = 440.0) -> str:
    """CSV text with a row for each note. Parts that have names add the column `instrument`."""
    are_named = any(parts)
    lines = [f"{_OWN_HEADER},instrument" if are_named else _OWN_HEADER]
    for note, name in sorted((note, name) for name, notes in parts.items() for note in notes):
        hz = tuning * 2 ** ((note.pitch - 69) / 12)
        row = f"{note.onset:.4f},{note.offset:.4f},{key_of(note)},{note.velocity},{hz:.2f}"
        lines.append(f"{row},{_quoted(table_cell(name))}" if are_named else row)
    return "\n".join([*lines, ""])


def _quoted(name: str) -> str:
    """Quoted if it holds what any spreadsheet takes for a delimiter."""
    return '"{}"'.format(name.replace('"', '""')) if re.search(r'[,;|"\t\r\n]', name) else name


def read_note_table(path: Path) -> list[Note]:
    """Rows of seconds, seconds and a MIDI number, unless the header or the rows show otherwise."""
    return sorted(note for notes in read_note_parts(path).values() for note in notes)


def read_note_parts(path: Path) -> dict[str, list[Note]]:
    """A table's notes by its column `instrument`. Without one, the only name is empty."""
    text = read_text(path, strict=False)
    if text.strip().removesuffix(",instrument") == _OWN_HEADER:
        return {}
    if (table := parse_table(path, text)) is None:
        raise MajlError(f"{path}: holds no notes: {_EXPECTED}.")
    if (layout := find_layout(table, "notes")).end is None:
        raise MajlError(f"{table.origin}: has no offsets or durations, so it is a pitch curve.")
    notes = notes_of(table, layout, layout.end, as_curve=False)
    column = next((c for c in table.columns if c.name.lower() == "instrument"), None)
    names = table.cells[column.index] if column else [""] * len(table.rows)
    parts: dict[str, list[Note]] = {}
    for note, name in sorted((note, names[row]) for row, note in notes.items()):
        parts.setdefault(cell_text(name), []).append(note)
    return parts


def notes_of(table: NumberTable, layout: Layout, end: Column, *, as_curve: bool) -> dict[int, Note]:
    """The notes by their rows. Those that stand in for a curve may have rests, with no pitch."""
    values, unit, written = units.stated_pitches(table, layout.pitch)
    timed = np.isfinite(table.values[[layout.time.index, end.index]]).all(0)
    sung, voicing = (values > 0) | (not as_curve), ""
    # A note that its detector doubts is still a note, but one that is marked as a rest is none.
    if layout.voicing and (as_curve or layout.voicing.role == "voicing"):
        sung, voicing = units.voiced_rows(table, layout.voicing, sung)
    problem = "a table of notes or regions needs a pitch in each row" if as_curve else _EXPECTED
    table.refuse(~timed | (values == TEXT) | (np.isnan(values) & (sung | ~sung.any())), problem)
    onsets, offsets, time_unit = _spans(table, layout.time, end)
    table.refuse((onsets < 0) | (offsets < onsets), "a note must start from 0 s and end after that")
    is_plain = end.role == "offset" and not as_curve
    unit = unit or _pitch_unit(table, layout.pitch, values[sung], is_plain)
    keys = hz_to_midi(values) if unit == "Hz" else values
    lowest = 12 if sung.any() and np.median(keys[sung]) < 12 else 1
    table.refuse(sung & ~((keys >= lowest) & (keys <= 127)), f"expected audible pitches in {unit}")
    empty = (offsets == onsets) & sung
    how = (
        f"notes, with onsets from {layout.time} and {end.role}s from {end} in {time_unit}, "
        f"and pitch from {layout.pitch} in {written or unit}{voicing}"
    ) + "; notes of no length are left out" * bool(empty.any())
    is_usual = is_plain and (time_unit, unit) == ("s", "MIDI") and not empty.any()
    layout.report(table, how, is_usual=is_usual)
    rows = np.flatnonzero(sung & ~empty)
    notes = np.stack([onsets, offsets, keys], 1)[rows].tolist()
    return {row: Note(*note) for row, note in zip(rows.tolist(), notes, strict=True)}


def _spans(table: NumberTable, start: Column, end: Column) -> tuple[Floats, Floats, str]:
    """A time column without a unit shares the other's."""
    raw = table.values[start.index]
    unit = start.unit or (end.unit if end.role == "offset" else "") or "s"
    if not start.unit and end.unit not in ("", unit) and raw.any() and (raw % 1 == 0).all():
        raise units.open_time_unit(table, start, f"{end} is in {end.unit}")
    with np.errstate(over="ignore", invalid="ignore"):
        length = np.median(table.values[end.index] - raw * (end.role == "offset"))
    if not (start.unit or end.unit) and length > _LONGEST_USUAL_SECONDS:
        raise units.open_time_unit(table, start, f"its notes are about {length:g} long")
    onsets = units.to_seconds(table, start, unit)
    ends = units.to_seconds(table, end, end.unit or unit)
    return onsets, ends if end.role == "offset" else onsets + ends, unit


def _pitch_unit(table: NumberTable, column: Column, values: Floats, is_plain: bool) -> str:
    """A bass's Hz lie among the MIDI numbers, so pitches that fit both are refused."""
    if (values > 127).all() or (values > 127).sum() > max(0.2 * len(values), 1):
        return "Hz"
    distinct = np.unique(values).clip(1)
    keys, is_whole = hz_to_midi(distinct), not (distinct % 1).any()
    # How far they lie from the keys of a piano, in semitones.
    off_as_hz, off_as_midi = np.abs(keys - keys.round()), np.abs(distinct - distinct.round())
    if not is_whole and off_as_hz.max() < (0.025 if len(distinct) > 2 else 0.003):
        return "Hz"
    is_high = _HIGHEST_PIANO_KEY < distinct[-1] <= 127
    if is_whole:
        fits_hz = (np.abs(midi_to_hz(keys.round()) - distinct) < 0.51).all()
        is_open = fits_hz and (is_high or len(distinct) > (2 if distinct[0] > 70 else 4))
    else:
        fits_hz = len(distinct) > 2 and off_as_hz.mean() < min(off_as_midi.mean(), 0.15)
        is_midi_usual = is_plain or (column.role == "pitch" and column.rank < 4)
        is_open = fits_hz or is_high or np.median(distinct) > 90 or not is_midi_usual
    if is_open:
        raise units.open_pitch_unit(table, column)
    return "MIDI"
