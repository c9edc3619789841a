"""`majl app`: a local page to drop a song on."""

import argparse
import time
from contextlib import suppress
from importlib.util import find_spec

from majl_plugins.cli.console import signals_as_interrupts
from majl_plugins.core.errors import require


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Open a page to drop a song on, choose its stems, key and speed, listen, and download. "
        "Only this computer can reach it."
    )
    add = parser.add_argument
    add("--port", type=int, help="default: 7860, or any free one")
    add("--max-upload-mb", type=int, default=300, metavar="MB", help="default: 300")
    add("--no-browser", action="store_true", help="only print the page's address")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Serve until Ctrl-C."""
    require(0 <= (arguments.port or 0) <= 65535, "--port must be from 0 to 65535.")
    require(arguments.max_upload_mb > 0, "--max-upload-mb must be 1 or more.")
    require(
        find_spec("gradio"), "majl app needs the extra `app`: pip install gradio python-stretch"
    )
    import webbrowser

    from majl_plugins.tools.app.server import serving

    with (
        suppress(KeyboardInterrupt),
        signals_as_interrupts(),
        serving(arguments.port, arguments.max_upload_mb) as address,
    ):
        print(f"MAJL is at {address}", flush=True)
        print("Ctrl-C stops it, and removes what you have not downloaded.", flush=True)
        if not arguments.no_browser:
            webbrowser.open(address)
        while True:
            time.sleep(3600)
    return 0
