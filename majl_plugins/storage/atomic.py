"""Writing files so that a final name never holds half of one, and one writer at a time."""

import errno
import hashlib
import json
import os
import re
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from majl_plugins.core.errors import MajlError, explained, require

_LOCK = re.compile(r"\.partial-[0-9a-f]{12}\.lock")
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it once the block succeeds."""
    temporary = path.with_name(f".partial-{uuid4().hex[:12]}{path.suffix}")
    try:
        with explained(f"{path}: cannot be written"):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def move_into(staging: Path, folder: Path) -> None:
    """Move a folder's files, hidden ones first. A new `folder` gets them all in one step."""
    if not folder.is_dir():
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            staging.rename(folder)
            return
        except OSError:
            # Another command may just have made it, for a folder inside it.
            if not folder.is_dir():
                raise
    for file in sorted(staging.iterdir(), key=lambda file: not file.name.startswith(".")):
        os.replace(file, folder / file.name)


@contextmanager
def scratch_folder(folder: Path, parent: Path | None = None) -> Iterator[Path]:
    """Yield a hidden folder beside `folder`, or in `parent`, and remove it after the block.

    It is locked meanwhile, which tells it from one that a killed process has left.
    """
    scratch = (parent or folder.parent) / f".partial-{uuid4().hex[:12]}"
    with explained(f"{folder}: cannot be written"), _locked(Path(f"{scratch}.lock"), wait=True):
        try:
            scratch.mkdir()
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def folder_lock(folder: Path, *, wait: bool = True) -> Iterator[None]:
    """Keep other threads and processes from a folder or file, which need not exist yet.

    Hold it from the check of what is there to the last rename. It leaves no file behind. Without
    `wait`, a folder that is in use raises `MajlError`.
    """
    place = Path(os.path.realpath(folder))
    digest = hashlib.sha256(os.fsencode(folded_name(place.name))).hexdigest()
    with ExitStack() as stack:
        with explained(f"{folder}: cannot be written"):
            try:
                stack.enter_context(_locked(place.parent / f".partial-{digest[:12]}.lock", wait))
            except TimeoutError as error:
                raise MajlError(f"{folder}: another command is writing there.") from error
        yield


@contextmanager
def claiming(folder: Path, names: Iterable[str], *, overwrite: bool) -> Iterator[None]:
    """Lock a command's output folder. Unless told to `overwrite`, refuse one with these files."""
    with no_empty_folders(folder), folder_lock(folder, wait=False):
        require(folder.is_dir() or not os.path.lexists(folder), f"{folder}: is not a folder.")
        if not overwrite and (taken := [name for name in names if os.path.lexists(folder / name)]):
            raise MajlError(f"{folder}: holds {taken[0]}. Add --overwrite to replace it.")
        yield


def folded_name(name: str) -> str:
    """One spelling for the names that some file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


@contextmanager
def no_empty_folders(folder: Path) -> Iterator[None]:
    """After the block, remove `folder` and its parents if they are new and still empty."""
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        yield
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


def clear_leftovers(parent: Path) -> None:
    """Remove the scratch folders and the locks of processes that were killed."""
    with suppress(OSError), os.scandir(parent) as entries:
        for lock in [Path(entry) for entry in entries if _LOCK.fullmatch(entry.name)]:
            with suppress(OSError), _locked(lock, wait=False) as is_held:
                if is_held:
                    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[bool]:
    """Lock a file that exists only meanwhile. Yields False where the file system has no locks."""
    from filelock import FileLock

    # A soft lock that a killed job left on another machine would keep everyone out for ever.
    lock = FileLock(path, timeout=-1 if wait else 0, fallback_to_soft=False)
    try:
        # Another command may clear the empty folder away as the lock is made.
        with suppress(FileNotFoundError):
            lock.acquire()
        if not lock.is_locked:
            lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def write_bytes(path: Path, content: bytes) -> None:
    """Write a whole file atomically."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    """Write indented JSON atomically."""
    write_bytes(path, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path, kind: Callable[[Any], Any] = dict) -> Any:
    """What `write_json` wrote, as a `kind`."""
    with explained(f"{path}: damaged", OSError, ValueError, TypeError):
        return kind(json.loads(path.read_bytes()))


def is_json(value: Any) -> bool:
    """Whether JSON can hold the value."""
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
