"""A study's results for people: means, paired gains and figures, and the files that hold them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from majl_plugins.evaluation.tables import markdown_table
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.record import record_written, replacing
from majl_plugins.tools.study.plan import Plan
from majl_plugins.tools.study.results import Row

_USUAL_SCORES = ("sdr", "rpa", "oa", "model_labelled_rpa", "model_labelled_oa")
_CASES = {
    1: "1: both right",
    2: "2: only the separated voice right",
    3: "3: only the true voice right",
    4: "4: both wrong",
}


def tables(rows: Sequence[Row], plan: Plan, title: str) -> list[str]:
    """Markdown: each method's mean scores, and their differences between runs of one seed.

    In the plan's `gains_over`, an arm with several stages stands for its last.
    """
    found = list({name: 0 for row in rows for name in row if name not in ("method", "seed")})
    names = [name for name in plan.scores or _USUAL_SCORES if name in found] or found
    runs: dict[str, dict[int, Row]] = {}
    for row in rows:
        runs.setdefault(row["method"], {})[row["seed"]] = row
    means = [
        [method, *(_mean([row[name] for row in own.values() if name in row]) for name in names)]
        for method, own in runs.items()
    ]
    named = {re.sub(r"_stage\d$", "", method): method for method in runs} | {m: m for m in runs}
    gains = []
    for baseline, others in plan.gains_over.items():
        for a, b in ((named[x], named[baseline]) for x in others if {x, baseline} <= set(named)):
            pairs = [(row, runs[b][seed]) for seed, row in runs[a].items() if seed in runs[b]]
            cells = (_gain([x[n] - y[n] for x, y in pairs if n in x and n in y]) for n in names)
            gains.append([f"{a} over {b}", *cells])
    return [
        markdown_table([f"{title}: {words}", *map(str.upper, names)], lines)
        for words, lines in (("mean ± deviation", means), ("paired gain [95% interval]", gains))
        if lines
    ]


def _mean(values: Sequence[float]) -> str:
    deviation = f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else ""
    return f"{np.mean(values):.2f}{deviation}" if values else ""


def _gain(differences: Sequence[float]) -> str:
    if len(differences) < 2:
        return f"{differences[0]:+.2f}" if differences else ""
    mean = np.mean(differences)
    margin = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    return f"{mean:+.2f} [{mean - margin:+.2f}, {mean + margin:+.2f}]"


def draw_weights(curves: Sequence[Sequence[Mapping[str, float]]]) -> bytes:
    """Figure 5: DWHS's weights and the cases' shares, as means of the runs that reach each step."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    keys = "separation_weight", "pitch_weight", "share"
    for axes, key in zip(figure.subplots(1, 3), keys, strict=True):
        for case, label in _CASES.items():
            name, by_step = f"case{case}_{key}", dict[float, list[float]]()
            for point in (point for curve in curves for point in curve if name in point):
                by_step.setdefault(point["steps"], []).append(point[name])
            steps = sorted(by_step)
            axes.plot(steps, [np.mean(by_step[step]) for step in steps], label=f"Case {label}")
        top = 1 if key == "share" else max(axes.get_ylim()[1], 2)
        title = "Share of frames" if key == "share" else key.replace("_", " ").capitalize()
        axes.set(title=title, xlabel="Step", ylim=(0, top))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return png_bytes(figure)


def publish(path: Path, content: bytes, *, overwrite: bool) -> None:
    """A file in the way that no study wrote is set aside, unless it is to be overwritten."""
    if path.is_file() and path.read_bytes() == content:
        return
    if overwrite and path.is_file():
        record_written(path.parent, [path.name])
    with replacing(path.parent, path.name) as staged:
        staged.write_bytes(content)
