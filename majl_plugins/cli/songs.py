"""What `majl separate` and `majl transcribe` share: their inputs, and how they report on them."""

import argparse
import os
import sys
from dataclasses import fields
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import chosen_model
from majl_plugins.cli.console import (
    printable,
    quick_imports,
    report,
    signals_as_interrupts,
    warnings_shown,
)

if TYPE_CHECKING:
    from majl_plugins.inference.batches import Outcome


def add_song_arguments(parser: argparse.ArgumentParser, folder: str) -> None:
    """Add the inputs, the output folder, the pitch range and what shapes the notes."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="audio or video files, folders to search, or - for stdin",
    )
    add("-o", "--output", metavar="DIR", default=folder, help=f"default: {folder}")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--fmin", type=float, metavar="HZ", help="the lowest pitch to report")
    add("--fmax", type=float, metavar="HZ", help="the highest pitch to report")
    add("--tuning", type=float, metavar="HZ", help="of A, such as 432 (default: the song's own)")
    add("--bpm", type=float, help="one tempo for notes.mid (default: the song's tempo map)")
    add("--quantize", action="store_true", help="snap the notes to the grid")
    add(
        "--grid", type=int, default=16, metavar="N", help="4, 8, 16 (default), 32; triplets: 12, 24"
    )
    add("--report", action="store_true", help="write report.html, a player with a piano roll")
    add("-q", "--quiet", action="store_true", help="no progress bar, and no line for each song")
    parser.set_defaults(run=run, after_song=None)


def run(arguments: argparse.Namespace) -> int:
    """Process every input; the exit code is 1 if any failed."""
    # NumPy reads this as it loads. Its products are small, and its idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with quick_imports():
        from majl_plugins.inference.batches import separate_files
        from majl_plugins.inference.options import Options

    def announce(outcome: "Outcome") -> None:
        if outcome.error:
            report(outcome.error)
        elif outcome.kept:
            print(
                printable(
                    f"{outcome.folder}: outputs exist and were kept; --overwrite replaces them."
                )
            )
        else:
            if not arguments.quiet:
                print(printable(f"{outcome.source} -> {outcome.folder}"))
            if arguments.after_song:
                arguments.after_song(arguments, outcome)

    names = {item.name for item in fields(Options)}
    options = Options(**{key: value for key, value in vars(arguments).items() if key in names})
    with signals_as_interrupts(), warnings_shown():
        outcomes = separate_files(
            arguments.inputs,
            arguments.output,
            chosen_model(arguments),
            options,
            progress=not arguments.quiet,
            on_outcome=announce,
        )
    failed = sum(outcome.error is not None for outcome in outcomes)
    if failed and len(outcomes) > 1:
        print(f"{failed} of {len(outcomes)} inputs failed.", file=sys.stderr)
    return int(failed > 0)
