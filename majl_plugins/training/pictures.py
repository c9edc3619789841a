"""A run's pictures: its losses and validation scores, and a validation clip's pitch."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi
from majl_plugins.inference.stream import Separation
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import read_json
from majl_plugins.training.run_folder.folder import read_history

_TITLES = {"stage1": "Stage I", "stage2": "Stage II", "stage3": "Stage III"}


def title(stage: str) -> str:
    """Such as `Stage II`."""
    return _TITLES.get(stage, stage.replace("stage", "Stage "))


def draw_pitch(found: Separation, labels: PitchCurve | None, start: float, seconds: float) -> bytes:
    """The curve and notes of a clip, over the `labels` of its track from `start` on."""
    figure = Figure(figsize=(9, 3.6))
    axes, times = figure.subplots(), np.arange(0, seconds, 0.01)
    for name, curve, delay, width in (
        ("Labels", labels, start, 5),
        ("Estimate", found.pitch, 0, 1),
    ):
        if curve is not None:
            hz = curve.at(times + delay)
            axes.plot(times, np.where(hz > 0, hz_to_midi(hz), np.nan), linewidth=width, label=name)
    for number, (name, notes) in enumerate(found.parts.items(), 2):
        keys, onsets, offsets = np.reshape([(n.pitch, n.onset, n.offset) for n in notes], (-1, 3)).T
        axes.hlines(keys, onsets, offsets, f"C{number}", lw=3, alpha=0.5, label=name or "Notes")
    axes.set(xlim=(0, seconds), xlabel=f"Seconds after {start:.1f} s", ylabel="MIDI key")
    axes.legend(loc="upper right")
    return png_bytes(figure, 80)


def draw_curves(folder: Path, stages: Sequence[str], units: Mapping[str, str]) -> bytes:
    """`curves.png`, with a row for each of the stages."""
    figure = Figure(figsize=(13, 3.6 * len(stages)))
    margin = 0.14 / len(stages)
    figure.subplots_adjust(0.06, margin, 0.98, 1 - margin, wspace=0.25, hspace=0.4)
    rows = figure.subplots(len(stages), 3, squeeze=False)
    for stage, (losses, ratios, accuracies) in zip(stages, rows, strict=True):
        start, history = folder / stage / "start.json", read_history(folder / stage)
        valid = [{"steps": 0, **read_json(start)}] if start.exists() else []
        valid += [{"steps": epoch["steps"], **epoch["valid"]} for epoch in history]
        train = read_history(folder / stage, "curve.json")
        _plot(losses, train, [k for k in _names(train) if "loss" in k], f"{title(stage)}: loss")
        shares = [name for name in _names(valid) if units.get(name.partition("/")[0]) == "%"]
        others = [name for name in _names(valid) if name not in shares]
        unit = ", ".join({units.get(name.partition("/")[0], "no unit") for name in others})
        _plot(ratios, valid, others, f"Validation ({unit})")
        _plot(accuracies, valid, shares, "Validation (%)")
    return png_bytes(figure, 80)


def _names(points: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for point in points for name in point if name != "steps"))


def _plot(axes: Axes, points: Sequence[dict[str, Any]], names: Sequence[str], heading: str) -> None:
    for name in names:
        known = [point for point in points if name in point]
        axes.plot([p["steps"] for p in known], [p[name] for p in known], ".-", label=name)
    if names:
        axes.set(title=heading, xlabel="Step")
        axes.legend(fontsize=8)
    else:
        axes.set_axis_off()
