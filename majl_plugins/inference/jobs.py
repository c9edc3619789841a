"""One song of a corpus as a job, whose failure is an outcome, here or in a worker's process."""

import logging
import pickle
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.inputs import SongInput, as_file
from majl_plugins.inference.options import Options
from majl_plugins.inference.plan import FileSettings, OutputPlan, model_settings
from majl_plugins.inference.progress import OnProgress
from majl_plugins.inference.song import Outcome, Shared, separate_song
from majl_plugins.inference.stream import ready_model
from majl_plugins.inference.workers import as_finished
from majl_plugins.storage.atomic import scratch_folder

logger = logging.getLogger(__name__)

Loader = Callable[[], ModelInfo]


class Job(NamedTuple):
    """A song, its number among the inputs, and its folder."""

    number: int
    song: SongInput
    folder: Path

    def failure(self, cause: object) -> Outcome:
        """With a message that names the song."""
        start = "" if f"{self.song.label}: " in str(cause) else f"{self.song.label}: "
        return Outcome(self.song.path, self.folder, error=MajlError(f"{start}{cause}"))


def load(source: ModelSource | Loader, options: Options) -> ModelInfo:
    """The model for all songs. What none of them could give is refused here."""
    given = source() if callable(source) and not isinstance(source, ModelInfo) else source
    model = ready_model(given, options)
    OutputPlan(model, options, {})
    return model


def run_job(
    job: Job, model: ModelInfo, options: Options, shared: Shared, progress: OnProgress
) -> Outcome:
    """`separate_song`, for an input that may be a pipe."""
    song = job.song
    try:
        with as_file(song, job.folder, shared.scratch) as path:
            outcome = separate_song(
                path,
                job.folder,
                model,
                options,
                name=song.label,
                source=song.source,
                progress=progress,
                shared=shared,
            )
    except (MajlError, OSError) as error:
        return job.failure(error)
    return replace(outcome, source=song.path)


@dataclass(frozen=True)
class _Command:
    """What a worker is sent with each song. The command runs for as long as `scratch` exists."""

    scratch: Path
    pickled_model: bytes = field(compare=False)
    options: Options = field(compare=False)


# In a worker: the model of each command that it serves.
_loaded: dict[_Command, tuple[ModelInfo, FileSettings]] = {}
_loading = threading.Lock()


def on_workers(
    executor: Executor,
    jobs: list[Job],
    model: ModelSource | Loader,
    options: Options,
    root: Path,
    follows_moves: bool,
    check: Callable[[], None],
) -> Generator[tuple[Job, Outcome], None, None]:
    """Each job as it ends. This process loads no model. `check` may raise to end the wait."""
    if isinstance(options.lyrics, str):
        options = replace(options, lyrics=str(user_path(options.lyrics).absolute()))
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(root, root.absolute()))
        command = _Command(scratch, _pickled(model), options)
        ((_, answer),) = as_finished(executor, _load_first, [command], check)
        if answer is None:
            raise MajlError("The workers die as they load the model. Have they enough memory?")
        shared = Shared(answer[0], scratch.parent, follows_moves)
        _log(command, answer[1])
        sent, by_number = [], {job.number: job for job in jobs}
        for job in jobs:
            song = replace(job.song, path=job.song.path.absolute(), file=None)
            try:
                if song.is_piped:
                    copy = stack.enter_context(as_file(job.song, job.folder, scratch))
                    song = replace(song, path=copy, is_piped=False)
                sent.append(Job(job.number, song, job.folder.absolute()))
            except MajlError as error:
                yield job, job.failure(error)
        finished = as_finished(executor, partial(_work, command, shared), sent, check)
        for (number, *_), result in stack.enter_context(closing(finished)):
            job = by_number[number]
            if result is None:
                yield job, job.failure("each worker that took it died, perhaps for lack of memory.")
            else:
                _log(command, result[1])
                yield job, replace(result[0], source=job.song.path, folder=job.folder)


def _log(command: _Command, warnings: list[str]) -> None:
    # Workers that are threads of this process have logged theirs already.
    for warning in [] if command in _loaded else warnings:
        logger.warning("%s", warning)


def _pickled(model: ModelSource | Loader) -> bytes:
    """Dask brings cloudpickle, which can also send a lambda or a notebook's own function."""
    try:
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return bytes(dumps(model))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise MajlError(
            f"The model cannot be sent to workers ({error}). Give a function that loads it."
        ) from error


def _load_first(command: _Command) -> tuple[FileSettings, list[str]]:
    """Load the command's model unless this worker has it, and say which one it is."""
    if not command.scratch.is_dir():
        raise MajlError(f"{command.scratch.parent}: a worker cannot see this folder. Is it shared?")
    with _loading, _warnings_kept() as warnings:
        if command not in _loaded:
            for ended in [other for other in _loaded if not other.scratch.is_dir()]:
                del _loaded[ended]
            model = load(pickle.loads(command.pickled_model), command.options)
            _loaded[command] = model, model_settings(model)
        return _loaded[command][1], warnings


def _work(command: _Command, shared: Shared, job: Job) -> tuple[Outcome, list[str]]:
    def watch(share: float) -> None:
        if not command.scratch.is_dir():
            raise MajlError("the command has ended.")

    if _load_first(command)[0] != shared.model_settings:
        raise MajlError("Two workers have loaded different models. Do they run the same MAJL?")
    with _warnings_kept() as warnings:
        try:
            outcome = run_job(job, _loaded[command][0], command.options, shared, watch)
        # One song's fault in a plugin or a library must not end days of work.
        except Exception as error:
            outcome = job.failure(repr(error))
    return outcome, warnings


@contextmanager
def _warnings_kept() -> Iterator[list[str]]:
    """Collect this thread's warnings, for the process that the user watches."""
    warnings: list[str] = []
    thread, package = threading.get_ident(), logging.getLogger("majl_plugins")

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                warnings.append(record.getMessage())

    package.addHandler(keeper := Keeper(logging.WARNING))
    try:
        yield warnings
    finally:
        package.removeHandler(keeper)
