"""Many files or folders at once, here or on workers, carrying on past those that fail."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from threading import Event, Lock
from typing import BinaryIO

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.text import one_line, user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.index import DONE, EDITED, FAILED, Entry, Index
from majl_plugins.inference.inputs import find_songs, in_shard, song_folders
from majl_plugins.inference.jobs import Job, Loader, load, on_workers, run_job
from majl_plugins.inference.options import Options
from majl_plugins.inference.plan import model_settings
from majl_plugins.inference.progress import OnProgress
from majl_plugins.inference.side_by_side import in_order, network_workers
from majl_plugins.inference.song import Outcome, Shared
from majl_plugins.inference.song_folder import finished_summary
from majl_plugins.storage.atomic import clear_leftovers, no_empty_folders

PathLike = str | os.PathLike[str]


def separate_files(
    inputs: PathLike | BinaryIO | Iterable[PathLike | BinaryIO],
    output: PathLike,
    model: ModelSource | Loader = None,
    options: Options | None = None,
    *,
    progress: bool | OnProgress = False,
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
        progress: True for a bar in a terminal, or a function that is told the share done, 0 to 1.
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
    meter, outcomes = _Meter(progress, cancel), {}
    with ExitStack() as stack:
        stack.enter_context(no_empty_folders(root))
        clear_leftovers(root)
        # A worker that dies leaves its song's files behind.
        stack.callback(clear_leftovers, root)
        jobs = _jobs(inputs, root, options, tree, shard)
        if index := Index(root) if tree else None:
            stack.callback(index.save)
        if executor:
            finished = on_workers(executor, jobs, model, options, root, tree, meter.check)
        else:
            finished = _here(jobs, load(model, options), options, root, tree, meter)
        stack.enter_context(meter.counting(len(jobs)))
        for job, outcome in stack.enter_context(closing(finished)):
            outcomes[job.number] = outcome
            if index:
                index.add(_entry(job, outcome, root))
            meter.finish(job.number)
            if on_outcome is not None:
                on_outcome(outcome)
    return [outcomes[job.number] for job in jobs]


def _jobs(
    inputs: object, root: Path, options: Options, tree: bool, shard: tuple[int, int] | None
) -> list[Job]:
    songs = find_songs(inputs)
    if len(songs) > 1 and options.has_lyrics and options.lyrics is not True:
        raise MajlError(
            f"One text cannot be the words of {len(songs)} songs. --lyrics alone takes each "
            "song's .txt or .lrc beside it, or else its lyrics tag."
        )
    if options.lyrics and isinstance(options.lyrics, str):
        text = user_path(options.lyrics)
        require(os.path.isfile(text), f"{text}: no such file of lyrics.")
        is_song = text.suffix.lower() in AUDIO_SUFFIXES
        require(not is_song, f"{text}: is a song, and no text. Put --lyrics after the songs.")
    pairs = enumerate(zip(songs, song_folders(songs, root, tree), strict=True))
    jobs = [Job(number, song, folder) for number, (song, folder) in pairs]
    return [job for job in jobs if shard is None or in_shard(job.song, *shard)]


def _here(
    jobs: list[Job], model: ModelInfo, options: Options, root: Path, tree: bool, meter: "_Meter"
) -> Generator[tuple[Job, Outcome], None, None]:
    shared, stop = Shared(model_settings(model), root, tree), Event()

    def watch(number: int, share: float) -> None:
        if stop.is_set():
            raise CancelledError
        meter.advance(number, share)

    def run(job: Job) -> tuple[Job, Outcome]:
        meter.check()
        return job, run_job(job, model, options, shared, partial(watch, job.number))

    # A second song fills the cores while one starts or ends. A thread that waits on a pipe could
    # not be stopped.
    is_alone = len(jobs) < 2 or any(job.song.is_piped for job in jobs)
    return in_order(run, jobs, 1 if is_alone else network_workers(model), stop)


def _entry(job: Job, outcome: Outcome, root: Path) -> Entry:
    """A song that was finished earlier stays so, whatever this command failed to add."""
    summary = finished_summary(job.folder, job.song.source) if outcome.error else outcome.summary
    source, folder = str(job.song.source), "/".join(job.folder.parts[len(root.parts) :])
    if summary is None:
        return Entry(source, folder, FAILED, one_line(outcome.error))
    return Entry.finished(source, folder, EDITED if outcome.edited else DONE, summary)


class _Meter:
    """Tells a bar or the caller how much is done, and ends the work when the caller asks."""

    def __init__(self, progress: bool | OnProgress, cancel: Event | None) -> None:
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
        with tqdm(total=1, leave=False, bar_format=layout, disable=None) as bar:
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
