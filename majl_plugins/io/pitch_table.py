"""Reading pitch labels, and writing pitch curves."""

import re
from pathlib import Path

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import Floats, PitchCurve, midi_to_hz
from majl_plugins.io.text_table import Row, parse_number, read_rows

_TIME_NAME = re.compile(r"time|sec|^t$|^s$|^ms$", re.IGNORECASE)
_PITCH_NAME = re.compile(r"freq|f0|hz|pitch|midi|semitone|note|value", re.IGNORECASE)
_NO_PITCH = {"", "nan", "na", "n/a", "null", "none", "--undefined--"}
_MAX_HEADER_ROWS = 3
_MAX_ROWS = 20_000_000


def read_pv(path: Path, first: float, step: float, expected: int = 0) -> PitchCurve:
    """One fractional MIDI number a line; line i lies at `first + i * step` seconds.

    With fewer than `expected` values, a blank line between them may be a lost one, and is refused.
    """
    rows = read_rows(path, numeric=True, single_column=True)
    # Lines carry no times, so skipping a damaged first line as a header would shift them all.
    if rows and _PITCH_NAME.search(" ".join(rows[0].fields)):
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
    return PitchCurve(first + step * np.arange(len(notes)), midi_to_hz(np.array(notes)))


def read_pitch_table(path: Path) -> PitchCurve:
    """Rows of seconds and Hz. A pitch that is 0, negative or absent is unvoiced, as are gaps.

    A header may put the columns in another order, or name milliseconds or MIDI numbers.
    """
    header, rows = _split_header(path, read_rows(path, numeric=True))
    time_column, pitch_column = _find_columns(header)
    times, values = np.empty(len(rows)), np.empty(len(rows))
    for index, row in enumerate(rows):
        fields = row.fields + [""] * (max(time_column, pitch_column) + 1 - len(row.fields))
        time, pitch = parse_number(fields[time_column]), fields[pitch_column]
        value = 0.0 if pitch.lower() in _NO_PITCH else parse_number(pitch)
        if time is None or time < 0 or value is None or len(row.fields) < 2:
            found = " ".join(row.fields)[:40]
            raise MajlError(f"{path}, line {row.line}: expected seconds and Hz, found {found!r}.")
        if index and time <= times[index - 1]:
            raise MajlError(
                f"{path}, line {row.line}: time {time:g} does not come after {times[index - 1]:g}. "
                "Rows must be in order, and decimal commas need tabs or semicolons between columns."
            )
        times[index], values[index] = time, max(value, 0.0)
    if not any("".join(row.fields[pitch_column : pitch_column + 1]) for row in rows):
        raise MajlError(f"{path}: column {pitch_column + 1} should hold the pitch, but is empty.")
    names = [*header, *[""] * 2]
    if re.search(r"(?<![a-z])(ms|millis\w*)(?![a-z])", names[time_column], re.IGNORECASE):
        times /= 1000
    is_midi = re.search("midi|semitone", names[pitch_column], re.IGNORECASE)
    return _fill_gaps(path, times, midi_to_hz(values) if is_midi else values)


def _split_header(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    header: list[str] = []
    for index, row in enumerate(rows[: _MAX_HEADER_ROWS + 1]):
        if any(parse_number(field) is not None for field in row.fields[:2]) and not re.search(
            r"[^\W\d_]{3}", row.fields[0]
        ):
            return header, rows[index:]
        header = row.fields
    raise MajlError(f"{path}: holds no pitch labels: expected rows of seconds and Hz.")


def _find_columns(header: list[str]) -> tuple[int, int]:
    times = [index for index, name in enumerate(header) if _TIME_NAME.search(name)]
    pitches = [index for index, name in enumerate(header) if _PITCH_NAME.search(name)]
    return (times[0], pitches[0]) if times and pitches and times[0] != pitches[0] else (0, 1)


def _fill_gaps(path: Path, times: Floats, hz: Floats) -> PitchCurve:
    """List skipped frames as unvoiced, so that nothing is interpolated across them."""
    only_voiced = bool((hz > 0).all())
    if len(times) < 2:
        return PitchCurve(times, hz, open_ended=only_voiced)
    steps = np.diff(times)
    step = float(np.median(steps))
    if times[-1] / step > _MAX_ROWS:
        raise MajlError(f"{path}: spans more than {_MAX_ROWS:,} frames. Check the time column.")
    missing = [times[0] - step * np.arange(int(times[0] / step + 1e-6), 0, -1)]
    for index in np.flatnonzero(steps > 1.6 * step):
        count = round(steps[index] / step)
        missing.append(np.linspace(times[index], times[index + 1], count + 1)[1:-1])
    all_times = np.concatenate([times, *missing]).clip(0)
    order = np.argsort(all_times)
    all_hz = np.pad(hz, (0, len(all_times) - len(hz)))
    return PitchCurve(all_times[order], all_hz[order], open_ended=only_voiced or len(missing) > 1)


def format_pitch_table(curve: PitchCurve) -> str:
    """CSV text with the header `time,frequency,confidence`."""
    confidence = np.ones(len(curve.times)) if curve.confidence is None else curve.confidence
    rows = zip(curve.times.tolist(), curve.frequencies.tolist(), confidence.tolist(), strict=True)
    lines = (f"{time:.6f},{hz:.3f},{sure:.4f}\n" for time, hz, sure in rows)
    return "time,frequency,confidence\n" + "".join(lines)


def format_multi_pitch_table(times: Floats, pitches: Floats) -> str:
    """CSV text with a column for each voice of `pitches` (frames, voices); 0 Hz marks none."""
    header = ",".join(["time", *(f"frequency{voice + 1}" for voice in range(pitches.shape[1]))])
    rows = zip(times.tolist(), pitches.tolist(), strict=True)
    lines = (",".join([f"{time:.6f}", *(f"{hz:.3f}" for hz in row)]) for time, row in rows)
    return "\n".join([header, *lines, ""])
