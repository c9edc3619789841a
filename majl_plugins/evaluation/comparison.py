"""Paired differences between score files, with intervals that resample singers or songs."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, refuse_unknown, require
from majl_plugins.core.text import one_line
from majl_plugins.evaluation.metrics import (
    CLIP_FACTS,
    MODEL_LABELLED,
    pooled,
    score_keys,
    summary_name,
)
from majl_plugins.evaluation.score_file import read_scores

logger = logging.getLogger(__name__)

_DRAWS = 4000
_ENOUGH_GROUPS = 5
_NO_SCORES = (*CLIP_FACTS, "seconds")

Clips = dict[str, dict[str, Any]]


class Difference(NamedTuple):
    """One score of a `file` and of the baseline, on the `clips` that have it in both.

    The 95% `interval` is that of the difference. There is none for a single singer or song.
    """

    file: Path
    score: str
    clips: int
    baseline: float
    value: float
    interval: tuple[float, float] | None


class Comparison(NamedTuple):
    """The intervals resample `groups` of clips, each of which is one `unit`."""

    differences: list[Difference]
    unit: str
    groups: int


def compare(paths: Sequence[Path], by: str | None = None, scores: Sequence[str] = ()) -> Comparison:
    """Each file against the first. `by` is singer, song or clip: the first with enough of them."""
    files = [read_scores(path) for path in paths]
    _check_protocols(paths, files)
    clips = _shared_clips(paths, files)
    for path, own in zip(paths[1:], clips[1:], strict=True):
        require(own and clips[0], f"{paths[0]} and {path} have no scored clips to compare.")
        _check_clips(paths[0], clips[0], path, own)
    unit, groups = _groups(clips, by)
    names = [score_keys(own.values()) for own in clips]
    # A name such as `sdr` stands for that score of every source.
    each = {asked: [n for n in names[0] if asked in (n, n.partition("/")[0])] for asked in scores}
    refuse_unknown("score", [asked for asked in scores if not each[asked]], names[0])
    scores = [name for own in each.values() for name in own]
    differences: list[Difference] = []
    for path, own, its_names in zip(paths[1:], clips[1:], names[1:], strict=True):
        wanted = scores or list(names[0] | its_names)
        found = {n: _difference(path, names[0].get(n, ""), clips[0], own, groups) for n in wanted}
        require(any(found.values()), f"{paths[0]} and {path} have no such score in common.")
        if alone := [name for name, difference in found.items() if not difference]:
            logger.warning("Not in both %s and %s: %s.", paths[0], path, ", ".join(alone))
        differences += filter(None, found.values())
    return Comparison(differences, unit, len(set(groups.values())))


def _check_protocols(paths: Sequence[Path], files: Sequence[Mapping[str, Any]]) -> None:
    """A part of the protocol that is null, as that of stems is for a pitch tracker, fits any."""
    first: dict[str, tuple[Path, Any]] = {}
    for path, file in zip(paths, files, strict=True):
        if "protocol" not in file:
            logger.warning("%s: records no protocol, so only its clips are checked.", path)
        facts = {key: file.get(key) for key in ("dataset", "dataset_args", "split")}
        facts |= file.get("protocol", {})
        # Two rules for splitting may hold out the same clips, and the clips are checked anyway.
        if isinstance(arguments := facts["dataset_args"], dict):
            facts["dataset_args"] = {key: arguments[key] for key in arguments.keys() - {"split"}}
        targets = facts.pop("targets", None) or {}
        facts |= {f"the target {name}": patterns for name, patterns in targets.items()}
        for key, value in facts.items():
            if value is not None and (seen := first.setdefault(key, (path, value)))[1] != value:
                raise MajlError(
                    f"{seen[0]} and {path} were scored by different protocols: {one_line(key)} is "
                    f"{seen[1]!r} in one and {value!r} in the other. Score both alike."
                )


def _shared_clips(paths: Sequence[Path], files: Sequence[Mapping[str, Any]]) -> list[Clips]:
    """Each file's clips, with only the sources, tracks and labels that all the files share."""
    sources = [list(file.get("protocol", {}).get("targets") or ()) for file in files]
    known = [set(own) for own in sources if own]
    shared = set.intersection(*known) if known else set()
    listed = "; ".join(f"{p}: {', '.join(own)}" for p, own in zip(paths, sources, strict=True))
    require(shared or not known, f"These scores have no source in common ({one_line(listed)}).")
    others = set().union(*known) - shared
    # A file of one source does not name it in its clips, as a file of several does.
    named = [own[0] if others and len(own) == 1 else "" for own in sources]
    pairs = list(zip(files, named, strict=True))
    trained = {_of_source(name, source) for file, source in pairs for name in file["trained"]}
    if trained:
        logger.warning("%d clips trained one of the models, and are left out.", len(trained))
    labellers = {(s, str(name)) for f in files for s, name in f["labellers"].items() if s in shared}
    has_one_labeller = len(dict(labellers)) == len(labellers)
    if not has_one_labeller:
        logger.warning("The model-labelled scores are left out, as their labellers differ.")

    def clips_of(file: Mapping[str, Any], source: str) -> Clips:
        clips, ending = {}, f"/{source}" if source else ""
        for clip in file["clips"]:
            name = _of_source(clip["name"], source)
            if name not in trained and not any(name.endswith(f" ({other})") for other in others):
                clips[name] = {
                    key + ("" if key in _NO_SCORES else ending): value
                    for key, value in clip.items()
                    if has_one_labeller or not key.startswith(MODEL_LABELLED)
                }
        return clips

    return [clips_of(*pair) for pair in pairs]


def _of_source(name: str, source: str) -> str:
    return f"{name} ({source})" if source else name


def _check_clips(first: Path, baseline: Clips, second: Path, other: Clips) -> None:
    if unpaired := sorted(baseline.keys() ^ other.keys()):
        names = ", ".join(map(one_line, unpaired[:10]))
        raise MajlError(f"{len(unpaired)} clips are in only one of {first} and {second}: {names}.")
    for name, clip in baseline.items():
        lengths = [own["seconds"] for own in (clip, other[name]) if "seconds" in own]
        if lengths and max(lengths) - min(lengths) > 0.1:
            raise MajlError(f"{one_line(name)} has one length in {first} and another in {second}.")


def _groups(files: Sequence[Clips], by: str | None) -> tuple[str, dict[str, str]]:
    """The unit, and each clip's group. An older file borrows its singers and songs from a newer."""
    known = {"clip": {name: name for name in files[0]}}
    for unit in ("song", "singer"):
        groups = {name: c[unit] for clips in files for name, c in clips.items() if c.get(unit)}
        if len(groups) == len(files[0]):
            known[unit] = groups
    require(by is None or by in known, f"These files do not name every clip's {by}.")
    has_singers = len(set(known.get("singer", {}).values())) >= _ENOUGH_GROUPS
    unit = by or ("singer" if has_singers else "song" if "song" in known else "clip")
    if (count := len(set(known[unit].values()))) < _ENOUGH_GROUPS:
        logger.warning("Too few %ss for a trustworthy interval: %d.", unit, count)
    elif unit == "clip":
        logger.warning("Clips of one song are alike, so intervals by clip may be too narrow.")
    return unit, known[unit]


def _difference(
    path: Path, key: str, baseline: Clips, other: Clips, groups: Mapping[str, str]
) -> Difference | None:
    names = sorted(name for name in baseline if key in baseline[name] and key in other[name])
    if not names:
        return None
    if left_out := sum(key in baseline[n] or key in other[n] for n in baseline) - len(names):
        logger.warning("%s: %d clips have a %s in only one file of the two.", path, left_out, key)
    seconds = np.array([baseline[name].get("seconds", 1.0) for name in names])

    def figures(counts: Floats) -> list[Floats]:
        sides = (np.array([clips[name][key] for name in names]) for clips in (baseline, other))
        return [pooled(key, values, seconds, counts) for values in sides]

    members = np.unique([groups[name] for name in names], return_inverse=True)[1]
    interval, count = None, int(members.max()) + 1
    if count > 1:
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)
        before, after = figures(draws[:, members].astype(float))
        # Plain percentiles are too narrow for few groups, so they are widened as a t-interval is.
        tail = NormalDist().cdf(stdtrit(count - 1, 0.025) * (count / (count - 1)) ** 0.5)
        low, high = np.quantile(after - before, [tail, 1 - tail])
        interval = float(low), float(high)
    before, after = figures(np.ones((1, len(names))))
    return Difference(path, summary_name(key), len(names), before.item(), after.item(), interval)
