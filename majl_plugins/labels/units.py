"""A label table's columns as seconds, pitches and voicing."""

import re
from typing import NamedTuple

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.pitch_curve import hz_to_midi, midi_to_hz
from majl_plugins.labels.columns import PER_SECOND, Column
from majl_plugins.labels.layout import LOWEST_PITCH, Layout
from majl_plugins.labels.number_table import TEXT, NumberTable
from majl_plugins.storage import reading_log

LATEST_SECONDS = 24 * 3600
_LONGEST_USUAL_NOTE_SECONDS = 30
_HIGHEST_PIANO_KEY = 108
_PER_OCTAVE = {"semitones": 12, "cents": 1200}
_PRAAT_MEL = 550.0
_NOTE_NAME = re.compile(r"([A-Ga-g])([#\u266f]{0,2})([b\u266d]{0,2})\u266e?(\d)")
_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non"), 0.0),
}


class Labels(NamedTuple):
    """Rows in seconds, with `pitches` in `Hz` or `MIDI` and 0 for none. A frame ends at once."""

    starts: Floats
    ends: Floats
    pitches: Floats
    unit: str


def read_labels(table: NumberTable, layout: Layout, as_curve: bool, default: str = "") -> Labels:
    """Check the rows and log how they were read. `default` is the unit of an unnamed pitch."""
    values, unit = _stated_pitches(table, layout.pitch)
    sung, voicing = (values > 0) | (not as_curve), ""
    # A note that its detector doubts is still a note, but one that is marked as a rest is none.
    if layout.voicing and (as_curve or layout.voicing.role == "voicing"):
        sung, voicing = _voiced_rows(table, layout.voicing, sung)
    time, end = layout.time, layout.end or layout.time
    is_timed = np.isfinite(table.values[[time.index, end.index]]).all(0)
    lacks_pitch = np.isnan(values) & (sung | (not any(table.cells[layout.pitch.index])))
    expected = "expected onset, offset and pitch" if layout.end else "expected seconds and Hz"
    table.refuse(~is_timed | (values == TEXT) | lacks_pitch, expected)
    time_unit = time.unit or _time_unit(table, layout)
    starts = _seconds(table, time, time_unit)
    ends = _seconds(table, end, end.unit or time_unit) + starts * (end.role == "duration")
    table.refuse((starts < 0) | (ends < starts), "a label must start from 0 s and end after that")
    # PESTO keeps the name `frequency` when it is asked for MIDI numbers.
    if (time.name, time_unit, layout.pitch.name) == ("time", "ms", "frequency"):
        unit = ""
    unit = unit or default or _pitch_unit(layout, values[sung], as_curve)
    advice = "could be MIDI numbers or Hz. Name that column `midi` or `hz` in a header."
    table.require(unit, f"the pitches in {layout.pitch} {advice}")
    # 1 or 1.046 is what a thousands separator leaves of a pitch.
    is_low = (values >= 1) & (values < 5) & (values.round(3) == values)
    is_low |= (values < LOWEST_PITCH) & bool(layout.end or not (values >= LOWEST_PITCH).any())
    highest = 127 if unit == "MIDI" else 12_500 if layout.end else 20_000
    problem = f"expected audible pitches in {unit}, with no thousands separator"
    table.refuse(sung & (is_low | (values > highest)), problem)
    how = f"times from {time} in {time_unit}" + f", {end.role}s from {end}" * (end != time)
    how += f", pitch from {layout.pitch} in {layout.pitch.unit or unit}{voicing}"
    if unused := [c for c in table.columns if table.has_numbers(c) and c.index not in layout.used]:
        how += f"; not used: {', '.join(map(str, unused))}"
    form = end.role if layout.end else "", time_unit, layout.pitch.unit or unit
    is_plain = form == (("", "s", "Hz") if as_curve else ("offset", "s", "MIDI"))
    has_unknown = table.named and not all(column.role for column in unused)
    is_notable = not is_plain or has_unknown or (values[~sung] > 0).any()
    reading_log.understood(table.path, how, notable=bool(is_notable))
    return Labels(starts, ends, np.where(sung, values, 0.0), unit)


def _seconds(table: NumberTable, column: Column, unit: str) -> Floats:
    """A column of times. Samples, frames and beats need a rate that the table does not give."""
    table.require(unit in PER_SECOND, f"{column} is in {unit}. Write the times in seconds.")
    values: Floats = table.values[column.index]
    is_late = np.abs(values) > LATEST_SECONDS * PER_SECOND[unit]
    table.refuse(is_late, "expected a time within the limit of 24 hours")
    return values / PER_SECOND[unit]


def _time_unit(table: NumberTable, layout: Layout) -> str:
    """That of a time whose name has none. PESTO writes milliseconds, and does not say so."""
    times, end = table.values[layout.time.index], layout.end
    if end and end.unit and end.role == "offset":
        return end.unit
    if end and end.unit:
        is_open = end.unit != "s" and times.any() and not (times % 1).any()
    elif end:
        lengths = table.values[end.index] - times * (end.role == "offset")
        is_open = np.median(lengths) > _LONGEST_USUAL_NOTE_SECONDS
    else:
        step = np.median(steps) if len(steps := np.diff(np.unique(times))) > 1 else 0
        is_steady = 2 * np.count_nonzero(np.abs(steps - step) < 0.25 * step) > len(steps)
        if is_steady and (1 < step <= 60 or (1 <= step <= 100 and layout.voicing)):
            return "ms"
        is_open = step >= 1 and len(steps) >= 10
    advice = "Write seconds, or name the unit in a header, as in `time_ms` or `time_s`."
    table.require(not is_open, f"{layout.time} may be in milliseconds, frames or samples. {advice}")
    return "s"


def _pitch_unit(layout: Layout, values: Floats, as_curve: bool) -> str:
    """A bass's Hz lie among the MIDI numbers, so there is no unit for pitches that fit both."""
    too_high = np.count_nonzero(values > 127)
    if too_high == len(values) or too_high > (max(0.2 * len(values), 1) if layout.end else 0):
        return "Hz"
    is_high = _HIGHEST_PIANO_KEY < values.max() <= 127 or np.median(values) > 90
    if not layout.end:
        return "MIDI" if re.search("(?i)note|key", layout.pitch.name) else "Hz" * bool(is_high)
    keys = hz_to_midi(distinct := np.unique(values).clip(1))
    if not (distinct % 1).any():
        fits_hz = (np.abs(midi_to_hz(keys.round()) - distinct) < 0.51).all()
        is_open = fits_hz and (distinct[-1] > 108 or len(distinct) > (2 if distinct[0] > 70 else 4))
        return "" if is_open else "MIDI"
    # How far they lie from the keys of a piano, in semitones.
    off_as_hz, off_as_midi = np.abs(keys - keys.round()), np.abs(distinct - distinct.round())
    if off_as_hz.max() < (0.025 if len(distinct) > 2 else 0.003):
        return "Hz"
    fits_hz = len(distinct) > 2 and off_as_hz.mean() < min(off_as_midi.mean(), 0.15)
    is_plain = layout.end.role == "offset" and not as_curve
    is_named = layout.pitch.role == "pitch" and "value" not in layout.pitch.name.lower()
    return "MIDI" if (is_plain or is_named) and not (fits_hz or is_high) else ""


def _stated_pitches(table: NumberTable, column: Column) -> tuple[Floats, str]:
    """The values, and their unit: `Hz`, `MIDI`, or none if the file does not state one."""
    values, cells, unit = table.values[column.index], table.cells[column.index], column.unit
    if unit in ("", "MIDI") and TEXT in values and any(map(_NOTE_NAME.fullmatch, cells)):
        keys = np.array([_key(cell, value) for cell, value in zip(cells, values, strict=True)])
        table.refuse(keys == TEXT, "expected a note's name, such as C#4 or Bb3")
        return keys, "MIDI"
    if unit in ("", "Hz", "MIDI"):
        return values, unit or ("Hz" if column.role == "pitch" and column.rank == 0 else "")
    with np.errstate(over="ignore", invalid="ignore"):
        if unit == "kHz":
            return values * 1000, "Hz"
        if unit == "mel" and table.columns[0].name == "Time_s":
            return _PRAAT_MEL * np.expm1(values / _PRAAT_MEL), "Hz"
        reference = re.search(r"(?i)(?:re|from)[ _]*(\d+(?:\.\d+)?)[ _]?hz", column.name)
        advice = "Write Hz or MIDI numbers, and name the column `hz` or `midi`."
        table.require(unit in _PER_OCTAVE and reference, f"{column} is in {unit}. {advice}")
        base = float(reference[1]) if reference else 0
        # A scale that starts below every voice, as openSMILE's does, has 0 for no pitch.
        return base * 2 ** (values / _PER_OCTAVE[unit]) * ((values > 0) | (base >= 30)), "Hz"


def _key(cell: str, value: float) -> float:
    """The MIDI number of a note's name, where C4 is 60. A rest has none."""
    if name := _NOTE_NAME.fullmatch(cell):
        return 12 * (int(name[4]) + 1) + _STEPS[name[1].upper()] + len(name[2]) - len(name[3])
    return np.nan if cell.lower() in ("r", "rest") or not value > 0 else TEXT


def _voiced_rows(
    table: NumberTable, column: Column, has_pitch: np.ndarray
) -> tuple[np.ndarray, str]:
    """The rows that a column of flags or confidences keeps, and the rule in words."""
    advice = "Write it from 0 to 1, and name it `voiced`, `unvoiced` or `confidence`."
    table.require(column.unit in ("", "percent"), f"{column} is in {column.unit}. {advice}")
    values = table.values[column.index]
    if (values == TEXT).any():
        cells = zip(table.cells[column.index], values, strict=True)
        values = np.array([_ANSWERS.get(cell.lower(), value) for cell, value in cells])
    if np.isnan(values).all():
        return has_pitch, ""
    is_percent = column.unit == "percent" or np.nanmedian(values[values > 0].tolist() or 0) > 5
    full = 100 if is_percent else 1
    # A periodicity may stray a little past its ends.
    stray = np.isnan(values) | (values < -full) | (values > 1.05 * full)
    table.refuse(has_pitch & stray, f"expected {column} to be from 0 to {full}")
    voiced = has_pitch & ((values >= full / 2) != column.negated)
    rule = f"{column} is {'at least' if column.negated else 'below'} {full / 2:g}"
    advice = "so it is on another scale or means the opposite. Remove that column."
    is_sound = voiced.any() or has_pitch.all() or not has_pitch.any()
    table.require(is_sound, f"{rule} wherever there is a pitch, {advice}")
    return voiced, f"; unvoiced where {rule}"
