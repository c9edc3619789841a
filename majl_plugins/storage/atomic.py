"""Writing files so that a final name never holds half of one."""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from majl_plugins.core.errors import MajlError

if TYPE_CHECKING:
    from filelock import BaseFileLock

_SCRATCH = re.compile(r"(\.partial-[0-9a-f]{12})(\.lock)?")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it once the block succeeds."""
    temporary = path.with_name(f".partial-{uuid4().hex[:12]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` once the block succeeds."""
    with scratch_folder(folder) as staging:
        yield staging
        if folder.is_dir():
            for file in sorted(staging.iterdir()):
                os.replace(file, folder / file.name)
        else:
            staging.rename(folder)


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder beside `folder`, and remove it after the block.

    It is locked meanwhile, which tells it from one that a killed process has left.
    """
    scratch = folder.with_name(f".partial-{uuid4().hex[:12]}")
    lock = _lock_of(scratch)
    try:
        scratch.parent.mkdir(parents=True, exist_ok=True)
        # Where the file system has no locks, nobody gets one, and so nothing is cleared away.
        with suppress(OSError, NotImplementedError):
            lock.acquire()
        scratch.mkdir()
        yield scratch
    except OSError as error:
        raise _unwritable(folder, error) from error
    finally:
        _remove(scratch, lock)


def clear_leftovers(parent: Path) -> None:
    """Remove the scratch folders of processes that were killed."""
    with suppress(OSError):
        found = filter(None, map(_SCRATCH.fullmatch, os.listdir(parent)))
        for scratch in {parent / match[1] for match in found}:
            with suppress(OSError, NotImplementedError):
                (lock := _lock_of(scratch)).acquire()
                _remove(scratch, lock)


def _lock_of(scratch: Path) -> "BaseFileLock":
    from filelock import FileLock

    return FileLock(f"{scratch}.lock", timeout=0)


def _remove(scratch: Path, lock: "BaseFileLock") -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    lock.release()
    with suppress(OSError):
        os.unlink(lock.lock_file)


def _unwritable(path: Path, error: OSError) -> MajlError:
    return MajlError(f"{path}: cannot be written: {error.strerror or error}")


def write_bytes(path: Path, content: bytes) -> None:
    """Write a whole file atomically."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    """Write indented JSON atomically."""
    write_bytes(path, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path, kind: Callable[[Any], Any] = dict) -> Any:
    """What `write_json` wrote, as a `kind`."""
    try:
        return kind(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise MajlError(f"{path}: damaged ({error}).") from error
