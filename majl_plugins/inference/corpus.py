"""Many files or folders at once, here or on workers, carrying on past those that fail."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from threading import Event, Lock
from typing import BinaryIO

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line, user_path
from majl_plugins.inference.exported import ModelSource
from majl_plugins.inference.folder_names import song_folders
from majl_plugins.inference.index import DONE, EDITED, FAILED, Entry, Index
from majl_plugins.inference.inputs import SongInput, find_songs
from majl_plugins.inference.jobs import Job, Loader, Runner, on_workers
from majl_plugins.inference.options import Options
from majl_plugins.inference.progress import OnProgress, progress_bar
from majl_plugins.inference.side_by_side import in_order, network_workers
from majl_plugins.inference.song import Outcome
from majl_plugins.inference.song_folder import finished_summary
from majl_plugins.storage.atomic import clear_leftovers, no_empty_folders, scratch_folder
from majl_plugins.storage.fingerprint import fingerprint_bytes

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
    runner = None if executor else Runner(model, options, root)
    with ExitStack() as stack:
        stack.enter_context(no_empty_folders(root))
        clear_leftovers(root)
        # A worker that dies leaves its song's files behind.
        stack.callback(clear_leftovers, root)
        scratch = stack.enter_context(scratch_folder(root, root.absolute()))
        songs = find_songs(inputs, scratch)
        if len(songs) > 1 and options.has_lyrics and options.lyrics is not True:
            raise MajlError(
                f"One text cannot be the words of {len(songs)} songs. --lyrics alone takes each "
                "song's .txt or .lrc beside it, or else its lyrics tag."
            )
        pairs = zip(songs, song_folders(songs, root, tree), strict=True)
        jobs = [Job(song, folder) for song, folder in pairs if _in_shard(song, *shard or (0, 1))]
        if index := Index(root) if tree else None:
            stack.callback(index.save)
        tell = progress if callable(progress) else stack.enter_context(progress_bar(progress))
        meter, outcomes = _Meter(len(jobs), tell, cancel), {}
        if executor:
            finished = on_workers(executor, jobs, model, options, scratch, meter.check)
        elif runner:

            def run(job: Job) -> tuple[Job, Outcome]:
                meter.check()
                return job, runner.run(job, partial(meter.advance, job))

            # A second song fills the cores while one starts or ends.
            at_once = network_workers(runner.model) if len(jobs) > 1 else 1
            finished = in_order(run, jobs, at_once, meter.stop)
        for job, outcome in stack.enter_context(closing(finished)):
            outcomes[job] = outcome
            if index:
                index.add(_entry(job, outcome, root))
            meter.tell(job, 1)
            if on_outcome is not None:
                on_outcome(outcome)
    return [outcomes[job] for job in jobs]


def _in_shard(song: SongInput, number: int, count: int) -> bool:
    """By its place alone, so that adding songs moves none. Shard `count` is shard 0."""
    digest = fingerprint_bytes([os.fsencode(song.place.as_posix())])
    return int(digest, 16) % count == number % count


def _entry(job: Job, outcome: Outcome, root: Path) -> Entry:
    """A song that was finished earlier stays so, whatever this command failed to add."""
    summary = finished_summary(job.folder, job.song.source) if outcome.error else outcome.summary
    source, folder = str(job.song.source), "/".join(job.folder.parts[len(root.parts) :])
    if summary is None:
        return Entry(source, folder, FAILED, one_line(outcome.error))
    return Entry.finished(source, folder, EDITED if outcome.edited else DONE, summary)


class _Meter:
    """Tells the share of all songs that is done, and ends the work on `cancel` or `stop`."""

    def __init__(self, songs: int, tell: OnProgress, cancel: Event | None) -> None:
        self._songs, self._tell, self._cancel, self.stop = songs, tell, cancel or Event(), Event()
        self._shares, self._done, self._lock = dict[Job, float](), 0.0, Lock()

    def check(self) -> None:
        if self._cancel.is_set() or self.stop.is_set():
            raise CancelledError

    def tell(self, job: Job, share: float) -> None:
        with self._lock:
            self._done += share - self._shares.get(job, 0)
            self._shares[job] = share
            self._tell(round(self._done / self._songs, 6))

    def advance(self, job: Job, share: float) -> None:
        self.tell(job, share)
        self.check()
