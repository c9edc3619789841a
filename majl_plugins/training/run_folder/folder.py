"""A run's output folder: one run at a time, and only ever the same run."""

import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from majl_plugins.core.errors import MajlError
from majl_plugins.storage.atomic import read_json, write_json
from majl_plugins.training import distributed
from majl_plugins.training.config.stored_runs import FORMAT_VERSION, RECORD

START_AGAIN = "Choose another --output_folder, or delete this one to start again."
_OUT_OF_MEMORY = ".out_of_memory"
_OUTPUTS = ("model.safetensors", "results.json", "stage1", "stage2", "pseudo_labels", "scratch")
_FURTHER_OUTPUTS = ("stage[0-9]", "tensorboard", "profiler_logs", "curves.png")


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


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Mark the folder as this run's."""
    write_json(folder / RECORD, record | {"format_version": FORMAT_VERSION})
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
    return read_json(path, list) if path.exists() else []
