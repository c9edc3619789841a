"""A run's output folder: one run at a time, and only ever the same run."""

import json
import logging
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from majl_plugins.core.errors import MajlError
from majl_plugins.io.atomic import write_json
from majl_plugins.io.versions import check_version
from majl_plugins.training import distributed

# Version 2 added the inputs' fingerprints, what the user gave, and where the run was started.
FORMAT_VERSION = 2
RESOLVED = "hyperparams.yaml"
START_AGAIN = "Choose another --output_folder, or delete this one to start again."
_RECORD = "run.json"
_OUT_OF_MEMORY = ".out_of_memory"
_OUTPUTS = ("model.safetensors", "results.json", "stage1", "stage2", "pseudo_labels", "scratch")
_FURTHER_OUTPUTS = ("stage[0-9]", "tensorboard", "profiler_logs", "curves.png")
Content = TypeVar("Content")


@contextmanager
def occupy(folder: Path) -> Iterator[None]:
    """Lock the folder and log to the console and `log.txt`; other processes stay quiet."""
    logger = logging.getLogger("majl_plugins")

    def enter() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
            file = logging.FileHandler(folder / "log.txt", encoding="utf-8", errors="replace")
        except Timeout as error:
            raise MajlError(f"{folder}: another run is using this folder.") from error
        except OSError as error:
            raise MajlError(f"{folder}: cannot be written: {error.strerror}") from error
        file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        stack.callback(file.close)
        for handler in (file, logging.StreamHandler(sys.stdout)):
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)

    with ExitStack() as stack:
        if distributed.rank():
            # Without a handler, Python would print this process's warnings too.
            logger.addHandler(quiet := logging.NullHandler())
            stack.callback(logger.removeHandler, quiet)
        distributed.on_main(enter)
        yield


def holds_run_settings(path: Path) -> bool:
    """Whether this is the YAML file that a run wrote into its folder."""
    return path.name == RESOLVED and path.with_name(_RECORD).exists()


def read_record(folder: Path) -> dict[str, Any] | None:
    """The folder's `run.json`, if a run has begun there."""
    path = folder / _RECORD
    if not path.exists():
        return None
    record = read_json(path)
    check_version(path, record.get("format_version"), FORMAT_VERSION)
    if not isinstance(record.get("settings"), dict):
        raise MajlError(f"{path}: damaged: it has no settings.")
    return record


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Mark the folder as this run's."""
    write_json(folder / _RECORD, record | {"format_version": FORMAT_VERSION})
    (folder / _OUT_OF_MEMORY).unlink(missing_ok=True)


def mark_out_of_memory(folder: Path) -> None:
    """Any process may call this. The mark lasts until a command takes the folder again."""
    (folder / _OUT_OF_MEMORY).touch()


def may_lower_memory(folder: Path) -> bool:
    """Whether the run ran out of memory. One that the system killed for it has saved no step."""
    saved = [*folder.glob("stage*/checkpoints/CKPT*"), *folder.glob("stage*/history.json")]
    return (folder / _OUT_OF_MEMORY).exists() or not saved


def refuse_unknown_outputs(folder: Path) -> None:
    """For a folder without a record."""
    for name in _OUTPUTS:
        if (folder / name).exists():
            raise MajlError(f"{folder}: holds {name} from an unknown run. {START_AGAIN}")


def clear(folder: Path) -> None:
    """Delete what the folder's run made, and nothing else."""
    try:
        for path in {path for name in _OUTPUTS + _FURTHER_OUTPUTS for path in folder.glob(name)}:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
    except OSError as error:
        raise MajlError(f"{error.filename}: cannot be deleted: {error.strerror}") from error


def read_history(stage_folder: Path, name: str = "history.json") -> list[dict[str, Any]]:
    """A stage's epochs so far, or the points of its `curve.json`."""
    path = stage_folder / name
    return _read(path, list) if path.exists() else []


def read_json(path: Path) -> dict[str, Any]:
    """One of the run's own JSON files."""
    return _read(path, dict)


def _read(path: Path, kind: Callable[[Any], Content]) -> Content:
    try:
        return kind(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise MajlError(f"{path}: damaged ({error}).") from error
