"""Which files of a run's folder are the run's own. It replaces or removes no others.

A file is the run's while it matches the folder's ledger. Earlier releases kept none, so their files
are known by content.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from filecmp import cmp
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import atomic_path, write_json
from majl_plugins.storage.authorship import (
    record_ahead,
    record_written,
    refuse_foreign,
    written_by_majl,
)
from majl_plugins.training import distributed
from majl_plugins.training.config.stored_runs import RESOLVED

MODEL = "model.safetensors"
CHECKPOINT = "CKPT+step[0-9]*-epoch[0-9]*"
_ADVICE = "Move that away, or choose another --output_folder."
_STAGE = "stage[0-9]"
_CHECKPOINT_FILES = f"{_STAGE}/checkpoints/{CHECKPOINT}/*"
_LABELS = "pseudo_labels/*.safetensors"
_REPLACED = (
    *(MODEL, "results.json", "curves.png", "pseudo_labels/report.json", f"{_STAGE}/{MODEL}"),
    *(f"{_STAGE}/{name}.json" for name in ("history", "curve", "start", "scores")),
)
# A PNG's header gives its width: the curves have always been 1040 pixels wide.
_CURVES = re.compile(rb"\x89PNG.{12}\x00\x00\x04\x10.*Software\x00Matplotlib", re.DOTALL)


@contextmanager
def replacing(folder: Path, name: str) -> Iterator[Path]:
    """Yield a temporary path, which then takes the place of the run's file of that name."""
    with atomic_path(folder / name) as staged:
        yield staged
        refuse_foreign(folder, [name], written_by_majl(folder, [name]), _ADVICE)
        record_ahead(folder, {name: staged})


def write_own_json(folder: Path, name: str, content: Any) -> None:
    """Write one of the run's JSON files."""
    with replacing(folder, name) as staged:
        write_json(staged, content)


@contextmanager
def recording_new(folder: Path, *patterns: str) -> Iterator[None]:
    """For files that a library writes: those that match and appear during the block."""
    before = _names(folder, patterns)
    try:
        yield
    finally:
        new = [name for name in _names(folder, patterns) - before if (folder / name).is_file()]
        if new and distributed.rank() == 0:
            record_written(folder, new)


def own_files(folder: Path) -> set[str]:
    """What the run that is recorded in the folder has written, and nobody has changed."""
    # Several processes write these at once, so they carry their own proof.
    labels = {name for name in _names(folder, [_LABELS]) if _is_label_file(folder / name)}
    if recorded := written_by_majl(folder):
        return recorded | labels
    older = _names(folder, [*_REPLACED, _CHECKPOINT_FILES])
    return labels | {name for name in older if _is_older_output(folder, name)}


def refuse_to_lose(folder: Path, own: set[str], *, starts_anew: bool) -> None:
    """Raise if the run would replace another's file, or take it for its own."""
    patterns = [*_REPLACED, _CHECKPOINT_FILES, _LABELS] if starts_anew else _REPLACED
    refuse_foreign(folder, _names(folder, patterns), own, _ADVICE)


def refuse_unknown_outputs(folder: Path) -> None:
    """For a folder without a record, in which nothing is the run's."""
    if found := sorted(_names(folder, [*_REPLACED, _CHECKPOINT_FILES, _LABELS, RESOLVED])):
        raise MajlError(f"{folder}: holds {found[0]} from an unknown run, or yours. {_ADVICE}")


def remove(folder: Path, names: Iterable[str]) -> None:
    """Delete the run's files of these names, and the folders within that this leaves empty."""
    for name in sorted(names):
        try:
            (folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise MajlError(f"{folder / name}: cannot be deleted: {error.strerror}") from error
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def _names(folder: Path, patterns: Iterable[str]) -> set[str]:
    """A link to nothing counts too, which `glob` finds only through a wildcard."""
    wild = (re.sub(r"([a-z])$", r"[\1]", pattern) for pattern in patterns)
    return {path.relative_to(folder).as_posix() for each in wild for path in folder.glob(each)}


def _header(path: Path) -> dict[str, Any]:
    try:
        with safe_open(path, "np") as file:
            return dict(json.loads((file.metadata() or {})["majl"]))
    except (SafetensorError, OSError, ValueError, TypeError, KeyError):
        return {}


def _is_label_file(path: Path) -> bool:
    has_digest = re.search(r"-[0-9a-f]{8}$", path.stem) and not path.is_symlink()
    return bool(has_digest) and _header(path).get("kind") == "pseudo-label"


def _is_older_output(folder: Path, name: str) -> bool:
    path = folder / name
    if path.is_symlink() or not path.is_file():
        return False
    try:
        if path.parent.match(CHECKPOINT):
            is_part = path.suffix == ".ckpt" or path.name == "CKPT.yaml"
            return is_part and b"format_version:" in path.with_name("CKPT.yaml").read_bytes()
        if path.suffix == ".json":
            return _has_shape(path.stem, json.loads(path.read_bytes()))
        if path.suffix == ".png":
            with path.open("rb") as file:
                return bool(_CURVES.match(file.read(200)))
        # While a finished run trains on, it has no results, and its stage a newer model.
        if name == MODEL and (folder / "results.json").exists():
            return any(cmp(path, other, False) for other in folder.glob(f"{_STAGE}/{MODEL}"))
    except (OSError, ValueError, RecursionError):
        return False
    return _header(path).get("kind") == "model"


def _has_shape(kind: str, content: Any) -> bool:
    if kind in ("history", "curve"):
        return isinstance(content, list) and all(_has_keys(row, "steps") for row in content)
    if kind == "results":
        stages = [key for key in content if key.startswith("stage")] if _has_keys(content) else []
        return bool(stages) and all(_has_keys(content[key], "skipped_steps") for key in stages)
    if kind == "scores":
        return _has_keys(content, "training", "test", "clips")
    is_numbers = _has_keys(content) and all(type(x) in (int, float) for x in content.values())
    return is_numbers and (kind == "start" or "tracks" in content)


def _has_keys(content: Any, *keys: str) -> bool:
    return isinstance(content, dict) and set(keys) <= content.keys()
