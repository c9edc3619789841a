"""Table 2 of the MAJL paper: MAJL and its baselines, all on one split of each dataset."""

from functools import partial
from typing import Any

from table_runs import Rows, TableRuns, columns, make_table, table_parser

from majl_plugins.data.datasets import find_dataset
from majl_plugins.training.experiment import Experiment

_PAIRS = ("unet_crepe", "resunet_crepe", "unet_harmof0", "resunet_harmof0")
_EXTRAS = {
    "majl_stage1": (),
    "majl_musdb18": ("musdb18",),
    "majl_mir_st500": ("mir_st500",),
    "majl_both": ("musdb18", "mir_st500"),
}
ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "cnn_raw": ("cnn_raw", {}),
    "jdc": ("jdc", {}),
    **{f"pipeline_{pair}": (pair, {"method": "pipeline"}) for pair in _PAIRS},
    "hs_wp": ("hs_wp", {}),
    "spsp": ("stacked_unet", {"topology": "spsp"}),
    **{
        row: ("resunet_crepe", {"method": "dwhs", "extra_datasets": dict.fromkeys(extras)})
        for row, extras in _EXTRAS.items()
    },
}
_DEFAULT_SPLITS = {"mir1k": "singer", "medleydb": "standard"}


def recipe_of(runs: TableRuns, row: str, dataset: str, split: str) -> tuple[str, dict[str, Any]]:
    """The packaged file of a row, and its settings on that dataset."""
    name, own = ROWS[row]
    recipe = f"small/{name}" if name in _PAIRS and runs.size == "cpu" else runs.preset(name)
    arguments = {"split": _DEFAULT_SPLITS[dataset] if split == "default" else split}
    return recipe, own | {"dataset": dataset, "dataset_args": arguments}


def table2(runs: TableRuns, rows: list[str], datasets: list[str], split: str) -> None:
    """Train each row on each dataset."""
    for name in (*datasets, *(extra for row in rows for extra in _EXTRAS.get(row, ()))):
        find_dataset(name, None)
    table: Rows = {row: {} for row in rows}
    for dataset in datasets:
        for row in rows:
            # A dataset's own tracks that lack a label would bring on a second stage in any row.
            stage = 2 if _EXTRAS.get(row) else 1
            recipe, own = recipe_of(runs, row, dataset, split)
            steps = partial(Experiment.train, stage=stage)
            scores = runs.train(f"{dataset}-{split}/{row}", recipe, own, steps=steps)
            table[row] |= columns(dataset, scores[f"stage{stage}"], ("sdr", "gnsdr", "rpa", "rca"))
    runs.report(f"table2_{split}_split", table)


if __name__ == "__main__":
    parser = table_parser(__doc__, ROWS)
    add = parser.add_argument
    add("--datasets", nargs="+", choices=_DEFAULT_SPLITS, default=list(_DEFAULT_SPLITS))
    add("--split", choices=("random", "default"), default="random", help="the paper's is random")
    raise SystemExit(make_table(table2, parser))
