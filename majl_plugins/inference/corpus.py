"""Many files or folders at once, here or on workers, carrying on past those that fail."""

import logging
import os
import pickle
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event, Lock
from typing import BinaryIO, NamedTuple

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import one_line, user_path
from majl_plugins.inference.exported import ModelSource, open_model
from majl_plugins.inference.index import DONE, EDITED, FAILED, Entry, Index
from majl_plugins.inference.inputs import Song, as_file, find_songs, in_shard, song_folders
from majl_plugins.inference.options import Options
from majl_plugins.inference.side_by_side import in_order, network_workers
from majl_plugins.inference.song_files import Summary, Watch, separate_file
from majl_plugins.inference.song_folder import FolderUpdate, Request
from majl_plugins.inference.stream import model_for
from majl_plugins.inference.task import task_of
from majl_plugins.inference.workers import as_finished
from majl_plugins.storage.atomic import clear_leftovers, no_empty_folders, scratch_folder

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
Loader = Callable[[], ModelInfo]


@dataclass(frozen=True)
class Outcome:
    """What became of one input.

    Args:
        source: The song's path.
        folder: Where its files are, or would have been.
        kept: Whether nothing had to be written.
        error: Why it failed, or None.
        edited: The files that someone has changed since they were written. They were left so.
        summary: The song's `seconds` and, where known, its `voiced_share`, the mean `confidence`
            of its voiced frames, its `tuning` in Hz and its `tempo` in beats a minute.
    """

    source: Path
    folder: Path
    kept: bool = False
    error: MajlError | None = None
    edited: tuple[str, ...] = ()
    summary: Summary = field(default_factory=dict, compare=False)


def separate_files(
    inputs: PathLike | BinaryIO | Iterable[PathLike | BinaryIO],
    output: PathLike,
    model: ModelSource | Loader = None,
    options: Options | None = None,
    *,
    progress: bool | Callable[[float], None] = False,
    on_outcome: Callable[[Outcome], None] | None = None,
    cancel: Event | None = None,
    tree: bool = False,
    shard: tuple[int, int] | None = None,
    executor: Executor | None = None,
) -> list[Outcome]:
    """Separate songs into a folder each, as `majl separate` does.

    Damage that was skipped, and files that were passed over, are logged as warnings.

    Args:
        inputs: Files, folders to search, patterns, `@list.txt`, `-` for stdin, or binary files
            that are open.
        output: Where the songs' folders go.
        model: A model, its name or path, or a function that loads one; by default the shipped
            weights. All but the first spare sending a PyTorch model to a worker with each song.
        options: What to write.
        progress: True for a bar, or a function that is told the share done, from 0 to 1.
        on_outcome: Is called as each song ends.
        cancel: Once it is set, `concurrent.futures.CancelledError` is raised. Finished songs stay.
        tree: Mirror the inputs' folders, and keep `index.csv` in `output`.
        shard: `(i, n)` does only the i-th of n parts of the songs.
        executor: Runs the songs, such as a Dask client's `get_executor()`. Its workers must see
            the files under the same paths. Each loads the model once.

    Returns:
        An outcome for each song, in order. A song that fails does not stop the others.
    """
    root, options = user_path(output), options or Options()
    if shard and not (shard[1] >= 1 and 0 <= shard[0] <= shard[1]):
        raise MajlError(f"There is no shard {shard[0]} of {shard[1]}.")
    with ExitStack() as stack:
        stack.enter_context(no_empty_folders(root))
        clear_leftovers(root)
        # A worker that dies leaves its song's files behind.
        stack.callback(clear_leftovers, root)
        meter, load = _Meter(progress, cancel), partial(_load, model, options)
        if executor is None:
            runner: _Here | _Elsewhere = _Here(load(), options, root, tree, meter)
        else:
            scratch = stack.enter_context(scratch_folder(root, root.absolute()))
            runner = _Elsewhere(executor, load, options, scratch, tree, meter)
        songs = find_songs(inputs, runner.request.stems)
        jobs = [
            _Job(number, song, folder)
            for number, (song, folder) in enumerate(
                zip(songs, song_folders(songs, root, tree), strict=True)
            )
            if shard is None or in_shard(song, *shard)
        ]
        index, outcomes = Index(root) if tree else None, {}
        if index:
            stack.callback(index.tidy)
        stack.enter_context(meter.counting(len(jobs)))
        for job, outcome in stack.enter_context(closing(runner.run(jobs))):
            outcomes[job.number] = outcome
            if index:
                index.add(_entry(job.song, outcome, root), can_wait=outcome.kept)
            meter.finish(job.number)
            if on_outcome is not None:
                on_outcome(outcome)
    return [outcomes[job.number] for job in jobs]


class _Job(NamedTuple):
    number: int
    song: Song
    folder: Path


def _load(model: ModelSource | Loader, options: Options) -> ModelInfo:
    source = model() if callable(model) and not isinstance(model, ModelInfo) else model
    return model_for(open_model(source, options.stems), options)


def _request(model: ModelInfo, options: Options) -> Request:
    task_of(model).check_options(options)
    return Request.of(model, options.with_usual_threshold(model.usual_voicing_threshold))


def _entry(song: Song, outcome: Outcome, root: Path) -> Entry:
    status = FAILED if outcome.error else EDITED if outcome.edited else DONE
    folder = "/".join(outcome.folder.parts[len(root.parts) :])
    figures = {k: f"{v:.7g}" for k, v in outcome.summary.items() if k in Entry._fields}
    return Entry(str(song.source), folder, status, one_line(outcome.error or ""), **figures)


def _update(
    job: _Job,
    request: Request,
    scratch: Path,
    remember: bool,
    write: Callable[[Path, Path, list[str]], Summary] | None,
) -> Outcome:
    """Make what the folder lacks, all of it or none. Without `write`, only see if it lacks any."""
    song, folder = job.song, job.folder
    try:
        with as_file(song, folder, scratch) as path:
            update = FolderUpdate(folder, path, song.source, song.label, request)
            kept = not update.to_make
            if kept:
                update.keep(remember)
            elif write:
                with scratch_folder(folder, scratch) as staging:
                    kept = not update.commit(staging, write(path, staging, update.to_make))
        return Outcome(song.path, folder, kept, None, tuple(update.edited), update.summary)
    except (MajlError, OSError) as error:
        return _failure(job, str(error))


def _failure(job: _Job, cause: str) -> Outcome:
    named = cause if f"{job.song.label}: " in cause else f"{job.song.label}: {cause}"
    return Outcome(job.song.path, job.folder, error=MajlError(named))


class _Meter:
    """Tells a bar or the caller how much is done, and ends the work when the caller asks."""

    def __init__(self, progress: bool | Callable[[float], None], cancel: Event | None) -> None:
        self._progress, self._cancel, self._lock = progress, cancel, Lock()
        self._tell = progress if callable(progress) else None
        self._begun: dict[int, float] = {}
        self._done = self._total = 0

    @contextmanager
    def counting(self, total: int) -> Iterator[None]:
        self._total = total
        if self._tell or not self._progress:
            yield
            return
        from tqdm import tqdm

        def draw(share: float) -> None:
            bar.set_description_str(f"{min(self._done + 1, total)}/{total}", refresh=False)
            bar.update(max(share - bar.n, 0))

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1, leave=False, bar_format=layout) as bar:
            self._tell = draw
            yield

    def check(self) -> None:
        if self._cancel and self._cancel.is_set():
            raise CancelledError

    def advance(self, number: int, share: float) -> None:
        with self._lock:
            self._begun[number] = share
            self._report()
        self.check()

    def finish(self, number: int) -> None:
        with self._lock:
            self._begun.pop(number, None)
            self._done += 1
            self._report()

    def _report(self) -> None:
        if self._tell:
            self._tell((self._done + sum(self._begun.values())) / self._total)


def _writer(
    job: _Job, model: ModelInfo, request: Request, watch: Watch
) -> Callable[[Path, Path, list[str]], Summary]:
    return partial(
        separate_file, name=job.song.label, model=model, options=request.options, watch=watch
    )


class _Here:
    """Runs songs in this process."""

    def __init__(
        self, model: ModelInfo, options: Options, root: Path, remember: bool, meter: _Meter
    ) -> None:
        self._model, self._root, self._remember, self._meter = model, root, remember, meter
        self.request = _request(model, options)

    def run(self, jobs: list[_Job]) -> Generator[tuple[_Job, Outcome], None, None]:
        stop = Event()

        def outcome_of(job: _Job) -> tuple[_Job, Outcome]:
            def watch(share: float) -> None:
                if stop.is_set():
                    raise CancelledError
                self._meter.advance(job.number, share)

            self._meter.check()
            write = _writer(job, self._model, self.request, watch)
            return job, _update(job, self.request, self._root, self._remember, write)

        # A second song fills the cores while one starts or ends. A thread that waits on a pipe
        # could not be stopped.
        is_alone = len(jobs) < 2 or any(job.song.is_piped for job in jobs)
        return in_order(outcome_of, jobs, 1 if is_alone else network_workers(self._model), stop)


@dataclass(frozen=True)
class _Order:
    """What a worker is sent with each song. The command runs for as long as `scratch` exists."""

    pickled_loader: bytes = field(compare=False)
    options: Options = field(compare=False)
    scratch: Path


# A worker's model, for each command that it serves.
_loaded: dict[_Order, tuple[ModelInfo, Request]] = {}
_loading = Lock()


class _Elsewhere:
    """Runs songs on an executor. This process loads no model, and keeps finished songs back."""

    def __init__(
        self,
        executor: Executor,
        load: Loader,
        options: Options,
        scratch: Path,
        remember: bool,
        meter: _Meter,
    ) -> None:
        self._executor, self._remember, self._meter = executor, remember, meter
        self._order = _Order(_pickled(load), options, scratch)
        ((_, answer),) = as_finished(executor, _describe, [self._order], meter.check)
        if answer is None:
            raise MajlError("The workers die as they load the model. Have they enough memory?")
        self.request, warnings = answer
        self._log(warnings)

    def run(self, jobs: list[_Job]) -> Generator[tuple[_Job, Outcome], None, None]:
        scratch, waiting = self._order.scratch, {}
        with ExitStack() as copies:
            sent = []
            for job in jobs:
                self._meter.check()
                song, outcome = job.song, None
                if song.is_piped:
                    try:
                        copy = copies.enter_context(as_file(song, job.folder, scratch))
                        song = replace(song, file=None, copy=copy)
                    except MajlError as error:
                        outcome = _failure(job, str(error))
                elif not self.request.options.overwrite and os.path.isdir(job.folder):
                    outcome = _update(job, self.request, scratch, self._remember, None)
                if outcome and (outcome.kept or outcome.error):
                    yield job, outcome
                else:
                    waiting[job.number] = job
                    sent.append(_Job(job.number, song.absolute(), job.folder.absolute()))
            work = partial(_work, self._order, self.request.recipes)
            with closing(as_finished(self._executor, work, sent, self._meter.check)) as finished:
                for (number, *_), answer in finished:
                    job = waiting.pop(number)
                    if answer is None:
                        cause = "each worker that took it died, perhaps for lack of memory."
                        yield job, _failure(job, cause)
                    else:
                        self._log(answer[1])
                        yield job, replace(answer[0], source=job.song.path, folder=job.folder)

    def _log(self, warnings: list[str]) -> None:
        # Workers that are threads of this process have logged theirs already.
        for warning in [] if self._order in _loaded else warnings:
            logger.warning("%s", warning)


def _pickled(load: Loader) -> bytes:
    """Dask brings cloudpickle, which can also send a lambda or a notebook's own function."""
    try:
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return bytes(dumps(load))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise MajlError(
            f"The model cannot be sent to workers ({error}). Give a function that loads it."
        ) from error


def _model_for(order: _Order) -> tuple[ModelInfo, Request]:
    with _loading:
        if order not in _loaded:
            for ended in [other for other in _loaded if not other.scratch.is_dir()]:
                del _loaded[ended]
            model = pickle.loads(order.pickled_loader)()
            _loaded[order] = model, _request(model, order.options)
        return _loaded[order]


def _describe(order: _Order) -> tuple[Request, list[str]]:
    _check_sharing(order)
    with _warnings_kept() as warnings:
        return _model_for(order)[1], warnings


def _check_sharing(order: _Order) -> None:
    if not order.scratch.is_dir():
        raise MajlError(f"{order.scratch.parent}: a worker cannot see this folder. Is it shared?")


def _work(order: _Order, recipes: object, job: _Job) -> tuple[Outcome, list[str]]:
    def watch(share: float) -> None:
        if not order.scratch.is_dir():
            raise MajlError("the command has ended.")

    _check_sharing(order)
    with _warnings_kept():
        model, request = _model_for(order)
    if request.recipes != recipes:
        raise MajlError("Two workers have loaded different models. Do they run the same MAJL?")
    with _warnings_kept() as warnings:
        try:
            write = _writer(job, model, request, watch)
            outcome = _update(job, request, order.scratch.parent, False, write)
        # One song's fault in a plugin or a library must not end days of work.
        except Exception as error:
            outcome = _failure(job, repr(error))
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
