"""The steps of a recipe as a script calls them, and the results that they leave."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from majl_plugins.core.errors import MajlError
from majl_plugins.evaluation.scoring import format_scores
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import read_json
from majl_plugins.training import distributed
from majl_plugins.training.run_folder.folder import read_history
from majl_plugins.training.run_folder.ownership import replacing, write_own_json
from majl_plugins.training.stages import MODEL, Run, title

logger = logging.getLogger(__name__)


def draw_curves(folder: Path, titles: Mapping[str, str], units: Mapping[str, str]) -> None:
    """Write `curves.png`, with a row for each of the stages that `titles` names."""
    figure = Figure(figsize=(13, 3.6 * len(titles)))
    margin = 0.14 / len(titles)
    figure.subplots_adjust(0.06, margin, 0.98, 1 - margin, wspace=0.25, hspace=0.4)
    rows = figure.subplots(len(titles), 3, squeeze=False)
    for (stage, name), (losses, ratios, accuracies) in zip(titles.items(), rows, strict=True):
        start, history = folder / stage / "start.json", read_history(folder / stage)
        valid = [{"steps": 0, **read_json(start)}] if start.exists() else []
        valid += [{"steps": epoch["steps"], **epoch["valid"]} for epoch in history]
        train = read_history(folder / stage, "curve.json")
        _plot(losses, train, [key for key in _names(train) if "loss" in key], f"{name}: loss")
        shares = [name for name in _names(valid) if units.get(name.partition("/")[0]) == "%"]
        others = [name for name in _names(valid) if name not in shares]
        unit = ", ".join({units.get(name.partition("/")[0], "no unit") for name in others})
        _plot(ratios, valid, others, f"Validation ({unit})")
        _plot(accuracies, valid, shares, "Validation (%)")
    with replacing(folder, "curves.png") as staged:
        staged.write_bytes(png_bytes(figure, 80))


def _names(points: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for point in points for name in point if name != "steps"))


def _plot(axes: Axes, points: Sequence[dict[str, Any]], names: Sequence[str], title: str) -> None:
    for name in names:
        known = [point for point in points if name in point]
        axes.plot([p["steps"] for p in known], [p[name] for p in known], ".-", label=name)
    if names:
        axes.set(title=title, xlabel="Step")
        axes.legend(fontsize=8)
    else:
        axes.set_axis_off()


class Experiment:
    """One run of a recipe; `run_recipe` makes it. `results` is the content of `results.json`.

    A step passes over what is done already, so the same script resumes a stopped run. It also
    passes over a stage that the run does not have, and first does what it depends on.

    Args:
        folder: The run's output folder.
        start: Reads the data and records the run. It is called once, by the first step.
    """

    def __init__(self, folder: Path, start: Callable[[], Run]) -> None:
        self.folder = folder
        self.results: dict[str, Any] = {}
        self._start = start
        self._ready: set[str] = set()
        self._untested: dict[str, dict[str, float]] = {}

    def prepare(self) -> None:
        """Find the tracks, read each one once, and record the run in its folder."""
        if note := self._run.corpus.note:
            self.results["note"] = note

    def train(self, stage: int | None = None) -> None:
        """Train up to the end of that stage, counted from 1, or else of the last one."""
        self.prepare()
        run, is_test = self._run, self._run.run_options.get("test_only")
        for name in run.stages:
            is_wanted = stage is None or int(name.removeprefix("stage")) <= stage
            if not is_wanted or name in self.results or name in self._untested:
                continue
            self.test()
            if run.is_complete(name):
                logger.info("%s is already complete.", title(name))
                scores = read_json(self.folder / name / "scores.json")
                if is_test:
                    self._untested[name] = scores["training"]
                else:
                    self._report(name, scores, is_new=False)
            elif is_test:
                raise MajlError(
                    f"{self.folder / name}: --test_only needs a stage that has finished training."
                )
            else:
                self._make_ready(name)
                self._untested[name] = run.train(name)

    def pseudo_label(self) -> None:
        """Have Stage I's model, or the `teacher`, write the labels that Stage II's tracks lack."""
        self.train(stage=1)
        if "stage2" in self._run.stages and not self._run.is_complete("stage2"):
            self._make_ready("stage2")

    def test(self) -> dict[str, Any]:
        """Score the newly trained stage on the test tracks, publish its model, return `results`."""
        while self._untested:
            name, training = self._untested.popitem()
            self._report(name, self._run.test(name, training), is_new=True)
        return self.results

    def finish(self) -> dict[str, Any]:
        """Test what is untested, and draw the curves. `run_recipe` calls this itself."""
        self.test()
        run = self._run
        titles = {name: title(name) for name in run.stages if name in self.results}
        if titles:
            distributed.on_main(lambda: draw_curves(self.folder, titles, run.traits.units))
            logger.info(
                "Wrote %s, with results.json and curves.png beside it. %s",
                *(self.folder / MODEL, run.corpus.note),
            )
        return self.results

    @cached_property
    def _run(self) -> Run:
        return self._start()

    def _make_ready(self, stage: str) -> None:
        if stage not in self._ready and not self._run.run_options.get("test_only"):
            self._run.before(stage)
            self._ready.add(stage)

    def _report(self, stage: str, scores: dict[str, Any], *, is_new: bool) -> None:
        results, units = self.results, self._run.traits.units
        results[stage] = scores["test"] | scores["training"]
        if scores["clips"]:
            logger.info("%s test: %s", title(stage), format_scores(scores["test"], units))
        for name, other in scores["other_test_sets"].items():
            results.setdefault("other_test_sets", {}).setdefault(stage, {})[name] = other["test"]
            if other["clips"]:
                described = format_scores(other["test"], units)
                logger.info("%s test on %s: %s", title(stage), name, described)

        def publish() -> None:
            model = (self.folder / stage / MODEL).read_bytes()
            with replacing(self.folder, MODEL) as staged:
                staged.write_bytes(model)
            write_own_json(self.folder, "results.json", results)

        # An old stage's model must not replace that of a later one, which may be training on.
        if is_new or stage == list(self._run.stages)[-1]:
            distributed.on_main(publish)
