"""Reading pitch labels, and writing pitch curves."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.labels import reading_log
from majl_plugins.labels.columns import Column, name_columns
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
from majl_plugins.labels.note_table import notes_of
from majl_plugins.labels.number_table import TEXT, NumberTable, parse_table
from majl_plugins.labels.praat import is_praat, parse_praat
from majl_plugins.labels.text_table import parse_number, read_rows, read_text

MAX_FRAMES = 5_000_000
_LOWEST_HZ, _HIGHEST_HZ = 12, 20_000
# A row of numbers, with at most a file's name, a word for no pitch, or a note's name among them.
_NUMBERS_ROW = re.compile(r'("[^"]*")?([^a-z]|e[+-]?\d|nan?|n/a|undefined|[a-g][#b]?\d)++', re.I)
_OWN_HEADER = "time,frequency,confidence\n"
_OWN_ROW = re.compile(r"\d+\.\d{6},0\.000,[01]\.\d{4}$", re.MULTILINE)


def read_pv(path: Path, first: float, step: float, expected: int = 0) -> PitchCurve:
    """One fractional MIDI number a line; line i lies at `first + i * step` seconds.

    With fewer than `expected` values, a blank line between them may be a lost one, and is refused.
    """
    rows = read_rows(path, numeric=True, single_column=True)
    # Lines carry no times, so skipping a damaged first line as a header would shift them all.
    if rows and (column := name_columns([" ".join(rows[0].fields)])[0]).role == "pitch":
        if column.unit not in ("", "MIDI", "semitones"):
            raise MajlError(
                f"{path}: its header names {column.unit}, but it must hold MIDI numbers."
            )
        rows = rows[1:]
    if not rows:
        raise MajlError(f"{path}: holds no pitch labels.")
    notes = []
    for index, row in enumerate(rows):
        note = parse_number(row.fields[0])
        if note is None or any(row.fields[1:]) or not 0 <= note <= 127:
            raise MajlError(
                f"{path}, line {row.line}: expected one MIDI number from 0 to 127 "
                f"(0 when unvoiced), found {' '.join(row.fields)[:40]!r}."
            )
        if len(rows) < expected and index and row.line != rows[index - 1].line + 1:
            raise MajlError(
                f"{path}, line {row.line - 1}: blank, and the file has {len(rows)} of {expected} "
                "values, so the later ones would shift. Write 0 for an unvoiced frame."
            )
        notes.append(note)
    how = f"MIDI numbers, one every {1000 * step:g} ms from {1000 * first:g} ms"
    reading_log.understood(path, how, notable=False)
    return PitchCurve(first + step * np.arange(len(notes)), midi_to_hz(np.array(notes)))


def read_pitch_table(path: Path, unit: str = "") -> PitchCurve:
    """Rows of seconds and Hz, unless the header or the rows show otherwise; or a Praat object.

    A pitch that is 0, negative or absent is unvoiced, as are gaps and frames of low confidence.
    Notes become a stepped curve. A dataset that defines the pitch's `unit` passes it.
    """
    text = read_text(path, strict=False)
    if is_praat(text):
        times, hz, kind = parse_praat(path, text)
        reading_log.understood(path, f"a Praat {kind}, in seconds and Hz", notable=False)
        return _fill_gaps(path, times, hz)
    if (table := parse_table(path, text)) is None:
        raise MajlError(f"{path}: holds no pitch labels: expected rows of seconds and Hz.")
    layout = find_layout(table, expect_notes=False)
    table = settle_thousands(table, layout)
    if layout.end:
        return _curve_of_notes(table, layout, layout.end)
    if text.startswith(_OWN_HEADER) and ",0.000," in text and _OWN_ROW.search(text):
        # MAJL's own curves have their voicing in the pitch, at the threshold that the user chose.
        layout = Layout(layout.time, layout.pitch)
    return _curve_of_frames(table, layout, unit)


def holds_labels(path: Path) -> bool:
    """Whether a text file is meant as labels, however faulty, and is no prose such as lyrics."""
    text = read_text(path, strict=False)
    lines = [line for line in text[:10_000].split("\n") if line.strip()]
    numeric = sum(bool(_NUMBERS_ROW.fullmatch(line) and re.search(r"\d", line)) for line in lines)
    return is_praat(text) or text.startswith("EST_File") or 2 * numeric >= len(lines) > 0


def _curve_of_notes(table: NumberTable, layout: Layout, end: Column) -> PitchCurve:
    notes = sorted(notes_of(table, layout, end, as_curve=True).values())
    if sum(a.offset > (b.onset + b.offset) / 2 for a, b in pairwise(notes)) > 0.1 * len(notes):
        raise MajlError(
            f"{table.path}: its notes sound together, but pitch labels follow one voice."
        )
    _check_span(table.path, max((note.offset for note in notes), default=0), 0.01)
    return notes_to_curve(notes)


def _curve_of_frames(table: NumberTable, layout: Layout, default_unit: str) -> PitchCurve:
    values, unit, written = stated_pitches(table, layout.pitch)
    raw_times = table.values[layout.time.index]
    bad = ~np.isfinite(raw_times) | (raw_times < 0) | (values == TEXT)
    if np.isnan(values).all() and not any(table.cells(layout.pitch.index)):
        table.refuse(bad | (table.delimiter is None), "expected seconds and Hz")
        raise MajlError(
            f"{table.path}: column {layout.pitch.index + 1} should hold the pitch, but is empty."
        )
    table.refuse(bad, "expected seconds and Hz")
    _check_order(table, raw_times)
    time_unit = layout.time.unit or _time_unit(table, layout)
    times = to_seconds(table, layout.time, time_unit)
    voiced, voicing = values > 0, ""
    if layout.voicing:
        voiced, voicing = voiced_rows(table, layout.voicing, voiced)
    is_pesto = [column.name for column in table.columns[:3]] == _OWN_HEADER.strip().split(",")
    if is_pesto and time_unit == "ms":
        # PESTO keeps the name `frequency` when it is asked for MIDI numbers.
        unit = ""
    unit = unit or default_unit or _pitch_unit(table, layout.pitch, values[voiced])
    if unit == "MIDI":
        table.refuse(voiced & (values > 127), "expected a MIDI number up to 127")
    table.refuse(voiced & (values > _HIGHEST_HZ), f"expected a pitch up to {_HIGHEST_HZ:,} Hz")
    if unit == "Hz" and voiced.any() and np.median(values[voiced]) < _LOWEST_HZ:
        table.refuse(voiced & (values < _LOWEST_HZ), f"expected audible pitches in {layout.pitch}")
    how = f"times from {layout.time} in {time_unit}, pitch from {layout.pitch} in {written or unit}"
    how += voicing
    if unused := layout.unused(table):
        how += f"; not used: {', '.join(map(str, unused))}"
    is_silenced = (values[~voiced] > 0).any()
    is_usual = (time_unit, written or unit) == ("s", "Hz") and not is_silenced
    is_usual = is_usual and not layout.leaves_unknown(table)
    reading_log.understood(table.path, how, notable=not is_usual)
    values = np.where(voiced, values, 0.0)
    return _fill_gaps(table.path, times, midi_to_hz(values) if unit == "MIDI" else values)


def _check_order(table: NumberTable, times: Floats) -> None:
    if (late := np.diff(times) <= 0).any():
        row = int(late.argmax()) + 1
        raise MajlError(
            f"{table.path}, line {table.rows[row] + 1}: time {times[row]:g} does not come after "
            f"{times[row - 1]:g}. Rows must be in order, and decimal commas need tabs or "
            "semicolons between columns."
        )


def _time_unit(table: NumberTable, layout: Layout) -> str:
    """No curve has frames a second apart. PESTO writes milliseconds, and does not say so."""
    steps = np.diff(table.values[layout.time.index])
    if len(steps) < 2 or (step := float(np.median(steps))) < 1:
        return "s"
    is_steady = np.mean(np.abs(steps - step) < 0.25 * step) > 0.5
    if is_steady and (1 < step <= 60 or (step <= 100 and layout.voicing)):
        return "ms"
    if len(steps) < 10:
        return "s"
    raise open_time_unit(table, layout.time, f"its rows are {step:g} apart")


def _pitch_unit(table: NumberTable, column: Column, values: Floats) -> str:
    """Hz, unless a good many pitches all lie where sung MIDI numbers do."""
    if len(values) and values.max() > 127:
        return "Hz"
    remarks = " ".join(table.lines[: min(table.rows[0], 20)])
    if re.search("(?i)note|key", column.name) or (not column.role and "midi" in remarks.lower()):
        return "MIDI"
    if len(values) > (0 if column.role else 12) and values.max() <= 108 and np.median(values) < 90:
        raise open_pitch_unit(table, column)
    return "Hz"


def _check_span(path: Path, seconds: float, step: float) -> None:
    if seconds > MAX_FRAMES * step:
        raise MajlError(
            f"{path}: spans more than the limit of {MAX_FRAMES:,} frames. Check the time column."
        )


def _fill_gaps(path: Path, times: Floats, hz: Floats) -> PitchCurve:
    """List skipped frames as unvoiced, so that nothing is interpolated across them."""
    only_voiced = bool((hz > 0).all())
    if len(times) < 2:
        return PitchCurve(times, hz, open_ended=only_voiced)
    steps = np.diff(times)
    step = float(np.median(steps))
    _check_span(path, times[-1], step)
    lead = (times[0] - step * np.arange(int(times[0] / step + 1e-6), 0, -1)).clip(0)
    strides = np.where(steps > 1.6 * step, np.round(steps / step), 1).astype(int)
    places = np.append(0, np.cumsum(strides))
    all_times = np.append(lead, np.interp(np.arange(places[-1] + 1), places, times))
    all_hz = np.zeros(len(all_times))
    all_hz[len(lead) + places] = hz
    return PitchCurve(all_times, all_hz, open_ended=only_voiced or bool((strides > 1).any()))


def format_pitch_table(curve: PitchCurve) -> str:
    """CSV text with the header `time,frequency,confidence`."""
    confidence = np.ones(len(curve.times)) if curve.confidence is None else curve.confidence
    table = np.stack([curve.times, curve.frequencies, confidence], 1)
    # In blocks, since a whole song's numbers as Python objects would be its peak of memory.
    blocks = np.array_split(table, len(table) // 4096 + 1)
    texts = (("%.6f,%.3f,%.4f\n" * len(rows)) % tuple(rows.ravel().tolist()) for rows in blocks)
    return "".join([_OWN_HEADER, *texts])


def format_multi_pitch_table(times: Floats, pitches: Floats) -> str:
    """CSV text with a column for each voice of `pitches` (frames, voices); 0 Hz marks none."""
    header = ",".join(["time", *(f"frequency{voice + 1}" for voice in range(pitches.shape[1]))])
    rows = zip(times.tolist(), pitches.tolist(), strict=True)
    lines = (",".join([f"{time:.6f}", *(f"{hz:.3f}" for hz in row)]) for time, row in rows)
    return "\n".join([header, *lines, ""])
