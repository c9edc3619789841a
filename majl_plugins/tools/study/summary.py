"""A study's results for people: means, paired gains and figures, and the files that hold them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from majl_plugins.evaluation.tables import markdown_table
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.record import record_written, replacing
from majl_plugins.tools.study.results import Row

SUMMARY = "summary.md"
_USUAL_SCORES = ("sdr", "rpa", "oa", "model_labelled_rpa", "model_labelled_oa")
_CASES = {
    1: "1: both right",
    2: "2: only the separated voice right",
    3: "3: only the true voice right",
    4: "4: both wrong",
}
_PANELS = {"separation_weight": "Separation weight", "pitch_weight": "Pitch weight"}


def spread(values: Sequence[float]) -> dict[str, float | None]:
    """The mean, the sample deviation, and half the mean's 95% t-interval; one value has neither."""
    if len(values) < 2:
        return {"mean": float(np.mean(values)), "deviation": None, "margin": None}
    deviation = float(np.std(values, ddof=1))
    margin = float(stats.t.ppf(0.975, len(values) - 1) * deviation / np.sqrt(len(values)))
    return {"mean": float(np.mean(values)), "deviation": deviation, "margin": margin}


def means_and_gains(
    rows: Sequence[Row], gains_over: Mapping[str, Sequence[str]], scores: Sequence[str] = ()
) -> dict[str, dict[str, Any]]:
    """The `spread` of each method's scores, and of their differences between runs of one seed.

    In `gains_over`, an arm with several stages stands for its last.
    """
    found = list({name: 0 for row in rows for name in row if name not in ("method", "seed")})
    scores = scores or [name for name in _USUAL_SCORES if name in found] or found
    values: dict[str, dict[str, dict[int, float]]] = {}
    for row in rows:
        by_score = values.setdefault(row["method"], {name: {} for name in scores})
        for name in row.keys() & scores:
            by_score[name][row["seed"]] = row[name]
    named = {re.sub(r"_stage\d$", "", method): method for method in values}
    named |= {method: method for method in values}

    def gain(own: Mapping[int, float], other: Mapping[int, float]) -> Any:
        differences = [own[seed] - other[seed] for seed in own if seed in other]
        return spread(differences) if differences else None

    means = {
        method: {name: spread(list(seeds.values())) for name, seeds in by_score.items() if seeds}
        for method, by_score in values.items()
    }
    gains = {}
    for baseline, others in gains_over.items():
        for a, b in ((named[x], named[baseline]) for x in others if {x, baseline} <= set(named)):
            paired = {name: gain(values[a][name], values[b][name]) for name in scores}
            gains[f"{a} over {b}"] = {name: value for name, value in paired.items() if value}
    return {"means": means, "gains": gains}


def format_tables(figures: Mapping[str, Mapping[str, Any]], title: str) -> list[str]:
    """What `means_and_gains` gives, as Markdown."""
    names = list({name: 0 for scores in figures["means"].values() for name in scores})
    tables = []
    for kind, words in (("means", "mean ± deviation"), ("gains", "paired gain [95% interval]")):
        rows = [
            [method, *(_cell(scores.get(name), signed=kind == "gains") for name in names)]
            for method, scores in figures[kind].items()
        ]
        if rows:
            tables.append(markdown_table([f"{title}: {words}", *map(str.upper, names)], rows))
    return tables


def _cell(value: Mapping[str, Any] | None, *, signed: bool) -> str:
    if value is None:
        return ""
    mean, margin = value["mean"], value["margin"]
    if not signed:
        return f"{mean:.2f}" + ("" if margin is None else f" ± {value['deviation']:.2f}")
    interval = "" if margin is None else f" [{mean - margin:+.2f}, {mean + margin:+.2f}]"
    return f"{mean:+.2f}{interval}"


def draw_weights(curves: Sequence[Sequence[Mapping[str, float]]]) -> bytes:
    """Figure 5: DWHS's weights and the cases' shares, as means of the runs that reach each step."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = _PANELS | {"share": "Share of frames"}
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for case, label in _CASES.items():
            name, by_step = f"case{case}_{key}", dict[float, list[float]]()
            for point in (point for curve in curves for point in curve if name in point):
                by_step.setdefault(point["steps"], []).append(point[name])
            steps = sorted(by_step)
            axes.plot(steps, [np.mean(by_step[step]) for step in steps], label=f"Case {label}")
        top = 1 if key == "share" else max(axes.get_ylim()[1], 2)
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
