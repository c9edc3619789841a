"""Finding a dataset, opening it by its plugin name, and saying what is in it."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.targets import VOCALS, Target, family_of, is_voice
from majl_plugins.core.track import Splits
from majl_plugins.data.archives import ARCHIVES
from majl_plugins.data.inventory import LEFT_OUT, NO_REASON, count_kinds, some_of, unused_files
from majl_plugins.data.synthesis.cache import cache_folder
from majl_plugins.data.targets import with_targets
from majl_plugins.plugins.builtin import DATASETS, Dataset
from majl_plugins.plugins.registry import installed
from majl_plugins.storage import reading_log

logger = logging.getLogger(__name__)

GENERATED = ("generated", "bands", "band_stems", "soloists", "synthesisers", "grooves")
_WITH_A_TARGET = ("custom", "musdb18", "separated")
_EARLIER_SPLITS = {"mir1k": "singer", "medleydb": "standard"}
# Debian's music lies among all the system's other files.
SYSTEM_FOLDER = Path("/usr/share")


def find_dataset(name: str, folder: str | None, generate_in: Path | None = None) -> Path:
    """The given folder, or else the dataset's usual one in `$MAJL_DATA` or `data/`."""
    if name in GENERATED and (folder or generate_in):
        return Path(folder).expanduser() if folder else Path(generate_in or "", name)
    if name in ("debian_music", "debian_songs") and folder is None:
        return SYSTEM_FOLDER
    usual, maker = _usual_folders(name)[0], where_from(name)
    hint = f"\nGet {usual} from {maker}" if maker else ""
    if name in ARCHIVES:
        hint = f"\nTo fetch {ARCHIVES[name].download.url} into data/, run: majl download {name}"
    if folder is not None:
        require(Path(folder).expanduser().exists(), f"{folder}: no such folder.{hint}")
        return Path(folder).expanduser()
    if found := _search(name):
        return found
    raise MajlError(
        f"{usual} is in neither $MAJL_DATA nor data/.{hint}\n"
        f"Unpack it as data/{usual} or $MAJL_DATA/{usual}, or give its place with --data_folder.\n"
        "To try MAJL without any data, run `make demo`."
    )


def where_from(name: str) -> str:
    """Who distributes a dataset that `majl download` cannot fetch, or nothing."""
    return DATASETS.get(name, Dataset()).maker


def beside(name: str, other_folder: str | None) -> str | None:
    """Where the dataset is if it is next to another one's folder, and in no usual place."""
    found = other_folder and _search(name, Path(other_folder).expanduser().absolute().parent)
    return str(found) if found and name not in GENERATED else None


def _usual_folders(name: str) -> tuple[str, ...]:
    return DATASETS.get(name, Dataset()).folders or (name,)


def _search(name: str, *more: Path) -> Path | None:
    roots = [Path(root) for root in (os.environ.get("MAJL_DATA"), "data", *more) if root]
    candidates = (root / usual for root in roots for usual in _usual_folders(name))
    return next(filter(Path.is_dir, candidates), None)


@dataclass(frozen=True)
class Survey:
    """A dataset's tracks, how any manifest was `understood`, and its `unused` files by reason."""

    folder: Path
    splits: Splits
    understood: dict[Path, str]
    unused: dict[str, list[Path]]


def open_dataset(
    name: str, folder: str | None, arguments: Mapping[str, Any], *more: Any, **options: Any
) -> Splits:
    """The splits that `survey_dataset` finds with these arguments. All else is logged."""
    survey = survey_dataset(name, folder, arguments, *more, **options)
    splits = survey.splits
    for path, how in survey.understood.items():
        logger.info("%s: %s.", path, how)
    logger.info("%s, training: %s.", name, count_kinds(splits.train))
    for title, tracks in (("validation", splits.valid), ("test", splits.test)):
        if tracks:
            names = some_of([track.name for track in tracks])
            logger.info("%s, held out for %s: %s: %s.", name, title, count_kinds(tracks), names)
    for reason, paths in survey.unused.items():
        names = some_of([path.as_posix() for path in paths], 10 if name == "custom" else 3)
        # A reader of a fixed layout knows what it leaves. Of users' own files, it only guesses.
        is_doubted = reason == NO_REASON or (name == "custom" and not reason.startswith(LEFT_OUT))
        level = logging.WARNING if is_doubted else logging.INFO
        logger.log(level, "%s: not used (%s): %s.", survey.folder, reason, names)
    return splits


def survey_dataset(
    name: str,
    folder: str | None,
    arguments: Mapping[str, Any],
    generate_in: Path | None = None,
    instruments: Sequence[str] | None = None,
    targets: Sequence[Target] = (),
    is_main: bool = True,
    earlier: bool = False,
) -> Survey:
    """Find the dataset's folder and list its tracks, with one for each song and target.

    `instruments` and `targets` go to readers that take them. `earlier` gives the tracks and the
    split on which a run began whose `run.json` has version 1 or 2.
    """
    if targets and "target" in arguments:
        raise MajlError("`targets` takes the place of `target` in dataset_args: remove the latter.")
    named = str(arguments.get("target", VOCALS))
    if name in _WITH_A_TARGET and family_of(named) and not (is_voice(named) or earlier):
        raise MajlError(
            f"`target` in dataset_args can only name a voice's file. To learn '{named}', remove it "
            f"and set the key `targets: {named}`."
        )
    # A misspelt name is no missing folder.
    installed().factory("dataset", name)
    offered = {"instruments": instruments, "targets": tuple(targets), "earlier": earlier}
    offered |= {"split": _EARLIER_SPLITS.get(name) if earlier else None}
    place = find_dataset(name, folder, generate_in)
    if name in GENERATED and not earlier:
        place = cache_folder(place, name, sorted(arguments.items()))
    arguments = {**installed().accepted("dataset", name, offered), **arguments}
    with reading_log.recording(place) as log:
        splits = installed().create("dataset", name, arguments, place)
    if not isinstance(splits, Splits):
        raise MajlError(f"The dataset '{name}' must return majl_plugins.Splits.")
    require(splits.tracks, f"{place}: holds no songs in the layout of the dataset '{name}'.")
    if targets:
        is_sung = DATASETS.get(name, Dataset()).is_sung
        splits = with_targets(splits, targets, name, is_sung=is_sung, is_main=is_main)
    tracks = splits.tracks
    names = Counter(track.name for track in tracks)
    if repeated := [track for track, count in names.items() if count > 1]:
        raise MajlError(f"The dataset '{name}' lists the track '{repeated[0]}' more than once.")
    unused = {} if name in GENERATED or place == SYSTEM_FOLDER else unused_files(place, tracks, log)
    return Survey(place, splits, log.understood, unused)
