"""The paper's Figures 5 and 6, from a study's runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import write_bytes

_CASES = {
    1: "1: both right",
    2: "2: only the separated voice right",
    3: "3: only the true voice right",
    4: "4: both wrong",
}
_PANELS = {"separation_weight": "Separation weight", "pitch_weight": "Pitch weight"}


def draw_weights(curves: Sequence[Sequence[Mapping[str, float]]], path: Path) -> None:
    """Figure 5: DWHS's weights and the cases' shares over training, as means of the seeds."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = _PANELS | {"share": "Share of frames"}
    steps = [point["steps"] for point in curves[0]]
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for case, label in _CASES.items():
            values = [
                [point.get(f"case{case}_{key}", np.nan) for point in curve] for curve in curves
            ]
            axes.plot(steps, np.ma.masked_invalid(values).mean(0), label=f"Case {label}")
        top = 1 if key == "share" else max(axes.get_ylim()[1], 2)
        axes.set(title=title, xlabel="Step", ylim=(0, top))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    write_bytes(path, png_bytes(figure))


def draw_thresholds(
    sweep: Sequence[Mapping[str, Any]], stage1: Mapping[str, Any], path: Path
) -> None:
    """Figure 6: Stage II's validation scores by threshold, and the pitch labels that it kept."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    sdr, rpa, labels = figure.subplots(1, 3)
    thresholds = [point["threshold"] for point in sweep]
    for axes, key, title in ((sdr, "sdr", "SDR (dB)"), (rpa, "rpa", "RPA (%)")):
        axes.plot(thresholds, [point.get(key, np.nan) for point in sweep], "o-", label="Stage II")
        axes.axhline(stage1.get(key, np.nan), color="grey", linestyle="--", label="Stage I")
        axes.set_title(f"Validation {title}")
    for key, label in (("kept", "Frames kept"), ("right", "Right, of those kept")):
        labels.plot(thresholds, [point.get(key, np.nan) for point in sweep], "o-", label=label)
    labels.set_title("Pitch pseudo-labels (%)")
    for axes in (sdr, rpa, labels):
        axes.set(xlabel="Confidence threshold", xticks=thresholds)
        axes.grid(alpha=0.3)
        axes.legend()
    write_bytes(path, png_bytes(figure))
