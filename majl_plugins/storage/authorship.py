"""Proof that MAJL wrote a file, without which it is never replaced or removed.

A name is no proof. A file is MAJL's while it has the content that was recorded when it was written.
"""

import json
import os
import stat
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import write_json
from majl_plugins.storage.fingerprint import file_state, fingerprint
from majl_plugins.storage.versions import check_version

LEDGER_NAME = ".majl-files.json"
FORMAT_VERSION = 1


class Seal(NamedTuple):
    """A file's content. While the file is in the same `state`, it need not be read to be known."""

    size: int
    fingerprint: str
    state: str = ""

    @classmethod
    def of(cls, path: Path) -> "Seal":
        """Read the whole file."""
        state = file_state(path)
        digest = fingerprint(path)
        return cls(path.stat().st_size, digest, state)

    def holds(self, path: Path) -> bool:
        """Whether `path` is a file with this content. A link to one is not."""
        try:
            status = path.lstat()
            if not stat.S_ISREG(status.st_mode) or status.st_size != self.size:
                return False
            if self.state and self.state == file_state(path):
                return True
            return self.fingerprint == fingerprint(path)
        except (OSError, MajlError):
            return False


def record_written(folder: Path, names: Iterable[str]) -> None:
    """Add these files, as they are now, to the folder's ledger. Names may hold `/`."""
    seals = {name: seal for name, seal in _ledger(folder).items() if (folder / name).exists()}
    seals |= {name: Seal.of(folder / name) for name in names}
    write_json(folder / LEDGER_NAME, {"version": FORMAT_VERSION, "files": seals})


def record_ahead(folder: Path, staged: Mapping[str, Path]) -> None:
    """Add files that are about to be renamed to these names, so that a kill loses no proof."""
    seals = {name: seal for name, seal in _ledger(folder).items() if (folder / name).exists()}
    for name, path in staged.items():
        # The file that it replaces keeps its seal under a second spelling of the same path.
        if name in seals and seals[name].holds(folder / name):
            seals[f"{name}/"] = seals[name]
        seals[name] = Seal.of(path)
    write_json(folder / LEDGER_NAME, {"version": FORMAT_VERSION, "files": seals})


def written_by_majl(folder: Path, among: Collection[str] | None = None) -> set[str]:
    """The files in the folder's ledger, or those `among` them, that are as they were written."""
    seals = ((name.removesuffix("/"), seal) for name, seal in _ledger(folder).items())
    wanted = ((name, seal) for name, seal in seals if among is None or name in among)
    return {name for name, seal in wanted if seal.holds(folder / name)}


def refuse_foreign(folder: Path, names: Iterable[str], ours: Collection[str], advice: str) -> None:
    """Raise `MajlError` if writing `names` would replace anything but the files that are `ours`."""
    foreign = [name for name in names if name not in ours and os.path.lexists(folder / name)]
    if foreign:
        listed = ", ".join(sorted(foreign))
        raise MajlError(
            f"{folder} holds {listed}, which MAJL did not write or which changed since. {advice}"
        )


def is_drawn(path: Path, *sizes: tuple[int, int]) -> bool:
    """For a picture from before the ledger: a PNG as Matplotlib saved it, in one of those sizes."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(64)
    size = int.from_bytes(head[16:20]), int.from_bytes(head[20:24])
    return head.startswith(b"\x89PNG") and b"Software\0Matplotlib" in head and size in sizes


def _ledger(folder: Path) -> dict[str, Seal]:
    """Empty if it is missing or damaged: nothing is then proved."""
    path = folder / LEDGER_NAME
    try:
        content = json.loads(path.read_bytes())
        version, files = content["version"], content["files"]
        seals = {name: Seal(*seal) for name, seal in files.items() if _stays_inside(name)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}
    check_version(path, version, FORMAT_VERSION)
    return seals


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts
