"""Notes in a table of their onsets, their offsets or durations, and their pitches."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note, key_of
from majl_plugins.core.pitch_curve import hz_to_midi, midi_to_hz
from majl_plugins.core.text import cell_text, table_cell
from majl_plugins.labels import reading_log
from majl_plugins.labels.columns import Column
from majl_plugins.labels.layout import (
    Layout,
    find_layout,
    open_pitch_unit,
    open_time_unit,
    settle_thousands,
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
    notes = notes_of(settle_thousands(table, layout), layout, layout.end, as_curve=False)
    column = next((c for c in table.columns if c.name.lower() == "instrument"), None)
    names = list(table.cells(column.index)) if column else [""] * len(table.rows)
    parts: dict[str, list[Note]] = {}
    for note, name in sorted((note, names[row]) for row, note in notes.items()):
        parts.setdefault(cell_text(name), []).append(note)
    return parts


def notes_of(table: NumberTable, layout: Layout, end: Column, *, as_curve: bool) -> dict[int, Note]:
    """The notes by their rows. Those that stand in for a curve may have rests, with no pitch."""
    values, unit, written = stated_pitches(table, layout.pitch)
    timed = np.isfinite(table.values[[layout.time.index, end.index]]).all(0)
    rests, voicing = ~(values > 0) & as_curve, ""
    # A note that its detector doubts is still a note, but one that is marked as a rest is none.
    if not as_curve and layout.voicing and layout.voicing.role != "voicing":
        layout = replace(layout, voicing=None)
    if layout.voicing:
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
    how += voicing
    if unused := layout.unused(table):
        how += f"; not used: {', '.join(map(str, unused))}"
    if empty.any():
        how += "; notes of no length are left out"
    is_usual = (end.role, time_unit, unit) == ("offset", "s", "MIDI") and not empty.any()
    is_usual = is_usual and not layout.leaves_unknown(table)
    reading_log.understood(table.path, how, notable=as_curve or not is_usual)
    rows = np.flatnonzero(~empty & ~rests)
    notes = np.stack([onsets, offsets, keys], 1)[rows].tolist()
    return {row: Note(*note) for row, note in zip(rows.tolist(), notes, strict=True)}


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
    if len(values) and (unit := _unit_of_low_pitches(table, layout.pitch, np.unique(values))):
        return unit
    if is_named or is_usual_form or (values % 1 == 0).all():
        return "MIDI"
    if too_high:
        return "Hz"
    raise open_pitch_unit(table, layout.pitch)


def _unit_of_low_pitches(table: NumberTable, column: Column, values: Floats) -> str:
    """A bass's Hz lie among the MIDI numbers. `Hz` if they are those of keys; raise if in doubt."""
    if values[0] < 16 or values[-1] > 1000:
        return ""
    keys = hz_to_midi(values)
    off_as_hz, off_as_midi = np.abs(keys - keys.round()), np.abs(values - values.round())
    if off_as_midi.any() and off_as_hz.max() < (0.025 if len(values) > 2 else 0.003):
        return "Hz"
    is_high = values[-1] > _HIGHEST_PIANO_KEY
    if off_as_midi.any():
        fits_hz = len(values) > 2 and off_as_hz.mean() < min(off_as_midi.mean(), 0.15)
        is_open = fits_hz or is_high or np.median(values) > 90
    else:
        fits_hz = bool((np.abs(midi_to_hz(keys.round()) - values) < 0.51).all())
        is_open = fits_hz and (is_high or len(values) > 4 or (len(values) > 2 and values[0] > 70))
    if is_open and values[-1] <= 127:
        raise open_pitch_unit(table, column)
    return ""
