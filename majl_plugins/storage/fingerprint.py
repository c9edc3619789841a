"""Digests of files' content, by which an output knows its input."""

import hashlib
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import xxhash

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.storage.atomic import read_json, write_json

_CACHE_VERSION = 1
# File times can be this coarse, so a second edit within it may leave them as they were.
_CLOCK_TICK_NS = 2_000_000_000


def fingerprint(path: Path) -> str:
    """32 hex digits that depend on every byte of the file, and not on its name or its times.

    XXH3 is faster than a disk. It tells files apart, but is no defence against forgery.
    """
    with explained(f"{path}: cannot be read"), path.open("rb", buffering=0) as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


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
    known, digests, settled = dict[str, str](), {}, {}
    with suppress(MajlError, LookupError):
        if cache and (content := read_json(cache))["version"] == _CACHE_VERSION:
            known = content["files"]
    for path in dict.fromkeys(paths):
        state = file_state(path)
        key = f"{path.absolute()}:{state}"
        digests[path] = known.get(key) or fingerprint(path)
        if state:
            settled[key] = digests[path]
    if cache and not settled.items() <= known.items():
        write_json(cache, {"version": _CACHE_VERSION, "files": known | settled})
    return digests


def file_state(path: Path) -> str:
    """Text that any write to the file changes. Empty while it is too new for that to hold."""
    with explained(f"{path}: cannot be read"):
        status = path.stat()
    # Tools such as `cp -p` put the modification time back, but cannot do so with the change time.
    times = status.st_mtime_ns, status.st_ctime_ns
    if time.time_ns() - max(times) <= _CLOCK_TICK_NS:
        return ""
    return f"{status.st_ino}:{status.st_size}:{times[0]}:{times[1]}"
