"""`majl app`: a local page to drop songs on."""

import argparse
import time
import webbrowser
from contextlib import suppress
from importlib.util import find_spec

from majl_plugins.cli.arguments import add_half_arguments, chosen_model
from majl_plugins.cli.console import signals_as_interrupts
from majl_plugins.core.errors import require
from majl_plugins.core.text import user_path

_PACKAGES = ("flask", "verovio", "music21", "python_stretch")
_FOLDER = "~/Music/MAJL"


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Open a page that makes karaoke tracks, stems and scores of the songs that you drop on it. "
        "Only this computer can reach it."
    )
    add = parser.add_argument
    add("-o", "--output", metavar="DIR", default=_FOLDER, help=f"default: {_FOLDER}")
    add("--port", type=int, help="default: 7860, or any free one")
    add("--max-upload-mb", type=int, default=300, metavar="MB", help="default: 300")
    add("--no-browser", action="store_true", help="only print the page's address")
    add("--model", metavar="FILE", help="a model file or name (default: the shipped weights)")
    add("--lyrics-model", metavar="NAME", help="the speech model, for words that are not English")
    add_half_arguments(parser)
    parser.set_defaults(stems=(), device=None, precision="auto", runtime=None)


def run(arguments: argparse.Namespace) -> int:
    """Serve until Ctrl-C."""
    require(0 <= (arguments.port or 0) <= 65535, "--port must be from 0 to 65535.")
    require(arguments.max_upload_mb > 0, "--max-upload-mb must be 1 or more.")
    missing = " ".join(name for name in _PACKAGES if not find_spec(name))
    require(not missing, f"majl app needs the extra `app`: pip install {missing}")
    from majl_plugins.tools.app.library import Library
    from majl_plugins.tools.app.server import serving

    is_own = arguments.model or arguments.separator or arguments.estimator
    folder = user_path(arguments.output).absolute()
    library = Library(folder, chosen_model(arguments) if is_own else None, arguments.lyrics_model)
    with (
        suppress(KeyboardInterrupt),
        signals_as_interrupts(),
        serving(library, arguments.port, arguments.max_upload_mb) as address,
    ):
        print(f"MAJL is at {address}", flush=True)
        print(f"Ctrl-C stops it. The results stay in {folder}", flush=True)
        if not arguments.no_browser:
            webbrowser.open(address)
        while True:
            time.sleep(3600)
    return 0
