"""Digests of files' content, by which an output knows its input."""

import json
import time
from collections.abc import Iterable
from pathlib import Path

import xxhash

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import write_json

_BLOCK_BYTES = 1 << 20
_CACHE_VERSION = 1
# File times can be this coarse, so a second edit within it may leave them as they were.
_CLOCK_TICK_NS = 2_000_000_000
_FINE_TICK_NS = 10_000_000


def fingerprint(path: Path) -> str:
    """32 hex digits that depend on every byte of the file, and not on its name or its times.

    XXH3 is faster than a disk. It tells files apart, but is no defence against forgery.
    """
    digest = xxhash.xxh3_128()
    try:
        with path.open("rb", buffering=0) as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
    except OSError as error:
        raise _unreadable(path, error) from error
    return digest.hexdigest()


def fingerprint_bytes(parts: Iterable[bytes | memoryview]) -> str:
    """The fingerprint of a file that would hold these parts, one after another."""
    digest = xxhash.xxh3_128()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def fingerprints(paths: Iterable[Path], cache: Path | None = None) -> dict[Path, str]:
    """Each file's fingerprint. With a `cache` file, untouched files are read only once.

    The cache only saves time: it may be missing or damaged.
    """
    known = _read_cache(cache) if cache else {}
    digests, settled = {}, {}
    for path in dict.fromkeys(paths):
        state = file_state(path)
        key = f"{path.absolute()}:{state}"
        digests[path] = known.get(key) or fingerprint(path)
        if state:
            settled[key] = digests[path]
    if cache and not settled.items() <= known.items():
        write_json(cache, {"version": _CACHE_VERSION, "files": known | settled})
    return digests


def file_state(path: Path, trusts_fine_times: bool = False) -> str:
    """Text that any write to the file changes. Empty while it is too new for that to hold.

    With `trusts_fine_times`, times that have more digits than a coarse clock gives settle sooner.
    """
    try:
        status = path.stat()
    except OSError as error:
        raise _unreadable(path, error) from error
    # Tools such as `cp -p` put the modification time back, but cannot do so with the change time.
    times = status.st_mtime_ns, status.st_ctime_ns
    is_fine = trusts_fine_times and status.st_mtime_ns % _FINE_TICK_NS != 0
    if time.time_ns() - max(times) <= (2 * _FINE_TICK_NS if is_fine else _CLOCK_TICK_NS):
        return ""
    return f"{status.st_ino}:{status.st_size}:{times[0]}:{times[1]}"


def _read_cache(cache: Path) -> dict[str, str]:
    try:
        content = json.loads(cache.read_bytes())
        files = content["files"] if content["version"] == _CACHE_VERSION else {}
        return {state: digest for state, digest in files.items() if isinstance(digest, str)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}


def _unreadable(path: Path, error: OSError) -> MajlError:
    return MajlError(f"{path}: cannot be read: {error.strerror or error}")
