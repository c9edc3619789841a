"""`majl separate`."""

import argparse
import signal
import sys
import threading
from dataclasses import fields
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import add_model_arguments, chosen_model
from majl_plugins.cli.console import printable, quick_imports, report

if TYPE_CHECKING:
    from majl_plugins.inference.batches import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = "Write vocals, accompaniment, f0.csv and notes.mid in DIR/<song>/."
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="audio files, or folders to search")
    add("-o", "--output", metavar="DIR", default="separated", help="default: separated")
    add_model_arguments(parser)
    add(
        "--format",
        choices=("wav", "flac", "mp3"),
        type=str.lower,
        default="wav",
        help="of the stems",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--fmin", type=float, metavar="HZ", help="the lowest pitch to report")
    add("--fmax", type=float, metavar="HZ", help="the highest pitch to report")
    add(
        "--voicing-threshold",
        type=float,
        default=0.5,
        metavar="P",
        help="from 0 to 1 (default: 0.5)",
    )
    add("--viterbi", action="store_true", help="smooth the pitch curve")
    add("--pitch-bends", action="store_true", help="follow the curve with the MIDI pitch wheel")
    add("--plot", action="store_true", help="draw plot.png")
    add("--report", action="store_true", help="write report.html, with the picture and players")
    add("-q", "--quiet", action="store_true", help="no progress bar, and no line for each song")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Separate every input; the exit code is 1 if any failed."""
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
        elif not arguments.quiet:
            print(printable(f"{outcome.source} -> {outcome.folder}"))

    # Being terminated then clears unfinished files away, as Ctrl-C does.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    options = Options(**{item.name: getattr(arguments, item.name) for item in fields(Options)})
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
