"""How every command ends: a message and an exit code, not a traceback."""

import io
import sys
from collections.abc import Callable

from majl_plugins.core.errors import MajlError


def run_command(command: Callable[[], int]) -> int:
    """Run a command, printing what users can act on."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return command()
    except MajlError as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. No half-written file was kept.", file=sys.stderr)
        return 130


def report(error: Exception) -> None:
    """Print an error."""
    print(f"error: {printable(str(error))}", file=sys.stderr)


def printable(text: str) -> str:
    """Escape control characters, which a file name could use to drive the terminal."""
    return "".join(c if c >= " " or c == "\n" else repr(c)[1:-1] for c in text)
