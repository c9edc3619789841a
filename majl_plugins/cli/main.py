"""The `majl` command. Nothing heavy is imported until a subcommand runs."""

import argparse
import sys

from majl_plugins import __version__
from majl_plugins.cli import evaluate, plugins, separate, train
from majl_plugins.cli.console import run_command


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    if words[:1] == ["train"]:
        return run_command(lambda: train.run(words[1:]))
    parser = argparse.ArgumentParser(
        prog="majl", description="Separate songs and follow their pitch."
    )
    parser.add_argument("--version", action="version", version=f"majl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    separate.configure(commands.add_parser("separate", help="songs to stems, pitch and MIDI"))
    evaluate.configure(commands.add_parser("evaluate", help="score a model on a dataset"))
    plugins.configure(commands.add_parser("plugins", help="list or check what is registered"))
    commands.add_parser("train", help="train from a YAML file")
    arguments = parser.parse_args(words)
    return run_command(lambda: arguments.run(arguments))
