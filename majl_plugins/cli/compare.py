"""`majl compare`."""

import argparse
from pathlib import Path

from majl_plugins.cli.console import warnings_shown
from majl_plugins.core.text import one_line
from majl_plugins.evaluation.tables import TABLES


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Compare score files from `majl evaluate -o FILE.json`, clip by clip, with the first one."
    )
    add = parser.add_argument
    add("baseline", type=Path, help="a score file")
    add("others", type=Path, nargs="+", metavar="other", help="one of the same clips and protocol")
    add(
        "--by",
        choices=("singer", "song", "clip"),
        help="what the intervals resample (default: singers if there are five, and else songs)",
    )
    add("--scores", default="", metavar="NAMES", help="such as sdr,rpa (default: all)")
    add("--format", choices=TABLES, default="text", help="default: text")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Print the table, and a caption under it."""
    from majl_plugins.evaluation.comparison import compare

    paths = [path.expanduser() for path in (arguments.baseline, *arguments.others)]
    scores = [name.strip() for name in arguments.scores.split(",") if name.strip()]
    with warnings_shown():
        differences, unit, groups = compare(paths, arguments.by, scores)
    are_distinct = len({path.stem for path in paths}) == len(set(paths))
    titles = {path: path.stem if are_distinct else str(path) for path in paths}
    header = ["Score", "File", "Clips", titles[paths[0]], "Value", "Difference", "95% interval"]
    rows = [
        [
            *(score, titles[file], str(clips), f"{baseline:.2f}", f"{value:.2f}"),
            f"{value - baseline:+.2f}",
            f"[{interval[0]:+.2f}, {interval[1]:+.2f}]" if interval else "",
        ]
        for file, score, clips, baseline, value, interval in differences
    ]
    caption = f"Differences from {one_line(titles[paths[0]])}, with intervals over {groups} {unit}"
    start = "% " if arguments.format == "latex" else "\n"
    print(TABLES[arguments.format](header, rows))
    print(f"{start}{caption}{'.' if groups == 1 else 's.'}")
    return 0
