"""The `majl` command. Nothing heavy is imported until a subcommand runs."""

import argparse
import sys

from majl_plugins import __version__
from majl_plugins.cli import (
    app,
    audit,
    check,
    compare,
    download,
    evaluate,
    export,
    plugins,
    publish,
    songs,
    study,
    train,
)
from majl_plugins.cli.console import run_command


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    # These two take any YAML key as a flag.
    if words[:1] in (["train"], ["study"]):
        return run_command(lambda: (train if words[0] == "train" else study).run(words[1:]))
    parser = argparse.ArgumentParser(
        prog="majl", description="Separate songs and follow their pitch."
    )
    parser.add_argument("--version", action="version", version=f"majl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    songs.configure_separate(commands.add_parser("separate", help="songs to stems, pitch and MIDI"))
    songs.configure_transcribe(commands.add_parser("transcribe", help="songs to MIDI alone"))
    app.configure(commands.add_parser("app", help="open a local page to drop a song on"))
    check.configure(commands.add_parser("check", help="show how a dataset is understood"))
    audit.configure(commands.add_parser("audit", help="find wrong pitch labels in a dataset"))
    evaluate.configure(commands.add_parser("evaluate", help="score a model on a dataset"))
    compare.configure(commands.add_parser("compare", help="compare score files in pairs"))
    export.configure(commands.add_parser("export", help="write a model as an ONNX file"))
    publish.configure(commands.add_parser("publish", help="prepare a run for a model hub"))
    download.configure(commands.add_parser("download", help="fetch a public dataset"))
    plugins.configure(commands.add_parser("plugins", help="list or check what is registered"))
    commands.add_parser("train", help="train from a YAML file")
    commands.add_parser("study", help="compare training methods over several seeds")

    def run() -> int:
        arguments = parser.parse_args(words)
        return int(arguments.run(arguments))

    return run_command(run)
