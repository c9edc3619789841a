"""What all commands share: a quick start, and a message and exit code in place of a traceback."""

import gc
import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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


@contextmanager
def quick_imports() -> Iterator[None]:
    """Keep the garbage collector off PyTorch's objects, while they load and when Python exits."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def report(error: Exception) -> None:
    """Print an error."""
    print(f"error: {printable(str(error))}", file=sys.stderr)


def printable(text: str) -> str:
    """Escape control characters, which a file name could use to drive the terminal."""
    return "".join(c if c >= " " or c == "\n" else repr(c)[1:-1] for c in text)
