"""Dividing tracks into training, validation and test sets, and hiding or spoiling their labels."""

import hashlib
import random
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import Splits, Track
from majl_plugins.data.inventory import leave_out, some_of

# The datasets whose readers offer the MAJL paper's split as `split: random`.
WITH_RANDOM_SPLIT = ("mir1k", "medleydb")
_FOLDERS = {"train": "train", "valid": "valid", "validation": "valid", "test": "test"}

_STRETCH_SECONDS = 1.5
_SHIFT_SECONDS = (0.1, 0.3)


def split_as(tracks: Iterable[Track], homes: Iterable[str | None], note: str = "") -> Splits:
    """Each track goes to the split that its home names, or without one to training."""
    splits: dict[str, list[Track]] = {"train": [], "valid": [], "test": []}
    for track, home in zip(tracks, homes, strict=True):
        splits[home or "train"].append(track)
    return Splits(**splits, note=note)


def apart_from(tracks: Sequence[Track], held_out: Iterable[Track], why: str) -> list[Track]:
    """Those whose singer is not held out. The reading log says `why` the others are left out."""
    singers = {track.singer for track in held_out} - {""}
    leave_out([track for track in tracks if track.singer in singers], why)
    return [track for track in tracks if track.singer not in singers]


def split_by_singer(
    tracks: Sequence[Track], valid: float, test: float, earlier: bool = False
) -> Splits:
    """Hold out those shares of the singers. A track that names none counts as a singer's only one.

    Of two singers, the one with fewer tracks serves both validation and test. A single singer's
    tracks are drawn one by one, and `earlier` those of two were too.
    """
    counts = Counter(track.singer or track.name for track in tracks)
    if len(counts) != 2 or len(tracks) == 2 or earlier or not (valid or test):
        drawn = split_at_random(tracks, valid, test, by_singer=len(counts) > 2)
        return with_shared_singers_noted(drawn)
    rarer = min(sorted(counts), key=counts.__getitem__)
    held_out = [track for track in tracks if (track.singer or track.name) == rarer]
    train = [track for track in tracks if (track.singer or track.name) != rarer]
    middle = int(len(held_out) * valid / (valid + test)) if test else len(held_out)
    if valid and not middle:
        drawn = split_at_random(train, valid, 0, by_singer=False)
        return with_shared_singers_noted(replace(drawn, test=held_out))
    return Splits(train, held_out[:middle], held_out[middle:])


def with_shared_singers_noted(splits: Splits) -> Splits:
    """With a note that names any singer who is on both sides."""
    held_out = {track.singer for track in (*splits.valid, *splits.test)} - {""}
    shared = sorted(held_out & {track.singer for track in splits.train})
    note = f"Some singers are held out and in training too: {some_of(shared)}."
    return replace(splits, note=note) if shared else splits


def one_spelling_each(tracks: Sequence[Track]) -> list[Track]:
    """Singers whose names differ only in case, or in how accents are stored, are one singer."""
    first: dict[str, str] = {}
    keys = [unicodedata.normalize("NFC", track.singer).casefold() for track in tracks]
    pairs = zip(keys, tracks, strict=True)
    return [replace(track, singer=first.setdefault(key, track.singer)) for key, track in pairs]


def split_at_random(
    tracks: Sequence[Track], valid: float, test: float, *, by_singer: bool
) -> Splits:
    """Hold out those shares of the singers or tracks: one each at least, if training keeps one."""
    keys = [track.singer if by_singer and track.singer else track.name for track in tracks]
    # random() is the one method whose sequence Python promises to keep.
    generator = random.Random(0)
    groups = sorted(sorted(set(keys)), key=lambda _: generator.random())
    total, homes = len(groups), {}
    for split, share in (("test", test), ("valid", valid)):
        count = min(max(round(share * total), int(share > 0)), max(len(groups) - 1, 0))
        homes.update(dict.fromkeys(groups[:count], split))
        groups = groups[count:]
    return split_as(tracks, map(homes.get, keys))


def split_by_folder(tracks: Sequence[Track]) -> Splits:
    """By a `train`, `valid` or `test` folder that starts each name.

    Without validation tracks, a tenth of the training ones is held out; without any such folder,
    another tenth is the test set.
    """
    homes = [_FOLDERS.get(track.name.partition("/")[0].lower()) for track in tracks]
    if not any(homes):
        return split_at_random(tracks, 0.1, 0.1, by_singer=False)
    splits = split_as(tracks, homes)
    rest = splits if splits.valid else split_at_random(splits.train, 0.1, 0, by_singer=False)
    return replace(rest, test=splits.test)


def chosen_split(splits: Splits, name: str) -> Sequence[Track]:
    """The tracks of `train`, `valid`, `test` or `all`."""
    refuse_unknown("split", [name], ("train", "valid", "test", "all"))
    return splits.tracks if name == "all" else list(getattr(splits, name))


def each_track(splits: Splits, derive: Callable[[Track], Sequence[Track]]) -> Splits:
    """With the tracks that are derived from each one in its place."""
    train, valid, test = (
        [new for track in tracks for new in derive(track)]
        for tracks in (splits.train, splits.valid, splits.test)
    )
    return Splits(train, valid, test, splits.note)


def keeping(track: Track, labels: str) -> Track:
    """The same mixture, with only its `stems`, only its `pitch`, or `none` of its labels."""
    track = track if labels == "pitch" else replace(track, pitch=None)
    if labels == "stems":
        return track
    named = tuple(replace(stem, audio=()) for stem in track.stems)
    return replace(track, mixture=track.mixture_sources, target=(), accompaniment=(), stems=named)


def hide_labels(tracks: Sequence[Track], labelled_singers: int) -> list[Track]:
    """Keep both labels for some singers; the rest keep only stems and only pitch, in turn.

    The labelled singers are spread evenly over the names in alphabetical order.
    """
    singers = sorted({track.singer for track in tracks if track.fully_labelled})
    if not 1 <= labelled_singers <= len(singers):
        raise MajlError(
            f"labelled_singers is {labelled_singers}, but must be from 1 to {len(singers)}, "
            "the number of fully labelled training singers."
        )
    kept = {singers[index * len(singers) // labelled_singers] for index in range(labelled_singers)}
    rest = dict(
        zip((singer for singer in singers if singer not in kept), cycle(("stems", "pitch")))
    )
    return [
        keeping(t, rest[t.singer]) if t.singer in rest and t.fully_labelled else t for t in tracks
    ]


def keep_minutes(tracks: Sequence[Track], minutes: float, others: str) -> list[Track]:
    """Keep both labels for whole tracks of about that length; the rest keep only `others`.

    That is `stems`, `pitch` or `none`. The order of choice depends on the names alone, so a larger
    number of minutes keeps all that a smaller one does.
    """
    labelled = [track for track in tracks if track.fully_labelled]
    labelled.sort(key=lambda track: hashlib.sha256(ascii(track.name).encode()).digest())
    seconds = 0.0
    while labelled and seconds < 60 * minutes:
        source = labelled.pop().target[0]
        with AudioReader(source.path, source.stream, quiet=True) as reader:
            seconds += (reader.frames or sum(map(len, reader.blocks()))) / reader.rate
    if not labelled:
        raise MajlError(
            f"labelled_minutes is {minutes:g}, which leaves no label to hide: the fully labelled "
            f"training tracks last {seconds / 60:.3g} minutes."
        )
    rest = {track.name for track in labelled}
    return [keeping(track, others) if track.name in rest else track for track in tracks]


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
    if (read := track.pitch) is None or not share:
        return track
    return replace(track, pitch=lambda: plant_errors(read(), share, track.name)[0])
