"""One song of a corpus as a job, whose failure is an outcome, here or in a worker's process."""

import logging
from collections import defaultdict
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from os.path import getsize, isfile
from pathlib import Path
from pickle import PicklingError, loads
from threading import Lock, get_ident
from typing import Any, NamedTuple

from majl_plugins.core.errors import MajlError, explained, on_warning, require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.inputs import SongInput
from majl_plugins.inference.options import Options
from majl_plugins.inference.plan import model_settings
from majl_plugins.inference.progress import OnProgress
from majl_plugins.inference.song import Outcome, checked_model, separate_song
from majl_plugins.inference.workers import as_finished

logger = logging.getLogger(__name__)

Loader = Callable[[], ModelInfo]

_DIED = "each worker that took it died, perhaps for lack of memory."
_MOST_FIRST_TASKS = 32
_LOADING = Lock()


class Job(NamedTuple):
    """A song and its folder."""

    song: SongInput
    folder: Path

    def failure(self, cause: object) -> Outcome:
        """With a message that names the song."""
        start = "" if f"{self.song.name}: " in str(cause) else f"{self.song.name}: "
        return Outcome(self.song.name, self.folder, error=MajlError(f"{start}{cause}"))


class Runner:
    """Loads a command's model once, and does its jobs. Unfinished files wait in `root`."""

    def __init__(self, source: ModelSource | Loader, options: Options, root: Path) -> None:
        given = source() if callable(source) and not isinstance(source, ModelInfo) else source
        self.model, self._options = checked_model(given, options), options
        self._separate = partial(separate_song, of_model=model_settings(self.model), scratch=root)

    def run(self, job: Job, progress: OnProgress) -> Outcome:
        """A song that fails has an outcome too."""
        (name, path, source, _), folder = job
        separate = partial(self._separate, name=str(name), source=source, progress=progress)
        try:
            return replace(separate(path, folder, self.model, self._options), source=name)
        except (MajlError, OSError) as error:
            return job.failure(error)


# In a worker: the runner of each command that it serves, by that command's scratch folder.
_runners: dict[Path, Runner] = {}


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
    # Dask brings cloudpickle, which can also send a lambda or a notebook's own function.
    pickler = import_module("cloudpickle" if find_spec("cloudpickle") else "pickle")
    problem = "The model cannot be sent to workers, so give a function that loads it"
    with explained(problem, PicklingError, TypeError, AttributeError):
        work = partial(_work, scratch, pickler.dumps((model, options, scratch.parent)))
    # The largest songs go first, so that no worker is left alone with one at the end.
    sent = {
        Job(job.song._replace(path=job.song.path.absolute()), job.folder.absolute()): job
        for job in sorted(jobs, key=lambda job: isfile(job.song.path) and -getsize(job.song.path))
    }
    # Tasks without a song make the workers load the model side by side, and show if they cannot.
    rounds: list[Any] = [[None] * min(len(jobs) or 1, _MOST_FIRST_TASKS), sent]
    warn = cache(logger.warning)
    for tasks in rounds:
        with closing(as_finished(executor, work, tasks, check)) as finished:
            for job, result in finished:
                require(job or result, "The workers die as they load the model. Is memory short?")
                outcome, warnings = result or (job.failure(_DIED), [])
                # Workers that are threads of this process have logged theirs already.
                for warning in [] if scratch in _runners else warnings:
                    warn("%s", warning)
                if not result and tasks is sent:
                    # It is done again at the end, alone, which shows if it was what killed them.
                    rounds.append([job])
                elif job:
                    yield sent[job], replace(outcome, folder=sent[job].folder)


def _work(scratch: Path, order: bytes, job: Job | None) -> tuple[Outcome | None, list[str]]:
    """In a worker: load the model once, and do any job. Its warnings go back to the user."""

    def watch(share: float) -> None:
        require(scratch.is_dir(), "the command has ended.")

    require(scratch.is_dir(), f"{scratch.parent}: a worker cannot see this folder. Is it shared?")
    # Other threads of this worker may be doing other songs.
    by_thread = defaultdict[int, list[str]](list)
    with on_warning(lambda text: by_thread[get_ident()].append(text)):
        with _LOADING:
            for ended in [other for other in _runners if not other.is_dir()]:
                del _runners[ended]
            if scratch not in _runners:
                _runners[scratch] = Runner(*loads(order))
            runner = _runners[scratch]
        try:
            return job and runner.run(job, watch), by_thread[get_ident()]
        # One song's fault in a plugin or a library must not end days of work.
        except Exception as error:
            return job and job.failure(repr(error)), by_thread[get_ident()]
