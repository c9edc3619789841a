"""The study from start to end: run what is missing, then sum it up."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import write_bytes, write_json
from majl_plugins.tools.study import figures, measuring
from majl_plugins.tools.study.plan import FEW_LABELS, PARTS, WRONG_LABELS, Plan
from majl_plugins.tools.study.planned import PlannedStudy
from majl_plugins.tools.study.runs import Trial, run_trials
from majl_plugins.tools.study.statistics import Row, format_table, paired_gain, summarise_methods
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.recipe import dry_run

_SEEDS = (1, 2, 3)


def run_study(
    hparams: str,
    overrides: Mapping[str, Any],
    seeds: Sequence[int] | None = None,
    parts: Sequence[str] = PARTS,
    variants: Path | None = None,
    jobs: int = 1,
    plan: Path | None = None,
    records: Path | None = None,
) -> str:
    """Write the results to the recipe's output folder, and return their tables as Markdown.

    With `variants`, only those run, and they are scored on the validation tracks alone.
    With a `plan`, only its arms run, unless the folder `records` has their results already.
    """
    loaded = load_hparams(hparams, overrides, run_options.NAMES)
    settings = loaded.settings
    if settings.objective or settings.max_minutes or not settings.max_steps:
        raise MajlError(
            "A study compares MAJL's methods at equal steps: it needs max_steps, and neither "
            "max_minutes nor an objective."
        )
    base = Plan(hparams, overrides, settings, seeds or _SEEDS)
    with loaded.offering_classes():
        if plan is not None:
            return PlannedStudy(base, plan, records or base.folder / "records").run(seeds, jobs)
        if variants is not None:
            return _try_variants(base, variants, jobs)
        return _compare(base, parts, jobs)


def _compare(plan: Plan, parts: Sequence[str], jobs: int) -> str:
    trials = plan.main_trials(parts)
    sweep = plan.threshold_trials() if "thresholds" in parts else {}
    run_trials([*trials, *(trial for trial in sweep.values() if trial not in trials)], jobs)

    rows = [row for trial in trials for row in measuring.rows_of(trial, "test")]
    summary: dict[str, Any] = {"means": summarise_methods(rows), "gains": _gains(plan, rows)}
    if weighted := [trial.folder / "stage1/curve.json" for trial in trials if trial.arm == "dwhs"]:
        figures.draw_weights(
            list(map(measuring.read_records, weighted)), plan.folder / "weights.png"
        )
        naive = next(trial for trial in trials if trial.arm == "naive")
        balance = partial(measuring.loss_balance, naive)
        summary["loss_balance"] = measuring.remembered(naive.folder / "balance.json", balance)
    if sweep:
        summary |= _sweep(sweep, plan.folder)
    tables = (
        format_table(summary["means"], "Test: mean ± deviation", signed=False),
        format_table(summary["gains"], "Paired gain [95% interval]", signed=True),
    )
    write_json(plan.folder / "study.json", rows)
    write_json(plan.folder / "summary.json", summary)
    write_bytes(plan.folder / "summary.md", "\n\n".join([*tables, ""]).encode())
    return "\n\n".join(tables)


def _try_variants(plan: Plan, path: Path, jobs: int) -> str:
    trials = plan.variant_trials(path)
    for trial in trials:
        try:
            dry_run(measuring.settings_of(trial))
        except MajlError as error:
            raise MajlError(f"{path}, variant {trial.arm}: {error}") from error
    run_trials(trials, jobs)
    rows = [row for trial in trials for row in measuring.rows_of(trial, "valid")]
    write_json(plan.folder / "variants.json", rows)
    return format_table(summarise_methods(rows), "Validation: mean ± deviation", signed=False)


def _gains(plan: Plan, rows: Sequence[Row]) -> dict[str, Any]:
    weighted, spoilt = plan.methods[2:], f"{WRONG_LABELS}naive"
    pairs = [
        ("naive", "pipeline"),
        *((method, "naive") for method in weighted),
        (f"{FEW_LABELS}_stage2", f"{FEW_LABELS}_stage1"),
        (spoilt, "naive"),
        *((WRONG_LABELS + method, spoilt) for method in weighted),
    ]
    return {f"{a} over {b}": gain for a, b in pairs if (gain := paired_gain(rows, a, b))}


def _sweep(trials: Mapping[float, Trial], folder: Path) -> dict[str, Any]:
    first = next(iter(trials.values()))
    measure = partial(measuring.label_quality, first, trials)
    quality = measuring.remembered(first.folder / "label_quality.json", measure)
    sweep = [
        measuring.rows_of(trials[threshold], "valid")[-1]
        | {"threshold": threshold, **quality["thresholds"].get(str(threshold), {})}
        for threshold in sorted(trials)
    ]
    figures.draw_thresholds(sweep, measuring.rows_of(first, "valid")[0], folder / "thresholds.png")
    return {"thresholds": sweep, "confidence_auc": quality.get("auc")}
