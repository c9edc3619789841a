"""What the benchmarks share. They look for datasets in $MAJL_DATA and data/."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from majl_plugins import PitchCurve, Track, load_track
from majl_plugins.audio.reader import stored_format
from majl_plugins.core.arrays import Floats, rms
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset


class Recording(NamedTuple):
    """A track as (samples, channels), at its own `rate`. An unknown `target` is silence."""

    mixture: Floats
    target: Floats
    pitch: PitchCurve | None
    rate: int


def tracks_of(dataset: str, split: str, targets: str | None = None) -> Sequence[Track]:
    """Those of `train`, `valid` or `test`."""
    return getattr(open_dataset(dataset, None, {}, targets=parse_targets(targets)), split)


def recording(track: Track, channels: int | None = None) -> Recording:
    """With the channels of its files, unless a number is given."""
    rate, stored = stored_format(track.mixture_sources)
    song = load_track(track, rate, channels or stored)
    target = np.zeros_like(song.mixture) if song.target is None else song.target
    return Recording(song.mixture, target, song.pitch, rate)


def level_db(audio: Floats, reference: Floats) -> float:
    """How much louder it is."""
    return float(20 * np.log10(max(rms(audio), 1e-12) / rms(reference)))


def print_means(title: str, rows: Sequence[Mapping[str, float]]) -> None:
    """Each figure's mean and range over the rows that have it."""
    print(f"{title} ({len(rows)}):")
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row[name] for row in rows if name in row]
        span = f"from {min(values):.2f} to {max(values):.2f}, median {np.median(values):.2f}"
        print(f"  {name} {np.mean(values):.2f} ({span})", flush=True)
