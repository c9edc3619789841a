"""Pictures: any figure as a PNG file, and the pitch and notes over a song's spectrogram."""

import io
import math
import warnings
from itertools import chain, cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from majl_plugins.audio.reader import AudioReader, downmix
from majl_plugins.core.arrays import Floats, SpectrumStream
from majl_plugins.core.pitch_curve import hz_to_midi, midi_to_hz
from majl_plugins.inference.chunks import resampler
from majl_plugins.inference.task import Transcription

_RATE, _WINDOW, _HOP = 8000, 1024, 160
_ROW_SECONDS, _MOST_ROWS = 30, 12
_COLUMNS_PER_ROW = 1500
_RANGE_DB = 55
# For each source: its curve, and its notes.
_COLOURS = (
    ("#00e5ff", "#ffb000"),
    ("#7dff6b", "#2e9e4f"),
    ("#ff8ad8", "#c2408f"),
    ("#fff176", "#6f8cff"),
)
_PITCH_NAMES = {0: "C", 4: "E", 7: "G"}


def png_bytes(figure: Figure, dpi: int = 100) -> bytes:
    """A title may hold a file's name, so letters that the font lacks raise no warning."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def draw_melody(source: Path, found: Transcription) -> bytes:
    """A PNG. Time wraps into rows of up to half a minute, or longer ones past six minutes."""
    assert found.curve is not None
    curves, seconds = found.curves or {"": found.curve}, max(float(found.curve.times[-1]), 0.1)
    rows = min(math.ceil(seconds / _ROW_SECONDS), _MOST_ROWS)
    span, stretch = seconds / rows, found.tuning / 440
    pitches = {
        name: np.where(curve.frequencies > 0, hz_to_midi(curve.frequencies / stretch), np.nan)
        for name, curve in curves.items()
    }
    heard = [np.nanpercentile(own, [0.5, 99.5]) for own in pitches.values() if (own > 0).any()]
    low, high = (np.min(heard), np.max(heard)) if heard else (48, 72)
    keys = np.arange(max(low - 6, 12), min(high + 13, 106), 0.2)
    # The file is in its own key and speed, and nothing in it lies above the spectrum's top.
    pooling = math.ceil(span * found.speed * _RATE / _HOP / _COLUMNS_PER_ROW)
    hz = midi_to_hz(keys) * stretch / 2 ** (found.transposed_by / 12)
    image = _spectrogram(source, hz.clip(max=_RATE / 2 - 10), pooling)
    column_seconds = pooling * _HOP / _RATE / found.speed
    brightest = max(image.max(), -150 + _RANGE_DB)

    figure = Figure(figsize=(14, 2.2 + 2.4 * rows), layout="constrained")
    for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
        start, end = row * span, (row + 1) * span
        first = min(int(start / column_seconds), len(image) - 1)
        part = image[first : int(end / column_seconds) + 2]
        left = first * column_seconds - _HOP / _RATE / 2
        extent = (left, left + len(part) * column_seconds, keys[0] - 0.1, keys[-1] + 0.1)
        axes.imshow(
            part.T,
            "gray",
            origin="lower",
            aspect="auto",
            extent=extent,
            vmin=brightest - _RANGE_DB,
            vmax=brightest + 12,
        )
        for (name, curve), (line, bar) in zip(curves.items(), cycle(_COLOURS), strict=False):
            notes = found.parts.get(name, [])
            shown = [note for note in notes if note.offset > start and note.onset < end]
            axes.barh(
                [round(note.pitch) for note in shown],
                [note.offset - note.onset for note in shown],
                1,
                [note.onset for note in shown],
                color=f"{bar}66",
                edgecolor=bar,
                label=f"Notes {name}".strip(),
            )
            inside, label = (curve.times >= start) & (curve.times <= end), f"Pitch {name}".strip()
            axes.plot(curve.times[inside], pitches[name][inside], line, linewidth=1.2, label=label)
        ticks = [
            key for key in range(math.ceil(keys[0]), int(keys[-1])) if key % 12 in _PITCH_NAMES
        ]
        axes.set_yticks(ticks, [_tick_label(key, stretch) for key in ticks], fontsize=8)
        axes.set(xlim=(start, end), ylim=(keys[0], keys[-1]))
    axes.set_xlabel("Time (s)")
    legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside lower right", ncols=8)
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(source.name.encode(errors="replace").decode(), parse_math=False)
    return png_bytes(figure, 110)


def _tick_label(key: int, stretch: float) -> str:
    return f"{_PITCH_NAMES[key % 12]}{key // 12 - 1}  {midi_to_hz(np.array(key)) * stretch:.0f} Hz"


def _spectrogram(source: Path, hz: Floats, pooling: int) -> Floats:
    """dB (columns, len(hz)); each column is the mean of `pooling` frames."""
    bins, spectra, columns = hz * _WINDOW / _RATE, SpectrumStream(_WINDOW, _HOP), []
    below, share = bins.astype(int), (bins % 1).astype(np.float32)
    waiting = np.zeros((0, len(hz)), np.float32)
    with AudioReader(source, quiet=True) as reader:
        convert = resampler(reader.rate, _RATE)
        ending = np.zeros((_WINDOW + pooling * _HOP) * reader.rate // _RATE, np.float32)
        for block in chain(map(downmix, reader.blocks()), [ending]):
            power = spectra.add(convert(block, block is ending)) ** 2
            read = power[:, below] * (1 - share) + power[:, below + 1] * share
            waiting = np.concatenate([waiting, read])
            whole, waiting = np.split(waiting, [len(waiting) // pooling * pooling])
            columns.append(whole.reshape(-1, pooling, len(hz)).mean(1))
    return 10 * np.log10(np.concatenate(columns) + 1e-15)
