"""`majl compare`."""

import argparse
from pathlib import Path

from majl_plugins.core.text import one_line
from majl_plugins.evaluation.comparison import compare
from majl_plugins.evaluation.tables import TABLES, markdown_text


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = "Compare runs or JSON score files with the first, clip by clip."
    add = parser.add_argument
    add("baseline", type=Path, help="a score file, or a run's folder")
    add("others", type=Path, nargs="+", metavar="other", help="one of the same clips and protocol")
    units = "what the intervals resample (default: singers if there are five, and else songs)"
    add("--by", choices=("singer", "song", "clip"), help=units)
    add("--scores", default="", metavar="NAMES", help="such as sdr,rpa (default: all)")
    add("--format", choices=TABLES, default="text", help="default: text")


def run(arguments: argparse.Namespace) -> int:
    """Print the table, and a caption under it."""
    paths = [path.expanduser() for path in (arguments.baseline, *arguments.others)]
    scores = [name.strip() for name in arguments.scores.split(",") if name.strip()]
    differences, unit, groups = compare(paths, arguments.by, scores)
    titles = {path: path.stem if path.is_file() else path.resolve().name for path in paths}
    if len(set(titles.values())) < len(titles):
        titles = {path: str(path) for path in paths}
    header = ["Score", "File", "Clips", titles[paths[0]], "Value", "Difference", "95% interval"]
    rows = [
        [
            *(score, titles[file], str(clips), f"{baseline:.2f}", f"{value:.2f}"),
            f"{value - baseline:+.2f}",
            f"[{interval[0]:+.2f}, {interval[1]:+.2f}]" if interval else "",
        ]
        for file, score, clips, baseline, value, interval in differences
    ]
    as_text = markdown_text if arguments.format == "markdown" else one_line
    caption = f"Differences from {as_text(titles[paths[0]])}, with intervals over {groups} {unit}"
    start = "% " if arguments.format == "latex" else "\n"
    print(TABLES[arguments.format](header, rows))
    print(f"{start}{caption}{'.' if groups == 1 else 's.'}")
    return 0
