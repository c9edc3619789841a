"""Planting known errors in pitch labels, to measure what they cost and how well they are found."""

import zlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import Track

_STRETCH_SECONDS = 1.5
_SHIFT_SECONDS = (0.1, 0.3)


class PlantedError(NamedTuple):
    """A stretch, in seconds, whose labels are an `octave` off or have a `shift` in time."""

    start: float
    end: float
    kind: str


def plant_errors(
    curve: PitchCurve, share: float, name: str
) -> tuple[PitchCurve, list[PlantedError]]:
    """Spoil `share` of a curve's length, in stretches that are mostly voiced. `name` seeds it."""
    rng = np.random.default_rng(zlib.crc32(ascii(name).encode()))
    times, hz = curve.times, curve.frequencies.copy()
    seconds = float(times[-1]) if len(times) else 0.0
    edges = np.linspace(0, seconds, max(round(seconds / _STRETCH_SECONDS), 1) + 1)
    wanted = int(share * (len(edges) - 1) + rng.random())
    errors: list[PlantedError] = []
    for index in rng.permutation(len(edges) - 1):
        start, end = float(edges[index]), float(edges[index + 1])
        inside = (times >= start) & (times < end)
        if len(errors) == wanted or 2 * np.count_nonzero(hz[inside]) <= inside.sum():
            continue
        direction, kind = rng.choice((-1, 1)), str(rng.choice(("octave", "shift")))
        if kind == "octave":
            hz[inside] *= 2.0**direction
        else:
            hz[inside] = curve.at(times[inside] + direction * rng.uniform(*_SHIFT_SECONDS))
        errors.append(PlantedError(start, end, kind))
    return replace(curve, frequencies=hz), sorted(errors)


def with_errors(track: Track, share: float) -> Track:
    """The track, with errors planted in its pitch labels if it has any."""
    if track.pitch is None or not share:
        return track
    return replace(track, pitch=partial(_spoilt, track, share))


def _spoilt(track: Track, share: float) -> PitchCurve:
    assert track.pitch is not None
    return plant_errors(track.pitch(), share, track.name)[0]
