"""What the readers made of a dataset's files, so that none is misread or left out in silence."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

logger = logging.getLogger(__name__)


@dataclass
class ReadingLog:
    """The text files `opened`, how tables were `understood`, and why files were `passed_over`."""

    opened: set[Path] = field(default_factory=set)
    understood: dict[Path, str] = field(default_factory=dict)
    passed_over: dict[Path, str] = field(default_factory=dict)


_current: ContextVar[ReadingLog | None] = ContextVar("reading_log", default=None)
# For each dataset's folder, the readings that have been logged.
_told: dict[Path, set[str]] = {}


@contextmanager
def recording(dataset: Path) -> Iterator[ReadingLog]:
    """Collect what readers report. From now on, that dataset's tables of one kind share a line."""
    _told[dataset.parent if dataset.is_file() else dataset] = set()
    log = ReadingLog()
    token = _current.set(log)
    try:
        yield log
    finally:
        _current.reset(token)


def opened(path: Path) -> None:
    """Record that a file was read."""
    if log := _current.get():
        log.opened.add(path)


def pass_over(path: Path, reason: str) -> None:
    """Record why a file, or all that is unused in a folder, is left out."""
    if log := _current.get():
        log.passed_over[path] = reason


def understood(path: Path, how: str, *, notable: bool) -> None:
    """Record how a table was read. With nobody recording, a `notable` reading is logged."""
    if log := _current.get():
        log.understood[path] = how
    elif notable:
        told = next((_told[folder] for folder in path.parents if folder in _told), None)
        if told is None:
            logger.warning("%s: %s.", path, how)
        elif how not in told:
            told.add(how)
            logger.warning("%s, and any file like it: %s.", path, how)
