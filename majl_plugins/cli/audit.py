"""`majl audit`."""

import argparse
from pathlib import Path

from majl_plugins.cli.arguments import (
    add_dataset_arguments,
    add_model_arguments,
    chosen_torch_model,
)
from majl_plugins.core.errors import require
from majl_plugins.core.text import one_line
from majl_plugins.storage.atomic import claiming


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Rank the stretches of a dataset whose pitch labels a model doubts, and flag label files "
        "that are shifted or in the wrong unit."
    )
    add_dataset_arguments(parser, "all")
    add_model_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("audit"), metavar="DIR", help="default: audit")
    add("--top", type=int, default=20, metavar="N", help="how many to list and draw (default: 20)")
    add("--overwrite", action="store_true", help="replace an earlier audit in DIR")


def run(arguments: argparse.Namespace) -> int:
    """Print the findings, and write them with their pictures."""
    from majl_plugins.data.datasets import open_dataset
    from majl_plugins.data.splits import chosen_split
    from majl_plugins.tools.audit.report import AUDIT_NAME, write_audit

    folder, top = arguments.output.expanduser(), arguments.top
    require(top >= 0, f"--top must not be negative, but is {top}.")
    with claiming(folder, [AUDIT_NAME], overwrite=arguments.overwrite):
        name, split = arguments.dataset, arguments.split
        splits = open_dataset(name, arguments.data_folder, arguments.dataset_args or {})
        tracks = [track for track in chosen_split(splits, split) if track.has_pitch]
        require(tracks, f"The {split} split of '{name}' has no pitch labels.")
        found = write_audit(chosen_torch_model(arguments), tracks, folder, top)
    files, stretches = found["files"], found["stretches"]
    print(
        f"{len(tracks)} tracks: {len(files)} whole files and {len(stretches)} stretches in doubt."
    )
    for file in files:
        print(one_line(f"  {file['track']}: {file['problem']}"))
    for rank, item in enumerate(stretches[:top], 1):
        where = f"{item['start']:7.2f} to {item['end']:7.2f} s"
        print(
            one_line(f"{rank:4d} {where}  {item['score']:5.2f}  {item['kind']:<8} {item['track']}")
        )
    print(one_line(f"Wrote {folder / AUDIT_NAME}, and the pictures beside it."))
    return 0
