"""What all commands share: a quick start, and a message and exit code in place of a traceback."""

import errno
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from importlib.util import find_spec
from typing import Any, TextIO, cast

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line, printable

_FULL = "For the full one, run `pip install .` in MAJL's folder."


def run_command(command: Callable[[], int]) -> int:
    """Run a command, printing what users can act on."""
    # PyTorch reads this as it loads. An operation that Apple's GPUs lack then runs on the CPU.
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is not None:
                lasting = stack.enter_context(redirect(cast(TextIO, _Lasting(stream))))
                stack.callback(lasting.flush)
        return _exit_code(command)


class _Lasting:
    """A stream whose reader may go away, as `head` does, without ending the command."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._outlasting_the_reader():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._outlasting_the_reader():
            self._stream.flush()

    @contextmanager
    def _outlasting_the_reader(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Windows calls a closed pipe an invalid argument. A closed terminal gives EIO.
            if error.errno not in (errno.EPIPE, errno.EINVAL, errno.EIO):
                raise
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def _exit_code(command: Callable[[], int]) -> int:
    try:
        return command()
    except MajlError as error:
        report(error)
        return 1
    except ModuleNotFoundError as error:
        if find_spec("torch"):
            raise
        report(MajlError(f"This needs {error.name}, which the light installation lacks. {_FULL}"))
        return 1
    except KeyboardInterrupt as error:
        notes = getattr(error, "__notes__", ["No half-written file was kept."])
        print("Interrupted.", *notes, file=sys.stderr)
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


class _WarningPrinter(logging.Handler):
    def __init__(self, once: bool) -> None:
        super().__init__(logging.WARNING)
        self._print = cache(say) if once else say

    def emit(self, record: logging.LogRecord) -> None:
        self._print(f"warning: {record.getMessage()}", sys.stderr)


@contextmanager
def warnings_shown(once: bool = False) -> Iterator[None]:
    """Print the package's warnings as errors are printed, clear of any progress bar."""
    logger, handler = logging.getLogger("majl_plugins"), _WarningPrinter(once)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def report(error: Exception) -> None:
    """Print an error."""
    subject, colon, cause = str(error).partition(": ")
    # A message may have several lines, but the name of the file that it starts with has one.
    if os.path.lexists(subject.partition(", line ")[0]):
        subject = one_line(subject)
    print(f"error: {printable(subject + colon + cause)}", file=sys.stderr)
