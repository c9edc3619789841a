"""The record of what MAJL wrote in a folder, without which it replaces and removes nothing.

A name is no proof. A file is MAJL's while it has the content that was recorded when it was written.
Songs, runs, indexes, score tables and publications all keep this one record.
"""

import json
import logging
import os
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from majl_plugins.core.errors import MajlError, explained
from majl_plugins.storage.atomic import atomic_path, folder_lock, scratch_folder, write_json
from majl_plugins.storage.fingerprint import fingerprint
from majl_plugins.storage.versions import check_version

logger = logging.getLogger(__name__)

RECORD_NAME = ".majl.json"
# Versions 1 and 2 were for songs alone. Runs and studies then kept a ledger under another name.
FORMAT_VERSION = 3
_LEDGER_NAME, _LEDGER_VERSION = ".majl-files.json", 1
# The value of a setting that an earlier version did not record.
UNKNOWN = "?"
# Version 1 renamed a song's files after its record, within this time.
_RENAMING_NS = 2_000_000_000
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)


class Written(NamedTuple):
    """A file as MAJL wrote it.

    Args:
        size, fingerprint, modified_ns: Of the file. They are 0 or empty where they are not known.
        settings: What decided its content, for whoever wants to know if it is still right.
        replaces: The fingerprint of MAJL's earlier file, which a kill may have left in its place.
    """

    size: int = 0
    fingerprint: str = ""
    modified_ns: int = 0
    settings: dict[str, Any] | None = None
    replaces: str = ""

    @classmethod
    def of(cls, path: Path, settings: dict[str, Any] | None = None) -> "Written":
        """Read the whole file."""
        status = path.stat()
        return cls(status.st_size, fingerprint(path), status.st_mtime_ns, settings)


@dataclass
class Record:
    """The `files` that MAJL wrote, by their paths from the `folder`, and what they are `about`."""

    folder: Path
    files: dict[str, Written] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    _saved_ns: int = field(default=0, compare=False)

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """Empty if it is missing or damaged: nothing is then proved. A newer one is refused."""
        record, path = cls(folder), folder / RECORD_NAME
        with suppress(*_DAMAGE):
            content, status = json.loads(path.read_bytes()), path.stat()
            check_version(path, max(content["version"], 1), FORMAT_VERSION)
            if content["version"] < FORMAT_VERSION:
                content = _from_song_record(folder, content, status)
            files = {name: _written(**entry) for name, entry in content["files"].items()}
            record = cls(folder, files, dict(content["about"]), status.st_ctime_ns)
        listed = _from_ledger(folder) | record.files
        record.files = {name: entry for name, entry in listed.items() if _stays_inside(name)}
        return record

    def proves(self, name: str) -> bool:
        """Whether the file is there as MAJL wrote it, by its content. A link to one is not."""
        with suppress(OSError, MajlError, KeyError):
            written, status = self.files[name], (self.folder / name).lstat()
            if stat.S_ISREG(status.st_mode) and (
                written.replaces or status.st_size == written.size
            ):
                return fingerprint(self.folder / name) in (written.fingerprint, written.replaces)
        return False

    def is_untouched(self, name: str) -> bool:
        """By its times alone. That is enough for keeping a file, but not for replacing it."""
        with suppress(OSError, KeyError):
            written, status = self.files[name], (self.folder / name).lstat()
            is_alike = (status.st_size, status.st_mtime_ns) == (written.size, written.modified_ns)
            return is_alike and status.st_ctime_ns <= self._saved_ns
        return False

    def save(self, staging: Path | None = None) -> None:
        """Write it into its folder, or into a `staging` folder whose files will move there."""
        files = {
            name: {key: value for key, value in written._asdict().items() if value}
            for name, written in self.files.items()
        }
        content = {"version": FORMAT_VERSION, "about": self.about, "files": files}
        write_json((staging or self.folder) / RECORD_NAME, content)
        if staging is None and _from_ledger(self.folder):
            (self.folder / _LEDGER_NAME).unlink()


def written_by_majl(folder: Path, among: Iterable[str] | None = None) -> set[str]:
    """The recorded files, or those `among` them, that are still as MAJL wrote them."""
    record = Record.read(folder)
    return set(filter(record.proves, record.files if among is None else among))


def refuse_foreign(folder: Path, names: Iterable[str], advice: str) -> None:
    """Raise `MajlError` if any of these files exists and is not as MAJL wrote it."""
    present = {name for name in names if os.path.lexists(folder / name)}
    if foreign := sorted(present - written_by_majl(folder, present)):
        raise MajlError(
            f"{folder} holds {', '.join(foreign)}, which MAJL did not write or which changed "
            f"since. {advice}"
        )


def record_written(folder: Path, names: Iterable[str]) -> None:
    """Record files that are already in place, such as those that a library wrote."""
    with _changing(folder) as record:
        record.files |= {name: Written.of(folder / name) for name in names}


def record_ahead(folder: Path, staged: Mapping[str, Path]) -> None:
    """Record files that the caller is about to rename to these names, so a kill loses no proof."""
    with _changing(folder) as record:
        for name, path in staged.items():
            old, new = folder / name, Written.of(path)
            held = fingerprint(old) if old.is_file() and not old.is_symlink() else None
            known = record.files.get(name, Written())
            # Nothing is lost with a file that equals the new one, whoever wrote it.
            if held and held in (new.fingerprint, known.fingerprint, known.replaces):
                new = new._replace(replaces=held)
            elif os.path.lexists(old):
                set_aside(old)
            record.files[name] = new


@contextmanager
def replacing(folder: Path, name: str) -> Iterator[Path]:
    """Yield a temporary path, whose file then gets that name and is recorded.

    MAJL's own earlier file is replaced, and anything else is set aside.
    """
    with atomic_path(folder / name) as staged:
        yield staged
        record_ahead(folder, {name: staged})


@contextmanager
def replacing_files(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """As `replacing`, for the files of a temporary folder. MAJL's `stale` ones are removed."""
    with scratch_folder(folder) as staging:
        yield staging
        staged = {path.name: path for path in staging.iterdir()}
        record_ahead(folder, staged)
        remove_written(folder, set(stale) - staged.keys())
        for name, path in staged.items():
            os.replace(path, folder / name)


def remove_written(folder: Path, names: Iterable[str]) -> None:
    """Delete those of the files that are MAJL's, and the folders within that this leaves empty."""
    for name in sorted(written_by_majl(folder, names)):
        with explained(f"{folder / name}: cannot be deleted"):
            (folder / name).unlink()
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def set_aside(path: Path) -> None:
    """Rename a file that is in the way, as in `f0.old1.csv`, and say so."""
    places = (path.with_name(f"{path.stem}.old{number}{path.suffix}") for number in count(1))
    place = next(place for place in places if not os.path.lexists(place))
    path.rename(place)
    logger.warning("%s may hold changes of yours, and is now %s.", path, place.name)


@contextmanager
def _changing(folder: Path) -> Iterator[Record]:
    """The record without the files that are gone, locked meanwhile and saved afterwards."""
    with folder_lock(folder / RECORD_NAME):
        record = Record.read(folder)
        record.files = {n: entry for n, entry in record.files.items() if (folder / n).exists()}
        yield record
        record.save()


def _written(size: int = 0, settings: Any = None, **others: Any) -> Written:
    return Written(int(size), settings=settings and dict(settings), **others)


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts and "\0" not in name


def _from_song_record(folder: Path, old: dict[str, Any], saved: os.stat_result) -> dict[str, Any]:
    """Version 1 took no fingerprints, so a file is adopted if it is no newer than the record."""
    files = {}
    for name, settings in old["files"].items():
        size, digest, modified = old.get("seals", {}).get(name, (0, "", ""))
        written = Written(size, digest, int(modified or 0), settings or {"model": UNKNOWN})
        if old["version"] == 1 and settings and _stays_inside(name):
            written = Written(settings=settings | {"8-bit weights": UNKNOWN})
            with suppress(OSError, MajlError):
                status = (folder / name).lstat()
                is_older = status.st_mtime_ns <= saved.st_mtime_ns and stat.S_ISREG(status.st_mode)
                if is_older and status.st_ctime_ns <= saved.st_ctime_ns + _RENAMING_NS:
                    written = Written.of(folder / name, written.settings)
        files[name] = written._asdict()
    about = {key: old[key] for key in old.keys() - {"version", "files", "seals"}}
    return {"files": files, "about": about}


def _from_ledger(folder: Path) -> dict[str, Written]:
    """It kept the fingerprint of a file that was being replaced under the name and a slash."""
    path = folder / _LEDGER_NAME
    with suppress(*_DAMAGE):
        content = json.loads(path.read_bytes())
        check_version(path, content["version"], _LEDGER_VERSION)
        seals = content["files"]
        return {
            name: Written(seal[0], seal[1], replaces=seals.get(f"{name}/", (0, ""))[1])
            for name, seal in seals.items()
            if not name.endswith("/")
        }
    return {}
