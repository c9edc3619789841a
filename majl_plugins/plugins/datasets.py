"""Opening a dataset by its plugin name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Splits
from majl_plugins.data.locations import find_dataset
from majl_plugins.plugins.registry import installed


def open_dataset(
    name: str,
    folder: str | None,
    arguments: Mapping[str, Any],
    generate_in: Path | None = None,
    instruments: Sequence[str] | None = None,
) -> Splits:
    """Find the dataset's folder and list its tracks; `instruments` goes to readers that take it."""
    arguments = {**installed().accepted("dataset", name, {"instruments": instruments}), **arguments}
    splits = installed().create("dataset", name, arguments, find_dataset(name, folder, generate_in))
    if not isinstance(splits, Splits):
        raise MajlError(f"The dataset '{name}' must return majl_plugins.Splits.")
    names = Counter(track.name for track in (*splits.train, *splits.valid, *splits.test))
    if repeated := [track for track, count in names.items() if count > 1]:
        raise MajlError(f"The dataset '{name}' lists the track '{repeated[0]}' more than once.")
    return splits
