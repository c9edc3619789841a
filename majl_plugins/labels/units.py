"""A label table's columns as seconds, pitches and voicing."""

import re

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import PER_SECOND, Column
from majl_plugins.labels.number_table import TEXT, NumberTable

LATEST_SECONDS = 24 * 3600
_PER_OCTAVE = {"semitones": 12, "cents": 1200}
_PRAAT_MEL = 550.0
_NOTE_NAME = re.compile(r"([A-Ga-g])([#\u266f]{0,2})([b\u266d]{0,2})\u266e?(\d)")
_STEPS = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non"), 0.0),
}
_STATES = {"v": True, "voiced": True, "u": False, "uv": False, "unvoiced": False}


def to_seconds(table: NumberTable, column: Column, unit: str) -> Floats:
    """A column of times. Samples, frames and beats need a rate that the table does not give."""
    if unit not in PER_SECOND:
        raise MajlError(f"{table.origin}: {column} is in {unit}. Write the times in seconds.")
    values = table.values[column.index]
    late = np.isfinite(values) & (np.abs(values) > LATEST_SECONDS * PER_SECOND[unit])
    table.refuse(late, "expected a time within the limit of 24 hours")
    seconds: Floats = values / PER_SECOND[unit]
    return seconds


def open_time_unit(table: NumberTable, column: Column, evidence: str) -> MajlError:
    """The error for times that cannot be seconds, and could be several other things."""
    return MajlError(
        f"{table.origin}: {evidence}, so {column} may be in milliseconds, frames or samples. "
        "Write seconds, or name the unit in a header, as in `time_ms` or `time_s`."
    )


def open_pitch_unit(table: NumberTable, column: Column) -> MajlError:
    """The error for pitches that fit both units."""
    return MajlError(
        f"{table.origin}: the pitches in {column} could be MIDI numbers or Hz. "
        "Name that column `midi` or `hz` in a header."
    )


def stated_pitches(table: NumberTable, column: Column) -> tuple[Floats, str, str]:
    """The values, their unit (`Hz`, `MIDI`, or none if unstated), and how it was written."""
    values, unit = table.values[column.index], column.unit
    cells = table.cells[column.index]
    if unit in ("", "MIDI") and TEXT in values and any(map(_NOTE_NAME.fullmatch, cells)):
        keys = np.array([_key(cell, value) for cell, value in zip(cells, values, strict=True)])
        table.refuse(keys == TEXT, "expected a note's name, such as C#4 or Bb3")
        return keys, "MIDI", "note names"
    if unit in ("", "Hz", "MIDI"):
        unit = unit or ("Hz" if column.role == "pitch" and column.rank == 0 else "")
        return values, unit, unit
    is_praat = any(other.name == "Time_s" for other in table.columns)
    reference = re.search(r"(?i)(?<![f\d.,])(\d+(?:[.,]\d+)?)[ _]?hz", column.name)
    with np.errstate(over="ignore", invalid="ignore"):
        if unit == "kHz":
            return values * 1000, "Hz", unit
        if unit == "mel" and is_praat:
            return _PRAAT_MEL * np.expm1(values / _PRAAT_MEL), "Hz", "Praat's mel"
        if unit in _PER_OCTAVE and reference and not re.search(r"(?i)\ba4? *=", column.name):
            base = float(reference[1].replace(",", "."))
            # A scale that starts below every voice, as openSMILE's does, has 0 for no pitch.
            hz = base * 2 ** (values / _PER_OCTAVE[unit]) * ((values > 0) | (base >= 30))
            return hz, "Hz", f"{unit} re {base:g} Hz"
    raise MajlError(
        f"{table.origin}: {column} is in {unit}, which MAJL cannot convert. "
        "Write Hz or MIDI numbers, and name the column `hz` or `midi`."
    )


def _key(cell: str, value: float) -> float:
    """The MIDI number of a note's name, where C4 is 60. A rest has none."""
    if name := _NOTE_NAME.fullmatch(cell):
        return 12 * (int(name[4]) + 1) + _STEPS[name[1].upper()] + len(name[2]) - len(name[3])
    return np.nan if cell.lower() in ("r", "rest") or not value > 0 else TEXT


def voiced_rows(
    table: NumberTable, column: Column, has_pitch: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], str]:
    """The rows that a column of flags or confidences keeps, and the rule in words."""
    if column.unit not in ("", "percent"):
        raise MajlError(
            f"{table.origin}: {column} is in {column.unit}. Write it from 0 to 1, and name it "
            "`voiced`, `unvoiced` or `confidence`."
        )
    values = table.values[column.index]
    if (values == TEXT).any():
        # `true` answers the column's name, and `voiced` stands by itself.
        words = _ANSWERS | {word: float(sung != column.negated) for word, sung in _STATES.items()}
        cells = zip(table.cells[column.index], values, strict=True)
        values = np.array([words.get(cell.lower(), value) for cell, value in cells])
    if np.isnan(values).all():
        return has_pitch, ""
    is_percent = column.unit == "percent" or np.nanmedian(values[values > 0].tolist() or 0) > 5
    full = 100 if is_percent else 1
    # A periodicity may stray a little past its ends.
    stray = np.isnan(values) | (values < -full) | (values > 1.05 * full)
    table.refuse(has_pitch & stray, f"expected {column} to be from 0 to {full}")
    voiced = has_pitch & ((values >= full / 2) != column.negated)
    rule = f"{column} is {'at least' if column.negated else 'below'} {full / 2:g}"
    if has_pitch.any() and not has_pitch.all() and not voiced.any():
        raise MajlError(
            f"{table.origin}: {rule} wherever there is a pitch, so it is on another scale or means "
            "the opposite. Remove that column."
        )
    return voiced, f"; unvoiced where {rule}"
