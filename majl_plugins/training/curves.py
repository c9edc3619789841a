"""The picture of a run's losses and validation scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import read_json
from majl_plugins.training.monitor import title
from majl_plugins.training.run_folder.folder import read_history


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
