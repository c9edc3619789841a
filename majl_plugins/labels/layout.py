"""Which columns of a label table hold what, and in which units: by its header, then its rows."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import Column, surest, words_of
from majl_plugins.labels.number_table import TEXT, NumberTable

# No voice or instrument is this low in Hz or in MIDI numbers, and few notes are as many seconds.
_LOWEST_PITCH = 12
_OVERLAP_SECONDS = 0.02

LATEST_SECONDS = 24 * 3600
_PER_SECOND = {"s": 1.0, "ms": 1e3, "microseconds": 1e6, "minutes": 1 / 60}
_PRAAT_MEL = 550.0


@dataclass(frozen=True)
class Layout:
    """With an `end`, whose role is `offset` or `duration`, rows are notes, and otherwise frames."""

    time: Column
    pitch: Column
    end: Column | None = None
    voicing: Column | None = None

    def unused(self, table: NumberTable) -> list[Column]:
        """The table's other columns of numbers."""
        used = {
            column.index for column in (self.time, self.pitch, self.end, self.voicing) if column
        }
        others = (column for column in table.columns if column.index not in used)
        return [column for column in others if np.isfinite(table.values[column.index]).any()]


def find_layout(table: NumberTable, *, expect_notes: bool) -> Layout:
    """Raise if the header leaves it open, or names something else."""

    def named(*roles: str) -> Column | None:
        return next(filter(None, (surest(table.columns, role, table.path) for role in roles)), None)

    ends = [column for column in (named("offset"), named("duration")) if column]
    end = min(ends, key=lambda column: column.unit not in ("", "s", "ms"), default=None)
    starts = [column for column in (named("onset"), named("time")) if column]
    time = min(
        starts if end else starts[::-1],
        key=lambda column: column.unit not in ("", "s", "ms"),
        default=None,
    )
    pitch = _named_pitch(table, is_note=end is not None)
    voicing = named("voicing", "unvoiced", "confidence")
    free = _free_columns(table)
    if not (time or pitch or end):
        if len(free) < 2:
            # The readers say what the first row lacks.
            free = table.columns
        layout = _by_evidence(table, free, expect_notes)
        return replace(layout, voicing=voicing or layout.voicing)
    # What the header names in unknown words is in the usual order.
    time = time or (free.pop(0) if free else None)
    if expect_notes and not end and time and time.role != "time" and len(free) > (pitch is None):
        end = replace(free.pop(0), role="offset")
    pitch = pitch or (free.pop(0) if free else None)
    if time is None or pitch is None:
        names = ", ".join(str(column) for column in table.columns if column.name)
        raise MajlError(
            f"{table.path}: its header, {names[:200]}, names no {'pitch' if time else 'time'}. "
            "Name the columns `time,frequency`, or for notes `onset,offset,midi`."
        )
    return Layout(time, pitch, end, voicing)


def _named_pitch(table: NumberTable, *, is_note: bool) -> Column | None:
    """Of a pitch in two units, a curve takes the finer Hz, and a note its MIDI number."""
    columns = [column for column in table.columns if column.role == "pitch"]
    numeric = [column for column in columns if np.isfinite(table.values[column.index]).any()]
    keys = [column for column in numeric if column.unit == "MIDI" and is_note]
    return surest(keys or numeric or columns, "pitch", table.path)


def _free_columns(table: NumberTable) -> list[Column]:
    """Those without a known name, apart from file names or row numbers that lead the rows."""
    free = [column for column in table.columns if not column.role]
    if not free or free[0].index or len(table.columns) < 3:
        return free
    first, second, third = table.values[:3]
    if np.isfinite(second).all() and not np.isfinite(first).any():
        # Sonic Annotator names the audio file where its rows start.
        if not free[0].name and len(set(table.cells(0)) - {""}) > 1:
            raise MajlError(
                f"{table.path}: holds the labels of several files, named in its first column. "
                "Give each recording a table of its own."
            )
        return free[1:]
    if (
        len(first) > 1
        and first[0] in (0, 1)
        and np.array_equal(first - first[0], range(len(first)))
    ):
        named = any(column.role in ("time", "onset") for column in table.columns)
        rises = np.isfinite(second).all() and (np.diff(second) >= 0).all()
        is_time = rises and second[0] < _LOWEST_PITCH and not np.isnan(third).all()
        # Notes that start each second look alike, but end after they start.
        if named or (is_time and not (second > first).all()):
            return free[1:]
    return free


def _by_evidence(table: NumberTable, free: list[Column], expect_notes: bool) -> Layout:
    """The layouts of Audacity, Tony, Sonic Visualiser, Sonic Annotator and CREPE, without names."""
    curve = Layout(free[0], free[1])
    if len(free) < 3:
        return curve
    start, second, third = (table.values[column.index] for column in free[:3])
    known = np.isfinite(start) & np.isfinite(second)
    if not known.any():
        return curve
    start, second, third = start[known], second[known], third[known]
    # Decimal commas between commas make rows of whole numbers, which start with the same second.
    is_whole = not (np.append(start, second) % 1).any()
    if not expect_notes and table.delimiter == "," and is_whole and (np.diff(start) == 0).any():
        return curve
    is_filled = np.isfinite(third).all()
    following = np.append(start[1:], np.inf) + _OVERLAP_SECONDS

    def mostly(truths: np.ndarray) -> bool:
        return bool(truths.mean() > 0.5)

    def notes(pitch: int, end: int, role: str) -> Layout:
        return Layout(free[0], free[pitch], replace(free[end], role=role))

    if is_filled and mostly(second >= _LOWEST_PITCH) and mostly(third < _LOWEST_PITCH):
        # A confidence is no duration: it would outlast the frame, and frames come far faster.
        steps = np.diff(start)
        in_ms = (
            len(steps) > 1
            and third.max() <= 1
            and mostly(np.abs(steps - np.median(steps)) < 0.5)
            and steps.min() >= 2
        )
        sparse = len(start) < 2 or (np.median(steps) > 0.06 and not in_ms)
        if expect_notes or (sparse and (third > 0).all() and mostly(start + third <= following)):
            return notes(1, 2, "duration")
    is_pitch = mostly((third >= _LOWEST_PITCH) & (third < TEXT))
    if not expect_notes and len(start) > 1 and is_pitch and np.array_equal(start, second):
        return Layout(free[0], free[2])
    if (
        is_pitch
        and len(start) > 1
        and mostly((second > 0) & (second < np.minimum(start, _LOWEST_PITCH)))
    ):
        return notes(2, 1, "duration")
    in_turn = len(start) > 1 and mostly(second[:-1] <= following[:-1])
    if expect_notes or (
        (second >= start).all() and (in_turn or mostly(second < start + _LOWEST_PITCH))
    ):
        return notes(2, 1, "offset")
    if is_pitch and ((second > 0) & (second < _LOWEST_PITCH)).all():
        return notes(2, 1, "duration")
    if is_filled and ((third >= 0) & (third <= 1)).all() and np.ptp(third) > 0:
        is_flag = np.isin(third, (0, 1)).all() and not third[second <= 0].any()
        # A table that marks its own unvoiced frames needs no guess.
        if is_flag or (known.all() and (second > 0).all()):
            return replace(curve, voicing=replace(free[2], role="confidence"))
    return curve


def to_seconds(table: NumberTable, column: Column, unit: str) -> Floats:
    """A column of times. Samples, frames and beats need a rate that the table does not give."""
    if unit not in _PER_SECOND:
        raise MajlError(
            f"{table.path}: {column} is counted in {unit}, whose length it does not give. "
            "Write the times in seconds."
        )
    values = table.values[column.index]
    late = np.isfinite(values) & (np.abs(values) > LATEST_SECONDS * _PER_SECOND[unit])
    table.refuse(late, "expected a time within the limit of 24 hours")
    seconds: Floats = values / _PER_SECOND[unit]
    return seconds


def open_time_unit(table: NumberTable, column: Column, evidence: str) -> MajlError:
    """The error for times that cannot be seconds, and could be several other things."""
    return MajlError(
        f"{table.path}: {evidence}, so {column} may be in milliseconds, frames or samples. "
        "Write seconds, or name the unit in a header, as in `time_ms` or `time_s`."
    )


def open_pitch_unit(table: NumberTable, column: Column) -> MajlError:
    """The error for pitches that fit both units."""
    return MajlError(
        f"{table.path}: the pitches in {column} could be MIDI numbers or Hz. "
        "Name that column `midi` or `hz` in a header."
    )


def stated_pitches(table: NumberTable, column: Column) -> tuple[Floats, str, str]:
    """The values, their unit (`Hz`, `MIDI`, or none if unstated), and how it was written."""
    values, unit = table.values[column.index], column.unit
    if (keys := table.note_names(column.index)) is not None:
        return keys, "MIDI", "note names"
    if unit in ("", "Hz", "MIDI"):
        unit = unit or ("Hz" if column.role == "pitch" and column.rank == 0 else "")
        return values, unit, unit
    is_praat = any(other.name == "Time_s" for other in table.columns)
    reference = re.search(r"\bre (\d+) hz", " ".join(words_of(column.name)))
    with np.errstate(over="ignore", invalid="ignore"):
        if unit == "kHz":
            return values * 1000, "Hz", unit
        if unit == "mel" and is_praat:
            return _PRAAT_MEL * np.expm1(values / _PRAAT_MEL), "Hz", "Praat's mel"
        if unit == "semitones" and reference:
            return int(reference[1]) * 2 ** (values / 12), "Hz", f"semitones re {reference[1]} Hz"
    # Datasets call MIDI numbers semitones. Praat counts its own from any of four frequencies.
    sung = values[np.isfinite(values) & (values != 0) & (values != -1)]
    if unit == "semitones" and not is_praat and column.rank and (sung >= 21).all():
        return values, "MIDI", "semitones, taken as MIDI numbers"
    raise MajlError(
        f"{table.path}: {column} is in {unit}, on a scale that the file does not define. "
        "Export the pitch in Hz."
    )


def voiced_rows(
    table: NumberTable, column: Column, has_pitch: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], str]:
    """The rows that a column of flags or confidences keeps, and the rule in words."""
    values = table.flags(column.index)
    if np.isnan(values).all():
        return has_pitch, ""
    is_percent = column.unit == "percent" or np.nanmedian(values[values > 0].tolist() or 0) > 5
    full = 100 if is_percent else 1
    # A periodicity may stray a little past its ends.
    stray = np.isnan(values) | (values < -full) | (values > 1.05 * full)
    table.refuse(has_pitch & stray, f"expected {column} to be from 0 to {full}")
    if column.role == "unvoiced":
        return has_pitch & (values < full / 2), f"; unvoiced where {column} is set"
    voiced = has_pitch & (values >= full / 2)
    if has_pitch.any() and not has_pitch.all() and not voiced.any():
        raise MajlError(
            f"{table.path}: {column} never reaches {full / 2:g} where there is a pitch, so it is "
            "on another scale. Remove that column."
        )
    return voiced, f"; unvoiced where {column} is below {full / 2:g}"
