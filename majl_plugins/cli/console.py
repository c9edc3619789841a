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


def show_usage(words: list[str], usage: str) -> int | None:
    """For a command that starts with a file: if it asks for help or has none, the exit code."""
    if {"-h", "--help"} & set(words):
        print(usage)
        return 0
    if not words or words[0].startswith("-"):
        print(usage, file=sys.stderr)
        return 2
    return None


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
