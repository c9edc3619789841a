"""Table II of Jansson et al. 2019: six topologies, trained elsewhere and scored on all of iKala."""

from table_runs import Rows, TableRuns, columns, make_table, table_parser

from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.loading import load_track
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.scoring import score_track, summarise

ROWS = ("pitch_only", "shared_encoder", "cross_stitch", "source_pitch", "pitch_source", "spsp")


def table2(runs: TableRuns, rows: list[str], dataset: str, test: str, teacher: str) -> None:
    """As in the paper, the salience comes from a teacher that hears the clean vocals."""
    clips = chosen_split(open_dataset(test, None, {}), "all")
    for clip in clips:
        # A bad file should stop the script before it trains.
        load_track(clip, 16000)
    table: Rows = {}
    for row in rows:
        own = {"dataset": dataset, "topology": row, "objective_args": {"teacher": teacher}}
        runs.train(f"{dataset}/{row}", runs.preset("stacked_unet"), own)
        model = runs.model(f"{dataset}/{row}")
        summary = summarise(model, [score_track(model, clip) for clip in clips])
        table[row] = columns(test, summary, ("oa", "rpa"))
    # The training data's split has no bearing on these scores.
    runs.notes.clear()
    runs.report(f"table2_{dataset}_to_{test}", table)


if __name__ == "__main__":
    parser = table_parser(__doc__, ROWS)
    add = parser.add_argument
    add(
        "--dataset", choices=("musdb18", "medleydb", "mir1k"), default="musdb18", help="to train on"
    )
    add("--test", choices=("ikala", "mirex05", "adc2004"), default="ikala")
    add("--teacher", default="shipped", metavar="FILE", help="default: the shipped weights")
    raise SystemExit(make_table(table2, parser))
