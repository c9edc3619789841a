"""The `majl` command. Only the chosen subcommand's module is imported."""

import argparse
import os
import sys
from importlib import import_module

from majl_plugins import __version__
from majl_plugins.cli.console import run_command, warnings_shown

_COMMANDS = {
    "separate": "songs to stems, pitch and MIDI",
    "transcribe": "songs to MIDI alone",
    "app": "open a local page to drop a song on",
    "check": "show how a dataset is understood",
    "audit": "find wrong pitch labels in a dataset",
    "evaluate": "score a model on a dataset",
    "compare": "compare score files in pairs",
    "export": "write a model as an ONNX file",
    "publish": "prepare a run for a model hub",
    "download": "fetch a public dataset",
    "plugins": "list or check what is registered",
    "train": "train from a YAML file",
    "study": "compare training methods over several seeds",
}


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand and return its exit code."""
    return run_command(lambda: _run(sys.argv[1:] if argv is None else argv))


def _run(words: list[str]) -> int:
    parser = argparse.ArgumentParser("majl", description="Separate songs and follow their pitch.")
    parser.add_argument("--version", action="version", version=f"majl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    parsers = {name: commands.add_parser(name, help=text) for name, text in _COMMANDS.items()}
    name = parser.parse_args(words[:1]).command
    if is_for_songs := name in ("separate", "transcribe"):
        # NumPy reads this as it loads. Its products are small, and its idle threads would spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    module = import_module(f"majl_plugins.cli.{'songs' if is_for_songs else name}")
    # These two take any YAML key as a flag.
    if name in ("train", "study"):
        return module.run(words[1:])
    module.configure(parsers[name])
    with warnings_shown():
        return module.run(parser.parse_args(words))
