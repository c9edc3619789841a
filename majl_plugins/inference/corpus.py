"""Many files or folders at once, carrying on past those that fail."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.exported import first_model, load_exported
from majl_plugins.inference.inputs import as_file, find_songs, is_piped, label, song_folders
from majl_plugins.inference.options import Options
from majl_plugins.inference.side_by_side import in_order, network_workers
from majl_plugins.inference.song_files import separate_file
from majl_plugins.inference.song_folder import FolderUpdate, Request
from majl_plugins.inference.stream import model_for
from majl_plugins.inference.task import task_of
from majl_plugins.storage.atomic import atomic_folder, clear_leftovers

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Outcome:
    """What became of one input: written to `folder`, `kept` as it was there, or an `error`."""

    source: Path
    folder: Path
    kept: bool = False
    error: MajlError | None = None


def separate_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    model: ModelInfo | None = None,
    options: Options | None = None,
    *,
    progress: bool = False,
    on_outcome: Callable[[Outcome], None] | None = None,
) -> list[Outcome]:
    """Separate files, and the audio under folders, into `output/<name>/`. `-` is stdin.

    A song that fails does not stop the others: look at each outcome's `error`. Damage that was
    skipped, and files that were passed over, are logged as warnings.
    """
    options = options or Options()
    model = model_for(model or load_exported(first_model(options.stems)), options)
    task_of(model).check_options(options)
    options = options.with_usual_threshold(model.usual_voicing_threshold)
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    request = Request(model, options)
    songs = find_songs(map(Path, paths), model)
    clear_leftovers(Path(output))
    folders, stop = song_folders(songs, Path(output)), Event()

    def outcome_of(index: int) -> Outcome:
        song, folder = songs[index], folders[index]
        title = f"{index + 1}/{len(songs)}" if progress else None
        try:
            return Outcome(song, folder, kept=not _make(song, folder, request, title, stop))
        except MajlError as error:
            is_named = f"{label(song)}: " in str(error)
            named = error if is_named else MajlError(f"{label(song)}: {error}")
            return Outcome(song, folder, error=named)

    # A second song fills the cores while one starts or ends. A thread that waits on a pipe could
    # not be stopped.
    workers = 1 if any(map(is_piped, songs)) else min(network_workers(model), max(len(songs), 1))
    outcomes = []
    with closing(in_order(outcome_of, range(len(songs)), workers, stop)) as finished:
        for outcome in finished:
            outcomes.append(outcome)
            if on_outcome is not None:
                on_outcome(outcome)
    return outcomes


def _make(song: Path, folder: Path, request: Request, title: str | None, stop: Event) -> bool:
    """Make what the folder lacks, all of it or none. False if it lacks nothing."""
    with as_file(song, folder) as source:
        update = FolderUpdate(folder, source, label(song), request)
        if update.to_make:
            with atomic_folder(folder) as staging:
                model, options = request.model, request.options
                separate_file(source, label(song), staging, model, options, title, stop)
                update.prepare(staging)
    return bool(update.to_make)
