"""A run's output folder: one run at a time, its log, and the files that are the run's own."""

import logging
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line
from majl_plugins.data.datasets import GENERATED
from majl_plugins.storage import record
from majl_plugins.storage.atomic import (
    folder_lock,
    no_empty_folders,
    read_json,
    write_bytes,
    write_json,
)
from majl_plugins.training import distributed
from majl_plugins.training.config.stored_runs import RECORD, RESOLVED

logger = logging.getLogger(__name__)

MODEL = "model.safetensors"
SCRATCH = ".partial-scratch"
FINGERPRINTS = ".majl-fingerprints.json"
CHECKPOINT = "CKPT+step[0-9]*-epoch[0-9]*"
OUT_OF_MEMORY = ".out_of_memory"
_OUTPUTS = (
    *(MODEL, "results.json", "curves.png", "pseudo_labels/report.json", f"stage[0-9]/{MODEL}"),
    *(f"stage[0-9]/{name}.json" for name in ("history", "curve", "start", "scores")),
)
_CHECKPOINTS = tuple(f"stage[0-9]/checkpoints/{CHECKPOINT}/{x}" for x in ("*.ckpt", "CKPT.yaml"))
# Several processes write these at once, so they are recorded only to be removed.
_LABELS = f"pseudo_labels/*-{'[0-9a-f]' * 8}.safetensors"
_RUNS_LOG = re.compile(rb"^[\d-]{10} [\d:]{8},\d{3} Output folder: ", re.MULTILINE)


class _Log(logging.Handler):
    """Prints each message as one line of text, and keeps it until the log file is known."""

    def __init__(self) -> None:
        super().__init__()
        self.path: Path | None = None
        self._unwritten: list[str] = []
        self._console = sys.stdout

    def emit(self, record: logging.LogRecord) -> None:
        line = one_line(record.getMessage())
        self._unwritten.append(f"{logging.Formatter().formatTime(record)} {line}\n")
        # Training outlasts a closed pipe, and what fills the disk is reported by the next save.
        with suppress(OSError, ValueError):
            print(line, file=self._console, flush=True)
        self.flush()

    def flush(self) -> None:
        if self.path and self._unwritten:
            with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as file:
                file.writelines(self._unwritten)
                self._unwritten = []

    def open(self, folder: Path) -> None:
        """Add to the run's log. A `log.txt` that is someone else's leaves it `log-2.txt`."""
        names = chain(["log.txt"], (f"log-{number}.txt" for number in count(2)))
        self.path = next(folder / name for name in names if _is_free_for_log(folder / name))
        self.flush()


def _is_free_for_log(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(_RUNS_LOG.search(file.read(1 << 20)))
    return not os.path.lexists(path)


@contextmanager
def occupy(folder: Path) -> Iterator[Callable[[Path], None]]:
    """Lock the folder and log to the console; other processes stay quiet.

    Yields what opens the log file, for when the run is recorded. A new run that is refused before
    it has trained leaves nothing behind.
    """
    package, log = logging.getLogger("majl_plugins"), _Log()

    def lock() -> None:
        stack.enter_context(no_empty_folders(folder))
        try:
            # Not the folder's own lock, which lies in a parent that may be read-only.
            stack.enter_context(folder_lock(folder / RECORD, wait=False))
        except MajlError as error:
            if isinstance(error.__cause__, TimeoutError):
                raise MajlError(f"{folder}: another run is using this folder.") from error
            raise
        stack.enter_context(_undone_if_refused(folder, log))
        stack.callback(shutil.rmtree, folder / SCRATCH, ignore_errors=True)

    with ExitStack() as stack:
        distributed.on_main(lock)
        # Without a handler, Python would print the other processes' warnings too.
        package.addHandler(handler := logging.NullHandler() if distributed.rank() else log)
        stack.callback(package.removeHandler, handler)
        stack.callback(package.setLevel, package.level)
        package.setLevel(logging.INFO)
        yield log.open


@contextmanager
def _undone_if_refused(folder: Path, log: _Log) -> Iterator[None]:
    before = set(folder.iterdir())
    try:
        yield
    except MajlError:
        has_worked = any(folder.glob("stage*/checkpoints")) or _names(folder, _LABELS)
        if folder / RECORD not in before and not (has_worked and (folder / RECORD).exists()):
            if folder / record.RECORD_NAME not in before:
                record.remove_written(folder, record.written_by_majl(folder))
            made = {folder / name for name in (RECORD, RESOLVED, FINGERPRINTS, record.RECORD_NAME)}
            for path in (made | {log.path or folder / RECORD}) - before:
                path.unlink(missing_ok=True)
            for path in {folder / name for name in GENERATED} - before:
                shutil.rmtree(path, ignore_errors=True)
        raise


def refuse_users_files(folder: Path, is_new: bool) -> None:
    """Raise if the run would replace a file that is not its own, or take it for its own."""
    has_run = (folder / RECORD).exists()
    if has_run and not record.Record.read(folder).files:
        # Earlier releases did not record their files, which are adopted by name once.
        found = _names(folder, *_OUTPUTS, *_CHECKPOINTS)
        record.record_written(folder, [name for name in found if (folder / name).is_file()])
    unknown = () if has_run else (RESOLVED, _LABELS)
    names = _names(
        folder, *_OUTPUTS, *unknown, *([f"stage[0-9]/checkpoints/{CHECKPOINT}/*"] if is_new else ())
    )
    record.refuse_foreign(folder, names, "Move that away, or choose another --output_folder.")


def record_run(folder: Path, content: dict[str, Any], recipe: str, is_new: bool) -> None:
    """Write `run.json` and the recipe. A new run first removes what a debug run has left."""
    if is_new and (folder / RECORD).exists():
        logger.info("Replacing the outputs of the --debug run in this folder.")
        record.record_written(folder, _names(folder, _LABELS))
        places = ("stage*/**/*", "pseudo_labels/*", "tensorboard/*/*", "profiler_logs/*")
        record.remove_written(folder, _names(folder, *_OUTPUTS, *places))
    write_json(folder / RECORD, content)
    with suppress(OSError):
        if not (folder / OUT_OF_MEMORY).stat().st_size:
            (folder / OUT_OF_MEMORY).unlink()
    written = record.Record.read(folder)
    if RESOLVED in written.files and (folder / RESOLVED).exists() and not written.proves(RESOLVED):
        logger.info("%s has been edited, and is left as it is.", folder / RESOLVED)
    else:
        with record.replacing(folder, RESOLVED) as staged:
            staged.write_bytes(recipe.encode())


def write_own(folder: Path, name: str, content: Any) -> None:
    """Write one of the run's files from bytes, or else as JSON. Every process must call this."""

    def write() -> None:
        with record.replacing(folder, name) as staged:
            (write_bytes if isinstance(content, bytes) else write_json)(staged, content)

    distributed.on_main(write)


@contextmanager
def recording_new(folder: Path, pattern: str) -> Iterator[None]:
    """For files that a library writes: those that match and appear during the block."""
    before = _names(folder, pattern)
    try:
        yield
    finally:
        new = [name for name in _names(folder, pattern) - before if (folder / name).is_file()]
        if new and distributed.rank() == 0:
            record.record_written(folder, new)


def may_lower_memory(folder: Path) -> bool:
    """Whether the run ran out of memory. One that the system killed for it has saved no step."""
    saved = _names(folder, *_CHECKPOINTS, "stage[0-9]/history.json")
    return (folder / OUT_OF_MEMORY).exists() or not saved


def read_history(stage_folder: Path, name: str = "history.json") -> list[dict[str, Any]]:
    """A stage's epochs so far, or the points of its `curve.json`."""
    path = stage_folder / name
    return read_json(path, list) if path.exists() else []


def _names(folder: Path, *patterns: str) -> set[str]:
    return {path.relative_to(folder).as_posix() for each in patterns for path in folder.glob(each)}
