"""Reading pitch labels, and writing pitch curves."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import notes_to_curve
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.labels.layout import Layout, find_layout
from majl_plugins.labels.note_table import notes_of
from majl_plugins.labels.number_table import NumberTable, parse_table
from majl_plugins.labels.praat import PRAAT_START, parse_praat
from majl_plugins.labels.units import read_labels
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import parse_number, split_lines
from majl_plugins.storage.text import read_text

MAX_FRAMES = 5_000_000
_TOO_LONG = f"spans more than the limit of {MAX_FRAMES:,} frames. Check the time column."
# A row of numbers, with at most a file's name, a word for no pitch, or a note's name among them.
_NUMBERS_ROW = re.compile(r'("[^"]*")?([^a-z]|e[+-]?\d|nan?|n/a|undefined|[a-g][#b]?\d)++', re.I)
_OWN_HEADER = "time,frequency,confidence\n"
_OWN_ROW = re.compile(r"\d+\.\d{6},0\.000,[01]\.\d{4}$", re.MULTILINE)


def read_pv(path: Path, first: float, step: float, expected: Callable[[], int] = int) -> PitchCurve:
    """One fractional MIDI number a line; line i lies at `first + i * step` seconds.

    With fewer values than `expected()`, a blank line among them may be a lost one, and is refused.
    """
    lines = enumerate(split_lines(path, read_text(path, strict=False)), 1)
    cells = {n: cell for n, line in lines if (cell := line.strip(' \t,;"')) and cell[0] != "#"}
    # Lines carry no times, so skipping a damaged first line as a header would shift them all.
    if re.fullmatch(r"(?i)pitch|midi|semitones?", next(iter(cells.values()), "")):
        del cells[min(cells)]
    require(cells, f"{path}: holds no pitch labels.")
    notes = np.array(list(map(parse_number, cells.values())), float)
    if (is_bad := ~((notes >= 0) & (notes <= 127))).any():
        line = list(cells)[is_bad.argmax()]
        raise MajlError(
            f"{path}, line {line}: expected one MIDI number from 0 to 127 "
            f"(0 when unvoiced), found {cells[line][:40]!r}."
        )
    blanks = set(range(min(cells), max(cells))).difference(cells)
    if blanks and len(cells) < (wanted := expected()):
        raise MajlError(
            f"{path}, line {min(blanks)}: blank, and the file has {len(cells)} of {wanted} "
            "values, so the later ones would shift. Write 0 for an unvoiced frame."
        )
    how = f"MIDI numbers, one every {1000 * step:g} ms from {1000 * first:g} ms"
    reading_log.understood(path, how, notable=False)
    return PitchCurve(first + step * np.arange(len(notes)), midi_to_hz(notes))


def read_pitch_table(path: Path, unit: str = "") -> PitchCurve:
    """Rows of seconds and Hz, unless the header or the rows show otherwise; or a Praat object.

    A pitch that is 0, negative or absent is unvoiced, as are gaps and frames of low confidence.
    Notes become a stepped curve. A dataset that defines the pitch's `unit` passes it.
    """
    text = read_text(path, strict=False)
    if PRAAT_START.match(text):
        times, hz, kind = parse_praat(path, text)
        reading_log.understood(path, f"a Praat {kind}, in seconds and Hz", notable=False)
        return _fill_gaps(path, times, hz)
    if (table := parse_table(path, text)) is None:
        raise MajlError(f"{path}: holds no pitch labels: expected rows of seconds and Hz.")
    layout = find_layout(table, "curve" if unit else "")
    if text.startswith(_OWN_HEADER) and ",0.000," in text and _OWN_ROW.search(text):
        # MAJL's own curves have their voicing in the pitch, at the threshold that the user chose.
        layout = Layout(layout.time, layout.pitch)
    labels = read_labels(table, layout, as_curve=True, default=unit)
    if not layout.end:
        hz = midi_to_hz(labels.pitches) if labels.unit == "MIDI" else labels.pitches
        return _fill_gaps(path, *_without_repeats(table, labels.starts, hz))
    notes = sorted(notes_of(labels).values())
    chords = sum(a.offset > (b.onset + b.offset) / 2 for a, b in pairwise(notes))
    table.require(chords <= 0.1 * len(notes), "its notes sound together, but a curve is one voice.")
    require(labels.ends.max() <= MAX_FRAMES * 0.01, f"{path}: {_TOO_LONG}")
    return notes_to_curve(notes)


def holds_labels(path: Path) -> bool:
    """Whether a text file is meant as labels, however faulty, and is no prose such as lyrics."""
    text = read_text(path, strict=False)
    lines = [line for line in text[:10_000].split("\n") if line.strip()]
    numeric = sum(bool(_NUMBERS_ROW.fullmatch(line) and re.search(r"\d", line)) for line in lines)
    return bool(PRAAT_START.match(text) or text[:8] == "EST_File" or 2 * numeric >= len(lines) > 0)


def _without_repeats(table: NumberTable, times: Floats, hz: Floats) -> tuple[Floats, Floats]:
    """Each time's first row. An editor repeats a time here and there, and a second voice often."""
    _, firsts, places = np.unique(times, return_index=True, return_inverse=True)
    is_first = firsts[places] == np.arange(len(times))
    table.refuse(is_first & (times < np.maximum.accumulate(times)), "expected times in order")
    if (differs := hz != hz[firsts][places]).sum() > 1 + 0.05 * len(times):
        table.refuse(differs, "many times have several pitches, but labels follow one voice")
    return times[firsts], hz[firsts]


def _fill_gaps(path: Path, times: Floats, hz: Floats) -> PitchCurve:
    """List skipped frames as unvoiced, so that nothing is interpolated across them."""
    only_voiced = bool((hz > 0).all())
    if len(times) < 2:
        return PitchCurve(times, hz, open_ended=only_voiced)
    steps = np.diff(times)
    step = float(np.median(steps))
    require(times[-1] <= MAX_FRAMES * step, f"{path}: {_TOO_LONG}")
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
