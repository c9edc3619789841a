"""`majl check`."""

import argparse
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import add_targets_argument, yaml_mapping
from majl_plugins.cli.console import printable, report
from majl_plugins.core.errors import MajlError

if TYPE_CHECKING:
    from majl_plugins.core.track import Splits, Track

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
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Print the findings. The exit code is 1 if a track cannot be read."""
    from tqdm import tqdm

    from majl_plugins.core.targets import parse_targets
    from majl_plugins.data.datasets import survey_dataset
    from majl_plugins.storage import reading_log

    name, folder = _name_and_folder(arguments.dataset, arguments.data_folder)
    survey = survey_dataset(
        name, folder, arguments.dataset_args or {}, targets=parse_targets(arguments.targets)
    )
    splits, problems = survey.splits, []
    tracks = [*splits.train, *splits.valid, *splits.test]
    with reading_log.recording(survey.folder) as log:
        for track in tqdm(tracks, "Reading", disable=None, leave=False):
            try:
                _read(track, labels_only=arguments.labels_only)
            except MajlError as error:
                problems.append(error)
    home, tables = (
        survey.folder.parent if survey.folder.is_file() else survey.folder,
        defaultdict(list),
    )
    for path, how in (survey.understood | log.understood).items():
        tables[how].append(path.relative_to(home) if path.is_relative_to(home) else path)
    most = None if arguments.all else _SHOWN
    print(printable(f"{survey.folder}, read as the dataset '{name}'"))
    _print_splits(splits, most)
    if name == "custom" or arguments.targets:
        _print_roles(tracks, home, most)
    _print_files("Tables", tables, most)
    _print_files("Not used", survey.unused, most)
    for problem in problems:
        report(problem)
    print(f"\n{len(tracks) - len(problems)} of {len(tracks)} tracks can be read.")
    return int(bool(problems))


def _name_and_folder(first: str, second: str | None) -> tuple[str, str | None]:
    """A path alone holds the user's own songs."""
    if second is None and (os.path.exists(first) or os.sep in first or first.endswith(".csv")):
        return "custom", first
    return first, second


def _read(track: "Track", *, labels_only: bool) -> None:
    if labels_only:
        for reader in filter(None, (track.pitch, *(part.notes for part in track.parts))):
            reader()
        return
    from majl_plugins.data.loading import load_score, load_track

    if track.parts:
        load_score(track, _RATE, ())
    if track.has_pitch or track.has_stems or not track.parts:
        load_track(track, _RATE)


def _print_splits(splits: "Splits", most: int | None) -> None:
    from majl_plugins.data.inventory import count_kinds, some_of

    print("\nTracks")
    for title, tracks in (("train", splits.train), ("valid", splits.valid), ("test", splits.test)):
        print(f"  {title}: {count_kinds(tracks)}")
        singers = sorted({track.singer for track in tracks} - {""})
        for label, names in (("", [track.name for track in tracks]), ("singers: ", singers)):
            if names:
                print(printable(f"    {label}{some_of(names, most or len(names))}"))
    if splits.note:
        print(printable(f"  {splits.note}"))


def _print_roles(tracks: Sequence["Track"], home: Path, most: int | None) -> None:
    from majl_plugins.data.inventory import roles_of, some_of

    print("\nRoles")
    for track in tracks[:most]:
        print(printable(f"  {track.name}"))
        for role, paths in roles_of(track).items():
            names = [
                (p.relative_to(home) if p.is_relative_to(home) else p).as_posix() for p in paths
            ]
            print(printable(f"    {role}: {some_of(names, most or len(names))}"))
    if most and len(tracks) > most:
        print(f"  and {len(tracks) - most} more tracks")


def _print_files(title: str, groups: Mapping[str, Sequence[Path]], most: int | None) -> None:
    from majl_plugins.data.inventory import some_of

    if groups:
        print(f"\n{title}")
    for description, paths in groups.items():
        names = [path.as_posix() for path in paths]
        print(printable(f"  {len(names)} {'files' if len(names) > 1 else 'file'}: {description}"))
        print(printable(f"    {some_of(names, most or len(names))}"))
