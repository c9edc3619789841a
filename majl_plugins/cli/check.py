"""`majl check`."""

import argparse
import os
import sys
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from pathlib import Path

from tqdm import tqdm

from majl_plugins.cli.arguments import add_targets_argument, yaml_mapping
from majl_plugins.cli.console import report
from majl_plugins.core.errors import MajlError
from majl_plugins.core.machine import usable_cores
from majl_plugins.core.targets import parse_targets
from majl_plugins.core.text import printable
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.datasets import survey_dataset
from majl_plugins.data.inventory import count_kinds, roles_of, some_of
from majl_plugins.storage import reading_log

_MOST_SONGS_AT_ONCE = 8
_SHOWN = 10
_RATE = 16000


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Read a dataset as training would, and show what was understood: its tracks by split and "
        "kind of label, the roles of its files, the columns and units of its tables, and the files "
        "that are not used."
    )
    add = parser.add_argument
    add("dataset", help="a folder or manifest of your own songs, or mir1k, medleydb, ...")
    add("data_folder", nargs="?", help="after a name; by default in $MAJL_DATA or data/")
    add("--dataset-args", type=yaml_mapping, metavar="YAML", help="such as '{split: random}'")
    add_targets_argument(parser)
    add("--labels-only", action="store_true", help="do not decode the audio, which is quicker")
    add("--all", action="store_true", help=f"list every track and file, not {_SHOWN} of a kind")


def run(arguments: argparse.Namespace) -> int:
    """Print the findings. The exit code is 1 if a track cannot be read."""
    name, folder = arguments.dataset, arguments.data_folder
    # A path alone holds the user's own songs.
    if folder is None and (os.path.exists(name) or os.sep in name or name.endswith(".csv")):
        name, folder = "custom", name
    targets = parse_targets(arguments.targets)
    survey = survey_dataset(name, folder, arguments.dataset_args or {}, targets=targets)
    splits, tracks = survey.splits, survey.splits.tracks
    # Decoding leaves Python's lock free, so threads use all cores.
    threads = ThreadPoolExecutor(min(usable_cores(), _MOST_SONGS_AT_ONCE))
    with reading_log.recording(survey.folder) as log, threads:
        contexts = [copy_context() for _ in tracks]
        read = partial(_problem, labels_only=arguments.labels_only)
        found = threads.map(lambda context, track: context.run(read, track), contexts, tracks)
        problems = list(filter(None, tqdm(found, "Reading", len(tracks), False, disable=None)))
    home = survey.folder.parent if survey.folder.is_file() else survey.folder
    readings = defaultdict(list)
    for path, how in (survey.understood | dict(sorted(log.understood.items()))).items():
        readings[how].append(_from(home, path))
    most = sys.maxsize if arguments.all else _SHOWN
    print(printable(f"{survey.folder}, read as the dataset '{name}'"))
    _print_splits(splits, most)
    if name == "custom" or arguments.targets:
        _print_roles(tracks, home, log.passed_over, most)
    _print_files("How files were read", readings, most)
    _print_files("Not used", survey.unused, most)
    for problem in problems:
        report(problem)
    print(f"\n{len(tracks) - len(problems)} of {len(tracks)} tracks can be read.")
    return int(bool(problems))


def _problem(track: Track, labels_only: bool) -> MajlError | None:
    try:
        if labels_only:
            for reader in filter(None, (track.pitch, *(part.notes for part in track.parts))):
                reader()
            return None
        from majl_plugins.data.loading import load_score, load_track

        if track.parts:
            load_score(track, _RATE, ())
        if track.has_pitch or track.has_stems or not track.parts:
            load_track(track, _RATE)
    except MajlError as error:
        return error
    return None


def _from(home: Path, path: Path) -> Path:
    return path.relative_to(home) if path.is_relative_to(home) else path


def _print_splits(splits: Splits, most: int) -> None:
    print("\nTracks")
    for title, tracks in (("train", splits.train), ("valid", splits.valid), ("test", splits.test)):
        print(f"  {title}: {count_kinds(tracks)}")
        _print_some("", [track.name for track in tracks], most)
        _print_some("singers: ", sorted({track.singer for track in tracks} - {""}), most)
    if splits.note:
        print(printable(f"  {splits.note}"))


def _print_roles(tracks: Sequence[Track], home: Path, left_out: Container[Path], most: int) -> None:
    print("\nRoles")
    for track in tracks[:most]:
        print(printable(f"  {track.name}"))
        for role, paths in roles_of(track).items():
            names = [_from(home, path).as_posix() for path in paths if path not in left_out]
            _print_some(f"{role}: ", names, most)
    if len(tracks) > most:
        print(f"  and {len(tracks) - most} more tracks")


def _print_files(title: str, groups: Mapping[str, Sequence[Path]], most: int) -> None:
    if groups:
        print(f"\n{title}")
    for description, paths in groups.items():
        print(printable(f"  {len(paths)} {'files' if len(paths) > 1 else 'file'}: {description}"))
        _print_some("", [path.as_posix() for path in paths], most)


def _print_some(label: str, names: Sequence[str], most: int) -> None:
    if names:
        print(printable(f"    {label}{some_of(names, most)}"))
