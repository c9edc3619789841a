"""Draw the picture of when Stage II pays, from the study's table.

python docs/figures/scarce_labels.py
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from majl_plugins.tools.study.results import Row, read_table, rows_in

TABLE = Path(__file__).parents[2] / "recipes/mir1k/plans/scarce_labels/results.csv"
MINUTES = (1, 5, 20)
SCORES = {"sdr": "SDR (dB)", "rpa": "RPA (%)"}
OTHER_CLIPS = {"stems": "only stems", "pitch": "only pitch", "none": "no labels"}
# The name of each line's rows, and its style.
LINES = {
    "Stage I": ("{labels}_{minutes}_stage1", "o:k"),
    "Control: every true label, and no guessed one": ("{labels}_control_{minutes}", "s--C1"),
    "Stage II": ("{labels}_{minutes}_stage2", "o-C0"),
}


def draw_panel(axes: Axes, rows: Sequence[Row], labels: str, score: str) -> None:
    """The mean of the seeds, with a bar from the worst to the best."""
    for title, (pattern, style) in LINES.items():
        names = [pattern.format(labels=labels, minutes=minutes) for minutes in MINUTES]
        seeds = np.array([[row[score] for row in rows if row["method"] == name] for name in names])
        if seeds.size:
            mean = seeds.mean(1)
            reach = mean - seeds.min(1), seeds.max(1) - mean
            axes.errorbar(MINUTES, mean, reach, fmt=style, capsize=3, markersize=4, label=title)
    axes.set_xscale("log")
    axes.set_xticks(MINUTES, map(str, MINUTES))
    axes.minorticks_off()
    axes.grid(alpha=0.3)


def main() -> None:
    """Write the picture beside this file."""
    rows = rows_in(read_table(TABLE))
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    panels = figure.subplots(len(SCORES), len(OTHER_CLIPS), sharex=True, sharey="row")
    for row, (score, name) in zip(panels, SCORES.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, labels in zip(row, OTHER_CLIPS, strict=True):
            draw_panel(axes, rows, labels, score)
    for top, bottom, words in zip(*panels, OTHER_CLIPS.values(), strict=True):
        top.set_title(f"The other clips have {words}", fontsize=11)
        bottom.set_xlabel("Minutes with both labels")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
