"""Which columns of a label table hold what, and in which units: by its header, then its rows."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import (
    PER_SECOND,
    Column,
    name_columns,
    surest,
    with_unit,
    words_of,
)
from majl_plugins.labels.number_table import TEXT, NumberTable, decimal_mark, open_mark

# No voice or instrument is this low in Hz or in MIDI numbers, and few notes are as many seconds.
_LOWEST_PITCH = 12
_OVERLAP_SECONDS = 0.02

LATEST_SECONDS = 24 * 3600
_PER_OCTAVE = {"octaves": 1, "semitones": 12, "cents": 1200}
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

    def leaves_unknown(self, table: NumberTable) -> bool:
        """Whether it leaves out numbers that the header does not explain."""
        return bool(table.named) and any(not column.role for column in self.unused(table))


def find_layout(table: NumberTable, *, expect_notes: bool) -> Layout:
    """Raise if the header leaves it open, or names something else."""
    found = _choose_columns(table, expect_notes)

    def as_read(column: Column, role: str) -> Column:
        if not table.columns[column.index].role:
            column = with_unit(column, role)
        if not column.unit and role == "time":
            column = replace(column, unit=_remarked_time_unit(table))
        if not column.is_unit_known:
            raise MajlError(
                f"{table.origin}: {column} is in {column.unit}, which is no unit that MAJL knows. "
                f"Convert it, and name it `{'time (s)' if role == 'time' else 'pitch (Hz)'}`."
            )
        return column

    end = found.end and as_read(found.end, "time")
    layout = Layout(as_read(found.time, "time"), as_read(found.pitch, "pitch"), end, found.voicing)
    _refuse_split_cells(table, layout)
    return layout


def _remarked_time_unit(table: NumberTable) -> str:
    """The unit of a line such as `# times in ms`, above the table."""
    above = [
        line
        for row, line in enumerate(table.lines[: table.rows[0]][:20], 1)
        if row != table.header_line
    ]
    remark = re.search(
        r"(?i)\btimes?(?: are| is)?(?: given)?(?: in| units? ?[:=]) *(\w+)", "\n".join(above)
    )
    unit = name_columns([f"time_{remark[1]}"])[0].unit if remark else ""
    return unit if unit != "'m'" else ""


def _refuse_split_cells(table: NumberTable, layout: Layout) -> None:
    """A delimiter inside a cell makes its row too long, and moves the later cells to the right."""
    used = [column for column in (layout.time, layout.pitch, layout.end, layout.voicing) if column]
    last = max(column.index for column in used)
    lines = (table.lines[row] for row in table.rows)
    if table.delimiter:
        widths = np.array([line.count(table.delimiter) + 1 for line in lines])
    else:
        widths = np.array([len(line.split()) for line in lines])
    width = table.named or max(int(widths.min()), last + 1)
    # Basic Pitch ends each row with any number of bends.
    is_open_ended = (
        "bend" in table.columns[table.named - 1].name if table.named else width > last + 1
    )
    long_rows = np.flatnonzero(widths > width)
    if is_open_ended or not len(long_rows):
        return
    has_points = "." in table.decimal_marks
    is_uniform = len(long_rows) == len(widths) and widths.min() == widths.max()
    for row in long_rows.tolist():
        fields = table.fields(row)
        if not any(fields[width:]):
            continue
        for index, (left, right) in enumerate(pairwise(fields[: last + 2])):
            is_whole = left.isdigit() and not (has_points and left == "0")
            is_grouped = is_whole and len(left) <= 3 and re.fullmatch(r"\d{3}([.,]\d+)?", right)
            if is_uniform and has_points and not (is_grouped and right[0] == "0"):
                continue
            if is_grouped and table.delimiter in (",", None):
                cause = "a thousands separator or decimal commas may have split a number"
            elif is_whole and right.isdigit() and table.delimiter == ",":
                cause = "decimal commas may have split a number"
            elif (
                index < last
                and not table.columns[index].role
                and table.named
                and left[:1].isalpha()
            ):
                cause = f"the text in {table.columns[index]} may need quotation marks"
            else:
                continue
            table.refuse_row(row, f"{len(fields)} fields for {width} columns: {cause}")


def _choose_columns(table: NumberTable, expect_notes: bool) -> Layout:
    def named(*roles: str) -> Column | None:
        return next(
            filter(None, (surest(table.columns, role, table.origin) for role in roles)), None
        )

    ends = [column for column in (named("offset"), named("duration")) if column]
    end = min(ends, key=lambda column: column.unit not in ("", "s", "ms"), default=None)
    starts = [column for column in (named("onset"), named("time")) if column]
    time = min(
        starts if end else starts[::-1],
        key=lambda column: column.unit not in ("", "s", "ms"),
        default=None,
    )
    pitch = _named_pitch(table, is_note=end is not None)
    voicing = named("voicing", "confidence")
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
            f"{table.origin}: its header, {names[:200]}, names no {'pitch' if time else 'time'}. "
            "Name the columns `time,frequency`, or for notes `onset,offset,midi`."
        )
    return Layout(time, pitch, end, voicing)


def _named_pitch(table: NumberTable, *, is_note: bool) -> Column | None:
    """Of a pitch in two units, a curve takes the finer Hz, and a note its MIDI number."""
    columns = [column for column in table.columns if column.role == "pitch"]
    numeric = [column for column in columns if np.isfinite(table.values[column.index]).any()]
    keys = [column for column in numeric if column.unit == "MIDI" and is_note]
    return surest(keys or numeric or columns, "pitch", table.origin)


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
    # Nor do notes of whole seconds come as fast as frames: those are the thousands of a pitch.
    is_fast = len(start) > 1 and np.median(np.diff(start)) < 0.06
    if not expect_notes and is_fast and set(second) <= {1, 2, 3, 4} and table.delimiter == ",":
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
    # REAPER puts a flag before the pitch.
    if not expect_notes and set(second) == {0, 1} and np.array_equal(second > 0, third > 0):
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
    if unit not in PER_SECOND:
        raise MajlError(
            f"{table.origin}: {column} is counted in {unit}, whose length it does not give. "
            "Write the times in seconds."
        )
    values = table.values[column.index]
    late = np.isfinite(values) & (np.abs(values) > LATEST_SECONDS * PER_SECOND[unit])
    table.refuse(late, "expected a time within the limit of 24 hours")
    seconds: Floats = values / PER_SECOND[unit]
    return seconds


def settle_thousands(table: NumberTable, layout: Layout) -> NumberTable:
    """The table with `1,046` as 1046 where it can mean nothing else. Raise where it is open."""
    values = table.values.copy()
    problem = "{} may have a thousands separator or decimals: write it without the separator"
    for column in filter(None, (layout.time, layout.end)):
        if not (doubtful := table.may_be_thousands(column.index)).any():
            continue
        cells = list(table.cells(column.index))
        hundreds = np.array([cell.isdigit() and len(cell) == 3 for cell in cells])
        if PER_SECOND.get(column.unit or layout.time.unit, 1) > 1:
            if not table.decimal_marks and not any(cell.isdigit() for cell in cells):
                table.refuse(doubtful, problem.format(column))
            values[column.index, doubtful] = (1000 * values[column.index, doubtful]).round()
        else:
            is_mixed = any(map(decimal_mark, cells))
            falls = np.maximum.accumulate(hundreds * values[column.index]) > values[column.index]
            table.refuse(doubtful & (is_mixed | falls), problem.format(column))
    index = layout.pitch.index
    low = (values[index] >= 1) & (values[index] < _LOWEST_PITCH)
    if layout.pitch.unit in ("", "Hz") and low.any():
        has_evidence = table.decimal_marks or (values[index] >= _LOWEST_PITCH).any()
        for row in np.flatnonzero(low).tolist():
            cell, following = [*table.fields(row), ""][index : index + 2]
            if (mark := open_mark(cell)) and mark not in table.decimal_marks and has_evidence:
                values[index, row] = round(1000 * values[index, row])
            elif mark or re.fullmatch(r"[1-9]\d? \d{3}([.,]\d+)?", f"{cell} {following}"):
                table.refuse_row(row, f"{cell} Hz is no pitch: remove the thousands separator")
    return replace(table, values=values)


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
    if (keys := table.note_names(column.index)) is not None:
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
            hz = base * 2 ** (values / _PER_OCTAVE[unit])
            # A scale that starts below every voice, as openSMILE's does, has 0 for no pitch.
            hz[(values <= 0) & (base < 30)] = 0
            return hz, "Hz", f"{unit} re {base:g} Hz"
    # Datasets call MIDI numbers semitones. Praat counts its own from any of four frequencies.
    sung = values[np.isfinite(values) & (values != 0) & (values != -1)]
    is_relative = is_praat or {"re", "rel", "relative", "from", "above"} & {*words_of(column.name)}
    if unit == "semitones" and not is_relative and column.rank and (sung >= 21).all():
        return values, "MIDI", "semitones, taken as MIDI numbers"
    raise MajlError(
        f"{table.origin}: {column} is in {unit}, on a scale that the file does not define. "
        "Export the pitch in Hz."
    )


def voiced_rows(
    table: NumberTable, column: Column, has_pitch: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], str]:
    """The rows that a column of flags or confidences keeps, and the rule in words."""
    if column.unit == "logarithms":
        raise MajlError(f"{table.origin}: {column} is in logarithms. Write it from 0 to 1.")
    values = table.flags(column)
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
