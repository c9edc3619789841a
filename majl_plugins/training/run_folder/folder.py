"""A run's output folder: one run at a time, and only ever the same run."""

import json
import logging
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any, TextIO

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line
from majl_plugins.data.datasets import GENERATED
from majl_plugins.storage.atomic import folder_lock, no_empty_folders, read_json, write_json
from majl_plugins.storage.authorship import LEDGER_NAME, written_by_majl
from majl_plugins.training import distributed
from majl_plugins.training.config.stored_runs import FORMAT_VERSION, RECORD
from majl_plugins.training.run_folder.ownership import CHECKPOINT, remove

START_AGAIN = "Choose another --output_folder, or delete this one to start again."
SCRATCH = ".partial-scratch"
FINGERPRINTS = ".fingerprints.json"
_OUT_OF_MEMORY = ".out_of_memory"
_RUNS_LOG = re.compile(rb"^[\d-]{10} [\d:]{8},\d{3} Output folder: ", re.MULTILINE)


class _Log(logging.Handler):
    """Prints each message as one line of text, and keeps it for the log file until that opens."""

    def __init__(self) -> None:
        super().__init__()
        self.new_file: Path | None = None
        self._file: TextIO | None = None
        self._unwritten: list[str] = []
        self._console = sys.stdout

    def emit(self, record: logging.LogRecord) -> None:
        line = one_line(record.getMessage())
        self._unwritten.append(f"{logging.Formatter().formatTime(record)} {line}\n")
        # Training outlasts a closed pipe, and what fills the disk is reported by the next save.
        with suppress(OSError, ValueError):
            print(line, file=self._console, flush=True)
        with suppress(OSError):
            self._write()

    def open(self, folder: Path) -> None:
        """Add to the run's log. A `log.txt` that is someone else's leaves it `log-2.txt`."""
        names = chain(["log.txt"], (f"log-{number}.txt" for number in count(2)))
        path = next(folder / name for name in names if _is_free_for_log(folder / name))
        self.new_file = None if path.exists() else path
        try:
            self._file = path.open("a", encoding="utf-8", errors="replace")
            self._write()
        except OSError as error:
            raise MajlError(f"{path}: cannot be written: {error.strerror}") from error

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        super().close()

    def _write(self) -> None:
        if self._file:
            lines, self._unwritten = self._unwritten, []
            self._file.writelines(lines)
            self._file.flush()


def _is_free_for_log(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(_RUNS_LOG.search(file.read(1 << 20)))
    return not os.path.lexists(path)


@contextmanager
def occupy(folder: Path) -> Iterator[Callable[[], None]]:
    """Lock the folder and log to the console; other processes stay quiet.

    Yields what opens the log file, for when the run is recorded. A new run that is refused before
    it has trained leaves nothing behind.
    """
    logger, log = logging.getLogger("majl_plugins"), _Log()

    def enter() -> None:
        stack.enter_context(no_empty_folders(folder))
        try:
            # Not the folder's own lock, which lies in a parent that may be read-only.
            stack.enter_context(folder_lock(folder / RECORD, wait=False))
        except MajlError as error:
            cause = error.__cause__
            if isinstance(cause, TimeoutError):
                raise MajlError(f"{folder}: another run is using this folder.") from error
            reason = cause.strerror if isinstance(cause, OSError) else error
            raise MajlError(f"{folder}: cannot be written: {reason}") from error
        _refuse_foreign_bookkeeping(folder)
        stack.enter_context(_undone_if_refused(folder, log))
        stack.callback(shutil.rmtree, folder / SCRATCH, ignore_errors=True)
        stack.callback(log.close)
        logger.addHandler(log)
        stack.callback(logger.removeHandler, log)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)

    with ExitStack() as stack:
        if distributed.rank():
            # Without a handler, Python would print this process's warnings too.
            logger.addHandler(quiet := logging.NullHandler())
            stack.callback(logger.removeHandler, quiet)
        distributed.on_main(enter)
        yield lambda: distributed.on_main(lambda: log.open(folder))


def _refuse_foreign_bookkeeping(folder: Path) -> None:
    path = folder / FINGERPRINTS
    with suppress(OSError, ValueError, AttributeError):
        if json.loads(path.read_bytes()).keys() == {"version", "files"}:
            return
    # Beside a record it is the run's, and damaged.
    if os.path.lexists(path) and not (folder / RECORD).exists():
        raise MajlError(f"{folder}: holds a {FINGERPRINTS} that is not a run's. Move it away.")


@contextmanager
def _undone_if_refused(folder: Path, log: _Log) -> Iterator[None]:
    def work() -> set[Path]:
        return {*folder.glob("stage*/checkpoints"), *folder.glob("pseudo_labels/*")}

    names = (RECORD, FINGERPRINTS, LEDGER_NAME, *GENERATED)
    absent = {name for name in names if not os.path.lexists(folder / name)}
    work_before, own_before = work(), written_by_majl(folder) if RECORD in absent else set()
    try:
        yield
    except MajlError:
        if RECORD in absent and work() <= work_before:
            made = (written_by_majl(folder) - own_before) | (absent - set(GENERATED))
            remove(folder, (made | {log.new_file.name}) if log.new_file else made)
            for name in absent & set(GENERATED):
                shutil.rmtree(folder / name, ignore_errors=True)
        raise


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Mark the folder as this run's."""
    write_json(folder / RECORD, record | {"format_version": FORMAT_VERSION})
    with suppress(OSError):
        if not (folder / _OUT_OF_MEMORY).stat().st_size:
            (folder / _OUT_OF_MEMORY).unlink()


def mark_out_of_memory(folder: Path) -> None:
    """Any process may call this. The mark lasts until a command takes the folder again."""
    (folder / _OUT_OF_MEMORY).touch()


def may_lower_memory(folder: Path) -> bool:
    """Whether the run ran out of memory. One that the system killed for it has saved no step."""
    saved = [*folder.glob(f"stage*/checkpoints/{CHECKPOINT}"), *folder.glob("stage*/history.json")]
    return (folder / _OUT_OF_MEMORY).exists() or not saved


def read_history(stage_folder: Path, name: str = "history.json") -> list[dict[str, Any]]:
    """A stage's epochs so far, or the points of its `curve.json`."""
    path = stage_folder / name
    return read_json(path, list) if path.exists() else []
