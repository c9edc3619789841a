"""Scoring a model by its task, or another tool's files, on a dataset, and summing the scores up."""

import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from majl_plugins import __version__
from majl_plugins.core.errors import refuse_unknown, require
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import VOCALS, Target, TargetsKey, parse_targets
from majl_plugins.core.text import one_line
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.estimates import (
    RATE,
    Estimate,
    find_estimates,
    score_estimate,
    song_name,
)
from majl_plugins.evaluation.metrics import pooled, summary_name
from majl_plugins.evaluation.score_file import FORMAT_VERSION
from majl_plugins.inference.exported import open_model
from majl_plugins.inference.task import task_of

logger = logging.getLogger(__name__)

# Raise it when a score's definition changes, so that older scores no longer compare.
PROTOCOL_REVISION = 1
# Their clips are named SONG_PART.
_CUT_INTO_CLIPS = ("mir1k", "ikala")

ClipScores = dict[str, Any]


def score_track(model: ModelInfo, track: Track, *, final: bool = False) -> ClipScores:
    """The track's name, and every score that its labels and the model allow."""
    scores = task_of(model).score(track, final)
    return {"name": track.name} | {name: float(value) for name, value in scores.items()}


def summarise(model: ModelInfo, clips: Sequence[ClipScores]) -> dict[str, float]:
    """One figure for each score."""
    return task_of(model).summarise(clips)


def format_scores(summary: Mapping[str, float], units: Mapping[str, str]) -> str:
    """One line for people. A name may end in `/` and the instrument that it is for."""
    parts = []
    for key, value in summary.items():
        name, _, instrument = key.partition("/")
        title = f"{name.upper().replace('_', ' ').replace('SI SDR', 'SI-SDR')} {instrument}"
        figure = f"{value:.2f} {units.get(name, '')}".replace(" %", "%")
        parts.append(f"{title.strip()} {figure.strip()}")
    return one_line(", ".join(parts)) or "no labelled clips to score"


def targets_of(model: ModelInfo, patterns: TargetsKey | None = None) -> tuple[Target, ...]:
    """The targets to read a dataset for. `patterns` may say which files hold them."""
    given = {target.name: target.patterns for target in parse_targets(patterns)}
    refuse_unknown("target of the model:", given, model.targets)
    if not given and model.targets in ((), (VOCALS,)):
        return ()
    candidates: Sequence[ModelInfo] = [*model.members] if model.members else [model]
    members = [member for member in candidates if isinstance(member, MelodyInfo)]
    ranges = {
        m.target: (m.grid.lowest_hz, m.grid.highest_hz) if m.gives_pitch else None for m in members
    }
    return tuple(Target(name, given.get(name, ()), span) for name, span in ranges.items())


def evaluate(
    dataset: str,
    data_folder: str | os.PathLike[str] | None = None,
    model: ModelInfo | str | os.PathLike[str] | None = None,
    *,
    split: str = "test",
    dataset_args: Mapping[str, Any] | None = None,
    progress: bool = False,
    full_stems: bool = False,
    targets: TargetsKey | None = None,
    estimates: str | os.PathLike[str] | None = None,
    skip_missing: bool = False,
) -> dict[str, Any]:
    """Score a model, or another tool's files, on a dataset.

    Args:
        dataset: Its name, as `majl plugins` lists it.
        data_folder: Where it is. By default it is looked for in `$MAJL_DATA` and `data/`.
        model: A model, or its name or path. By default, the shipped weights.
        split: `train`, `valid`, `test` or `all`.
        dataset_args: The arguments of the dataset's reader.
        progress: Whether to show a progress bar.
        full_stems: Score the stems that a user gets: at each song's own rate, over all its
            channels. Otherwise they are scored in mono, at the model's rate or for files at 16 kHz.
        targets: As the recipe key of that name: which of the dataset's stems are meant.
        estimates: In place of a model, a folder that has a folder for each track, with files named
            as `majl separate` names them.
        skip_missing: Leave out, with a warning, the tracks that `estimates` lacks. Otherwise they
            are an error.

    Returns:
        The `summary` by score, in dB or percent; the `clips`, each with its `name`, `singer`,
        `song` and scores; any `note` on the split; and the `model`, `dataset`, `dataset_args`,
        `split`, `protocol` and `version` that they come from.
    """
    require(model is None or estimates is None, "Score either a model or estimates, not both.")
    require(estimates is not None or not skip_missing, "--skip-missing needs --estimates.")
    folder = os.fspath(data_folder) if data_folder else None

    def read(wanted: Sequence[Target], instruments: Sequence[str]) -> tuple[list[Track], str]:
        splits = open_dataset(dataset, folder, dataset_args or {}, None, instruments, wanted)
        tracks = chosen_split(splits, split)
        return [replace(t, full_stems=True) if full_stems else t for t in tracks], splits.note

    bar = partial(tqdm, desc="Scoring", disable=not progress, leave=False)
    origin: dict[str, Any]
    if estimates is None:
        scored, name = _model_and_name(model)
        tracks, note = read(targets_of(scored, targets), scored.instruments)
        tracks = list(filter(task_of(scored).can_score, tracks))
        clips = [score_track(scored, track, final=True) for track in bar(tracks)]
        summary, rate, sources = summarise(scored, clips), scored.sample_rate, scored.targets
        origin = {"model": name, "model_fingerprint": scored.fingerprint()}
    else:
        wanted = parse_targets(targets)
        tracks, note = read(() if wanted == parse_targets(VOCALS) else wanted, ())
        rate, sources = RATE, tuple(target.name for target in wanted) or (VOCALS,)
        found, missing = find_estimates(
            Path(estimates).expanduser(), tracks, several=len(wanted) > 1
        )
        if missing:
            problem = f"{estimates} lacks {len(missing)} of the tracks: {', '.join(missing)}."
            require(skip_missing, f"{problem} --skip-missing scores the others.")
            logger.warning("%s They are left out.", problem)
        tracks = [estimate.track for estimate in found]
        clips = [_clip_of(estimate, several=len(wanted) > 1) for estimate in bar(found)]
        summary, origin = _pool(clips), {"model": os.fspath(estimates), "missing": missing}
    require(
        clips,
        f"The {split} split of '{dataset}' has no labelled tracks here that suit the "
        f"{'estimates' if estimates else 'model'}. Try --split all.",
    )
    pairs = list(zip(tracks, clips, strict=True))
    return origin | {
        "dataset": dataset,
        "dataset_args": json.loads(json.dumps(dict(dataset_args or {}), default=str)),
        "split": split,
        "protocol": _protocol(pairs, rate, sources, targets),
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "summary": summary,
        "clips": [_facts(dataset, track, len(sources) > 1) | clip for track, clip in pairs],
        "note": "" if split == "all" else note,
    }


def _model_and_name(model: ModelInfo | str | os.PathLike[str] | None) -> tuple[ModelInfo, str]:
    if isinstance(model, ModelInfo):
        return model, type(model).__name__
    return open_model(model), os.fspath(model or "shipped")


def _clip_of(estimate: Estimate, *, several: bool) -> ClipScores:
    scores, track = score_estimate(estimate), estimate.track
    ending = f"/{track.target_name}" if several else ""
    clip = {"name": track.name, "seconds": scores.pop("seconds")}
    return clip | {name + ending: value for name, value in scores.items()}


def _pool(clips: Sequence[ClipScores]) -> dict[str, float]:
    """A summary as the built-in tasks make it. Several targets' scores have their mean first."""
    summary, by_score = {}, dict[str, list[float]]()
    for key in {key: 0 for clip in clips for key in clip if key not in ("name", "seconds")}:
        values, seconds = np.array([(c[key], c["seconds"]) for c in clips if key in c]).T
        figure = pooled(key, values, seconds, np.ones((1, len(values)))).item()
        summary[summary_name(key)] = figure
        by_score.setdefault(summary_name(key).partition("/")[0], []).append(figure)
    return {name: float(np.mean(figures)) for name, figures in by_score.items()} | summary


def _facts(dataset: str, track: Track, several: bool) -> dict[str, str]:
    name = song_name(track, several=several)
    song = name.rpartition("_")[0] if dataset in _CUT_INTO_CLIPS else track.song
    return {"name": track.name, "singer": track.singer, "song": song or name}


def _protocol(
    pairs: Sequence[tuple[Track, ClipScores]],
    rate: int,
    sources: Sequence[str],
    targets: TargetsKey | None,
) -> dict[str, Any]:
    """What must be alike for two sets of scores to compare. None is what no score depends on."""
    scored = [{key.partition("/")[0] for key in clip} for _, clip in pairs]
    forms = {
        "at the song's rate, over all channels" if track.full_stems else f"mono at {rate} Hz"
        for (track, _), names in zip(pairs, scored, strict=True)
        if names & {"sdr", "si_sdr"}
    }
    patterns = {target.name: list(target.patterns) for target in parse_targets(targets)}
    has_target = any(names & {"sdr", "oa"} for names in scored)
    return {
        "revision": PROTOCOL_REVISION,
        "stems": "; ".join(sorted(forms)) or None,
        "targets": {name: patterns.get(name, []) for name in sources} if has_target else None,
    }
