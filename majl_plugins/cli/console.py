"""What all commands share: a quick start, and a message and exit code in place of a traceback."""

import atexit
import errno
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from importlib.util import find_spec
from typing import Any, TextIO

from majl_plugins.core.errors import MajlError, on_warning
from majl_plugins.core.text import one_line, printable

_FULL = "For the full one, run `pip install .` in MAJL's folder."


def run_command(command: Callable[[], int]) -> int:
    """Run a command, printing what users can act on."""
    # PyTorch reads this as it loads. An operation that Apple's GPUs lack then runs on the CPU.
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")
    # As libraries load and as Python exits, the collector would walk their objects over and over.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    out, err = (stream and _Lasting(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            return command()
        except MajlError as error:
            report(error)
        except ModuleNotFoundError as error:
            if find_spec("torch"):
                raise
            report(f"This needs {error.name}, which the light installation lacks. {_FULL}")
        except KeyboardInterrupt as error:
            notes = getattr(error, "__notes__", ["No half-written file was kept."])
            print("Interrupted.", *notes, file=sys.stderr)
            return 130
        return 1


class _Lasting:
    """A stream that takes any character, and whose reader may go away, as `head` does."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            # Windows calls a closed pipe an invalid argument. A closed terminal gives EIO.
            if error.errno not in (errno.EPIPE, errno.EINVAL, errno.EIO):
                raise
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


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
def signals_as_interrupts() -> Iterator[None]:
    """Let `kill` and a closed terminal clear unfinished files away, as Ctrl-C does."""

    def interrupt(*_: object) -> None:
        # A closing terminal signals twice, and the second must not cut the clearing short.
        for number in before:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if is_main and hasattr(signal, name)]
    # What `nohup` has set to be ignored stays so.
    before = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        for number in before:
            signal.signal(number, interrupt)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def say(text: str, stream: TextIO) -> None:
    """Print one line, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(one_line(text), stream)


def warnings_shown(once: bool = False) -> AbstractContextManager[None]:
    """Print the package's warnings as errors are printed, clear of any progress bar."""
    show = cache(say) if once else say
    return on_warning(lambda text: show(f"warning: {text}", sys.stderr))


def report(error: Exception | str) -> None:
    """Print an error."""
    subject, colon, cause = str(error).partition(": ")
    # A message may have several lines, but the name of the file that it starts with has one.
    if os.path.lexists(subject.partition(", line ")[0]):
        subject = one_line(subject)
    print(f"error: {printable(subject + colon + cause)}", file=sys.stderr)
