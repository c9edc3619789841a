"""One song of a corpus as a job, whose failure is an outcome, here or in a worker's process."""

import logging
import pickle
import sys
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.inputs import SongInput
from majl_plugins.inference.options import Options
from majl_plugins.inference.plan import FileSettings, model_settings
from majl_plugins.inference.progress import OnProgress
from majl_plugins.inference.song import Loader, Outcome, checked_model, separate_song
from majl_plugins.inference.workers import as_finished

logger = logging.getLogger(__name__)

_DIED = "each worker that took it died, perhaps for lack of memory."
_LOADING = threading.Lock()
# In a worker: the model of each command that it serves, by that command's scratch folder.
_loaded: dict[Path, tuple[ModelInfo, Options, FileSettings]] = {}


class Job(NamedTuple):
    """A song and its folder."""

    song: SongInput
    folder: Path

    def run(
        self,
        model: ModelInfo,
        options: Options,
        of_model: FileSettings,
        root: Path,
        tell: OnProgress,
    ) -> Outcome:
        """`separate_song`, whose unfinished files wait in `root`."""
        name, path, source, _ = self.song
        run = partial(separate_song, name=str(name), source=source, of_model=of_model, scratch=root)
        try:
            return replace(run(path, self.folder, model, options, progress=tell), source=name)
        except (MajlError, OSError) as error:
            return self.failure(error)

    def failure(self, cause: object) -> Outcome:
        """With a message that names the song."""
        start = "" if f"{self.song.name}: " in str(cause) else f"{self.song.name}: "
        return Outcome(self.song.name, self.folder, error=MajlError(f"{start}{cause}"))


def on_workers(
    executor: Executor,
    jobs: list[Job],
    model: ModelSource | Loader,
    options: Options,
    scratch: Path,
    check: Callable[[], None],
) -> Generator[tuple[Job, Outcome], None, None]:
    """Each job as it ends. The workers go on while `scratch` exists, and `check` does not raise."""
    if isinstance(options.lyrics, str):
        options = replace(options, lyrics=str(user_path(options.lyrics).absolute()))
    sent = {
        Job(job.song._replace(path=job.song.path.absolute()), job.folder.absolute()): job
        for job in jobs
    }
    work, warn = partial(_work, scratch, _pickled((model, options))), cache(logger.warning)
    # A first task without a song shows at once if the model cannot be loaded.
    for tasks in ([None], sent):
        with closing(as_finished(executor, work, tasks, check)) as finished:
            for job, result in finished:
                require(job or result, "The workers die as they load the model. Is memory short?")
                outcome, warnings = result or (None, [])
                # Workers that are threads of this process have logged theirs already.
                for warning in [] if scratch in _loaded else warnings:
                    warn("%s", warning)
                if job:
                    yield sent[job], replace(outcome or job.failure(_DIED), folder=sent[job].folder)


def _pickled(order: object) -> bytes:
    """Dask brings cloudpickle, which can also send a lambda or a notebook's own function."""
    pickler = import_module("cloudpickle") if find_spec("cloudpickle") else pickle
    try:
        return bytes(pickler.dumps(order))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise MajlError(
            f"The model cannot be sent to workers ({error}). Give a function that loads it."
        ) from error


def _work(scratch: Path, order: bytes, job: Job | None) -> tuple[Outcome | None, list[str]]:
    """In a worker: load the model once, and do any job. Its warnings go back to the user."""

    def watch(share: float) -> None:
        require(scratch.is_dir(), "the command has ended.")

    require(scratch.is_dir(), f"{scratch.parent}: a worker cannot see this folder. Is it shared?")
    package, kept = logging.getLogger("majl_plugins"), BufferingHandler(sys.maxsize)
    thread = threading.get_ident()
    kept.addFilter(lambda record: record.thread == thread and record.levelno >= logging.WARNING)
    package.addHandler(kept)
    try:
        loaded = _load(scratch, order)
        try:
            outcome = job and job.run(*loaded, scratch.parent, watch)
        # One song's fault in a plugin or a library must not end days of work.
        except Exception as error:
            outcome = job and job.failure(repr(error))
    finally:
        package.removeHandler(kept)
    return outcome, [record.getMessage() for record in kept.buffer]


def _load(scratch: Path, order: bytes) -> tuple[ModelInfo, Options, FileSettings]:
    with _LOADING:
        if scratch not in _loaded:
            for ended in [other for other in _loaded if not other.is_dir()]:
                del _loaded[ended]
            source, options = pickle.loads(order)
            model = checked_model(source, options)
            _loaded[scratch] = model, options, model_settings(model)
        return _loaded[scratch]
