"""Which columns of a label table hold what: by its header, or else by a few plain forms."""

import re
from dataclasses import dataclass, replace

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.labels.columns import Column, surest, with_unit
from majl_plugins.labels.number_table import NumberTable

# No voice or instrument is this low in Hz or in MIDI numbers, and few notes are as many seconds.
LOWEST_PITCH = 12
_SPLIT = re.compile(r"\d{2,}|[2-9]|\d{3}[.,]\d+")
_NAME_THEM = "Name the columns `time,frequency`, or for notes `onset,offset,midi`."


@dataclass(frozen=True)
class Layout:
    """With an `end`, whose role is `offset` or `duration`, rows are notes, and otherwise frames."""

    time: Column
    pitch: Column
    end: Column | None = None
    voicing: Column | None = None

    @property
    def used(self) -> list[int]:
        """The places of these columns."""
        return [column.index for column in vars(self).values() if column]


def find_layout(table: NumberTable, expected: str = "") -> Layout:
    """Raise if it is open. A caller that knows the kind of table expects `notes` or a `curve`."""
    free = [column for column in table.columns if not column.role]
    if free and not free[0].index and not table.has_numbers(free[0]) and not table.named:
        # Sonic Annotator names the audio file where its rows start.
        names = set(table.cells[free.pop(0).index]) - {""}
        table.require(len(names) < 2, "holds the labels of several files. Split it.")
    found = _by_header(table, free) or _by_form(table, free, expected)
    voicings = (surest(table.columns, role, table.origin) for role in ("voicing", "confidence"))
    layout = replace(found, voicing=next(filter(None, voicings), None))
    _refuse_split_cells(table, layout)
    return layout


def _by_header(table: NumberTable, free: list[Column]) -> Layout | None:
    def in_clock_time(*roles: str) -> Column | None:
        columns = filter(None, (surest(table.columns, role, table.origin) for role in roles))
        return min(columns, key=lambda column: column.unit not in ("", "s", "ms"), default=None)

    end = in_clock_time("offset", "duration")
    time = in_clock_time("onset", "time") if end else in_clock_time("time", "onset")
    # Of a pitch in two units, a curve takes the finer Hz, and a note its MIDI number.
    numeric = [c for c in table.columns if c.role == "pitch" and table.has_numbers(c)]
    keys = [column for column in numeric if column.unit == "MIDI" and end]
    pitch = surest(keys or numeric or table.columns, "pitch", table.origin)
    if not (time or pitch or end):
        return None
    # Names in unknown words are in the usual order, if there are just as many as are missing.
    others = [column for column in free if column.name and table.has_numbers(column)]
    if len(others) == (time is None) + (pitch is None):
        time = time or with_unit(others.pop(0), "time")
        pitch = pitch or with_unit(others.pop(0), "pitch")
    if time is None or pitch is None:
        names = ", ".join(str(column) for column in table.columns if column.name)[:200]
        lacking = "pitch" if time else "time"
        raise MajlError(f"{table.origin}: its header, {names}, names no {lacking}. {_NAME_THEM}")
    return Layout(time, pitch, end)


def _by_form(table: NumberTable, free: list[Column], expected: str) -> Layout:
    """A plain curve, plain notes, or what Audacity, Tony, Sonic Annotator and REAPER write."""
    if len(free) < 3 or expected == "curve":
        return Layout(*(free if len(free) > 1 else table.columns)[:2])
    start, second, third = table.values[[column.index for column in free[:3]]]

    def mostly(truths: np.ndarray) -> bool:
        return bool(2 * np.count_nonzero(truths) > len(truths))

    def notes(pitch: int, end: int, role: str) -> Layout:
        return Layout(free[0], free[pitch], replace(free[end], role=role))

    def are_durations(lengths: np.ndarray) -> bool:
        in_turn = mostly((start + lengths)[:-1] <= start[1:] + 0.02)
        are_chords = expected == "notes" and len(start) > 1 and mostly(lengths < start)
        return mostly((lengths > 0) & (lengths < LOWEST_PITCH)) and (in_turn or are_chords)

    if mostly((start < second) & (second < start + LOWEST_PITCH)) and not (second < start).any():
        return notes(2, 1, "offset")
    is_flag = set(second) == {0, 1} and np.array_equal(second > 0, third > 0)
    if not expected and (is_flag or np.array_equal(start, second)) and third.max() >= LOWEST_PITCH:
        return Layout(free[0], free[2])
    # Beside frames, a small number is no duration, but perhaps a level or a confidence.
    if not _are_frames(start, expected):
        if mostly(third >= LOWEST_PITCH) and are_durations(second):
            return notes(2, 1, "duration")
        if mostly(second >= LOWEST_PITCH) and are_durations(third):
            return notes(1, 2, "duration")
    if expected == "notes" and not np.isnan(third).all():
        return notes(2, 1, "offset")
    for column in free[2:]:
        values, sung = table.values[column.index], second > 0
        # A column is harmless if it can be no pitch, and no confidence that would change anything.
        is_doubt = (values[sung] < 0.5).any() and (sung.all() or set(values) == {0, 1})
        is_open = mostly(np.isfinite(values)) and (is_doubt or (values >= LOWEST_PITCH).any())
        problem = f"without a header, {free[1]} and {column} could mean several things."
        table.require(not is_open, f"{problem} {_NAME_THEM} Others may be `confidence` or `level`.")
    return Layout(free[0], free[1])


def _are_frames(times: np.ndarray, expected: str) -> bool:
    """Frames come faster than notes, or more steadily, or are counted in milliseconds."""
    if not len(steps := np.diff(times[np.isfinite(times)])):
        return False
    step = np.median(steps)
    if step < 0.06:
        return bool(np.mean(np.abs(steps - step) < 0.25 * step) > 0.5)
    is_steady = np.mean(np.abs(steps - step) < 0.01 * step) > 0.5
    return bool(is_steady and len(steps) >= (2 if step >= 2 and not expected else 20))


def _refuse_split_cells(table: NumberTable, layout: Layout) -> None:
    """A separator inside a cell makes its row too long, and moves the later cells to the right."""
    width = table.named or min(len(row.fields) for row in table.rows)
    # Columns after the last that is read may be ragged, as Basic Pitch's bends are.
    if width <= max(layout.used) + 1 and width < len(table.cells):
        has_text = len(layout.used) < width
        extras = table.cells[width]
        is_split = [bool(cell) and (has_text or bool(_SPLIT.fullmatch(cell))) for cell in extras]
        problem = "a decimal comma, a thousands separator or unquoted text has split a cell"
        table.refuse(np.array(is_split), f"more than {width} fields: {problem}")
