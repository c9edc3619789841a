"""Tables 2 to 4 of Jing et al. 2025: trained on MIR-1K and MedleyDB, scored on three test sets."""

from typing import Any

from table_runs import Rows, TableRuns, columns, make_table, table_parser

ROWS: dict[str, dict[str, Any]] = {
    "joint": {},
    "spectrum_based": {"estimator_args": {"encoder": None}},
    "pretrained_based": {"estimator_args": {"spectrum": False}},
    "without_ca": {"estimator_args": {"cross_attention": False}},
    "without_adf": {"estimator_args": {"decision_fusion": False}},
    "without_aam": {"estimator_args": {"cross_attention": False, "decision_fusion": False}},
    "without_branch_losses": {"objective_args": {"branch_labels": False, "soft_labels": False}},
    "without_branch_kl": {"objective_args": {"soft_labels": False}},
    "without_branch_bce": {"objective_args": {"branch_labels": False}},
}
# MedleyDB is the main dataset, so that it validates and all of MIR-1K can train.
_DATA: dict[str, Any] = {
    "dataset": "medleydb",
    "dataset_args": {"split": "tonet"},
    "extra_datasets": {"mir1k": {"split": "none"}, "adc2004": None, "mirex05": None},
}


def tables(runs: TableRuns, rows: list[str]) -> None:
    """Table 2 is the row `joint`. Tables 3 and 4 are the OA columns of all rows."""
    table: Rows = {row: {} for row in rows}
    for row in rows:
        results = runs.train(row, runs.preset("melody_fusion"), _DATA | ROWS[row])
        tests = results["other_test_sets"]["stage1"] | {"medleydb": results["stage1"]}
        for dataset, scores in tests.items():
            table[row] |= columns(dataset, scores, ("vr", "vfa", "rpa", "rca", "roa", "oa"))
    runs.report("tables2to4", table)


if __name__ == "__main__":
    raise SystemExit(make_table(tables, table_parser(__doc__, ROWS)))
