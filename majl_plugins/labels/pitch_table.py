"""Reading pitch labels, and writing pitch curves."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.labels import units
from majl_plugins.labels.columns import Column, name_columns
from majl_plugins.labels.layout import LOWEST_PITCH, Layout, find_layout
from majl_plugins.labels.note_table import notes_of
from majl_plugins.labels.number_table import TEXT, NumberTable, parse_table
from majl_plugins.labels.praat import is_praat, parse_praat
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number, split_lines
from majl_plugins.storage.text import read_text

MAX_FRAMES = 5_000_000
_HIGHEST_HZ = 20_000
# A row of numbers, with at most a file's name, a word for no pitch, or a note's name among them.
_NUMBERS_ROW = re.compile(r'("[^"]*")?([^a-z]|e[+-]?\d|nan?|n/a|undefined|[a-g][#b]?\d)++', re.I)
_EXPECTED = "expected seconds and Hz"
_OWN_HEADER = "time,frequency,confidence\n"
_OWN_ROW = re.compile(r"\d+\.\d{6},0\.000,[01]\.\d{4}$", re.MULTILINE)


def read_pv(path: Path, first: float, step: float, expected: int = 0) -> PitchCurve:
    """One fractional MIDI number a line; line i lies at `first + i * step` seconds.

    With fewer than `expected` values, a blank line between them may be a lost one, and is refused.
    """
    lines = enumerate(split_lines(path, read_text(path, strict=False)), 1)
    cells = {n: cell for n, line in lines if (cell := line.strip(' \t,;"')) and cell[0] != "#"}
    # Lines carry no times, so skipping a damaged first line as a header would shift them all.
    if (header := name_columns([next(iter(cells.values()), "")])[0]).role == "pitch":
        require(header.unit in ("", "MIDI", "semitones"), f"{path}: must hold MIDI numbers.")
        del cells[min(cells)]
    require(cells, f"{path}: holds no pitch labels.")
    notes: list[float] = []
    for line, cell in cells.items():
        if (note := parse_number(cell)) is None or not 0 <= note <= 127:
            raise MajlError(
                f"{path}, line {line}: expected one MIDI number from 0 to 127 "
                f"(0 when unvoiced), found {cell[:40]!r}."
            )
        if len(cells) < expected and notes and line - 1 not in cells:
            raise MajlError(
                f"{path}, line {line - 1}: blank, and the file has {len(cells)} of {expected} "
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
    if (layout := find_layout(table, "curve" if unit else "")).end:
        notes = sorted(notes_of(table, layout, layout.end, as_curve=True).values())
        if sum(a.offset > (b.onset + b.offset) / 2 for a, b in pairwise(notes)) > 0.1 * len(notes):
            raise MajlError(f"{path}: its notes sound together, but pitch labels follow one voice.")
        _check_span(path, max((note.offset for note in notes), default=0), 0.01)
        return notes_to_curve(notes)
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


def _curve_of_frames(table: NumberTable, layout: Layout, default_unit: str) -> PitchCurve:
    values, unit, written = units.stated_pitches(table, layout.pitch)
    times = table.values[layout.time.index]
    is_empty = np.isnan(values).all() and not any(table.cells[layout.pitch.index])
    table.refuse(~np.isfinite(times) | (times < 0) | (values == TEXT) | is_empty, _EXPECTED)
    time_unit = layout.time.unit or _time_unit(table, layout)
    times = units.to_seconds(table, layout.time, time_unit)
    voiced, voicing = values > 0, ""
    if layout.voicing:
        voiced, voicing = units.voiced_rows(table, layout.voicing, voiced)
    is_pesto = [column.name for column in table.columns[:3]] == _OWN_HEADER.strip().split(",")
    # PESTO keeps the name `frequency` when it is asked for MIDI numbers.
    unit = "" if is_pesto and time_unit == "ms" else unit
    unit = unit or default_unit or _pitch_unit(table, layout.pitch, values[voiced])
    highest = 127 if unit == "MIDI" else _HIGHEST_HZ
    # 1 or 1.046 is what a thousands separator leaves of a pitch.
    is_low = (values >= 1) & (values < 5) & (values.round(3) == values)
    is_low |= ~(values >= LOWEST_PITCH).any()
    problem = f"expected audible pitches in {unit}, with no thousands separator"
    table.refuse(voiced & (is_low | (values > highest)), problem)
    how = f"times from {layout.time} in {time_unit}, pitch from {layout.pitch} in {written or unit}"
    is_usual = (time_unit, written or unit) == ("s", "Hz") and not (values[~voiced] > 0).any()
    layout.report(table, how + voicing, is_usual=is_usual)
    values = np.where(voiced, values, 0.0)
    rows = _without_repeats(table, times, values)
    hz = midi_to_hz(values[rows]) if unit == "MIDI" else values[rows]
    return _fill_gaps(table.path, times[rows], hz)


def _without_repeats(table: NumberTable, times: Floats, pitches: Floats) -> np.ndarray:
    """Each time's first row. An editor repeats a time here and there, and a second voice often."""
    _, firsts, places = np.unique(times, return_index=True, return_inverse=True)
    is_first = firsts[places] == np.arange(len(times))
    table.refuse(is_first & (times < np.maximum.accumulate(times)), "expected times in order")
    if (differs := pitches != pitches[firsts][places]).sum() > 1 + 0.05 * len(times):
        table.refuse(differs, "many times have several pitches, but labels follow one voice")
    return firsts


def _time_unit(table: NumberTable, layout: Layout) -> str:
    """No curve has frames a second apart. PESTO writes milliseconds, and does not say so."""
    steps = np.diff(np.unique(table.values[layout.time.index]))
    if len(steps) < 2 or (step := float(np.median(steps))) < 1:
        return "s"
    is_steady = np.mean(np.abs(steps - step) < 0.25 * step) > 0.5
    if is_steady and (1 < step <= 60 or (step <= 100 and layout.voicing)):
        return "ms"
    if len(steps) < 10:
        return "s"
    raise units.open_time_unit(table, layout.time, f"its rows are {step:g} apart")


def _pitch_unit(table: NumberTable, column: Column, values: Floats) -> str:
    """Hz, unless the pitches all lie where sung MIDI numbers do."""
    if not len(values) or values.max() > 127:
        return "Hz"
    if re.search("(?i)note|key", column.name):
        return "MIDI"
    if values.max() <= 108 and np.median(values) < 90:
        raise units.open_pitch_unit(table, column)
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
