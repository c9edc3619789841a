"""Scoring a model by its task, or another tool's files, on a dataset, and summing the scores up."""

import json
import logging
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from majl_plugins import __version__
from majl_plugins.core.errors import refuse_unknown, require
from majl_plugins.core.machine import usable_cores
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import VOCALS, Target, TargetsKey, parse_targets
from majl_plugins.core.text import one_line
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.splits import chosen_split
from majl_plugins.evaluation.estimates import find_estimates, score_estimate
from majl_plugins.evaluation.labellers import labeller_name
from majl_plugins.evaluation.metrics import MODEL_LABELLED, MONO_RATE, pooled, summary_name
from majl_plugins.evaluation.score_file import FORMAT_VERSION, PROTOCOL_REVISION
from majl_plugins.evaluation.trained_tracks import song_name, trained_among
from majl_plugins.inference.exported import open_model
from majl_plugins.inference.task import Task, task_of

logger = logging.getLogger(__name__)

# Their clips are named SONG_PART.
_CUT_INTO_CLIPS = ("mir1k", "ikala")
# Each holds a whole song in memory.
_MOST_THREADS = 8

ClipScores = dict[str, Any]
# Calls a function on each track, perhaps in several processes, and keeps their order.
Each = Callable[[Callable[[Track], ClipScores], Sequence[Track]], list[ClipScores]]


def _each(
    score: Callable[[Track], ClipScores],
    tracks: Sequence[Track],
    threads: int = 1,
    progress: bool = False,
) -> list[ClipScores]:
    # The metrics filter warnings, and threads could leave one of their filters in place.
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        clips = pool.map(score, tracks) if threads > 1 else map(score, tracks)
        hidden = None if progress else True
        return list(tqdm(clips, "Scoring", len(tracks), leave=False, disable=hidden))


def score_track(model: ModelInfo, track: Track, *, final: bool = False) -> ClipScores:
    """The track's name, and every score that its labels and the model allow."""
    return _score(task_of(model), final, track)


def score_tracks(
    model: ModelInfo, tracks: Sequence[Track], *, final: bool = False, each: Each = _each
) -> list[ClipScores]:
    """As `score_track`. One task scores them all, so a song's targets share their work."""
    return each(partial(_score, task_of(model), final), tracks)


def _score(task: Task, final: bool, track: Track) -> ClipScores:
    return {"name": track.name} | {key: float(x) for key, x in task.score(track, final).items()}


def held_out(model: ModelInfo, tracks: Sequence[Track]) -> list[Track]:
    """The tracks that did not train the model. The log counts the others."""
    if trained := {track.name for track in trained_among(tracks, model.trained_on)}:
        logger.warning(
            "%d of the %d tracks trained the model, and are left out.", len(trained), len(tracks)
        )
    return [track for track in tracks if track.name not in trained]


def summarise(model: ModelInfo, clips: Sequence[ClipScores]) -> dict[str, float]:
    """One figure for each score."""
    return task_of(model).summarise(clips)


def format_scores(summary: Mapping[str, float], units: Mapping[str, str]) -> str:
    """One line for people. A name may end in `/` and the instrument that it is for."""
    parts = []
    for key, value in summary.items():
        name, _, instrument = key.partition("/")
        title = f"{name.upper().replace('_', ' ').replace('SI SDR', 'SI-SDR')} {instrument}"
        title = title.replace("MODEL LABELLED", "model-labelled")
        figure = f"{value:.2f} {units.get(name, '')}".replace(" %", "%")
        parts.append(f"{title.strip()} {figure.strip()}")
    return one_line(", ".join(parts)) or "no labelled clips to score"


def targets_of(model: ModelInfo, patterns: TargetsKey | None = None) -> tuple[Target, ...]:
    """The targets to read a dataset for. `patterns` may say which files hold them."""
    given = {target.name: target.patterns for target in parse_targets(patterns)}
    refuse_unknown("target of the model:", given, model.targets)
    if not given and model.targets in ((), (VOCALS,)):
        return ()
    ranges = {
        m.target: (m.grid.lowest_hz, m.grid.highest_hz) if m.gives_pitch else None
        for m in _melody_models(model)
    }
    return tuple(Target(name, given.get(name, ()), span) for name, span in ranges.items())


def _melody_models(model: ModelInfo) -> list[MelodyInfo]:
    members: Sequence[ModelInfo] = [*model.members] if model.members else [model]
    return [member for member in members if isinstance(member, MelodyInfo)]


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
        split: `train`, `valid`, `test` or `all`. Tracks that trained the model are left out of all
            but `train`.
        dataset_args: The arguments of the dataset's reader.
        progress: Whether to show a progress bar.
        full_stems: Score the stems that a user gets: at each song's own rate, over all its
            channels. Some datasets always are, and the others are scored in mono at 16 kHz.
        targets: As the recipe key of that name: which of the dataset's stems are meant.
        estimates: In place of a model, a folder that has a folder for each track, with files named
            as `majl separate` names them.
        skip_missing: Leave out, with a warning, the tracks that `estimates` lacks. Otherwise they
            are an error.

    Returns:
        The `summary` by score, in dB or percent; the `clips`, each with its `name`, `singer`,
        `song` and scores; the names of the tracks that `trained` the model and were left out; any
        `note` on the split; and the `model`, `dataset`, `dataset_args`, `split`, `protocol` and
        `version` that they come from.
    """
    require(model is None or estimates is None, "Score either a model or estimates, not both.")
    require(estimates is not None or not skip_missing, "--skip-missing needs --estimates.")
    folder = os.fspath(data_folder) if data_folder else None
    if estimates is None:
        scored = open_model(model)
        wanted, instruments = targets_of(scored, targets), scored.instruments
    else:
        named = parse_targets(targets)
        wanted, instruments = () if named == parse_targets(VOCALS) else named, ()
    splits = open_dataset(dataset, folder, dataset_args or {}, None, instruments, wanted)
    tracks = [
        replace(t, full_stems=t.full_stems or full_stems) for t in chosen_split(splits, split)
    ]
    origin: dict[str, Any] = {"dataset": dataset, "dataset_args": dataset_args, "split": split}
    origin |= {"targets": targets, "note": "" if split == "all" else splits.note}
    each = partial(_each, threads=min(usable_cores(), _MOST_THREADS), progress=progress)
    if estimates is None:
        # Only an export of one target can hear two songs at once. PyTorch uses all cores itself.
        each = each if scored.graph and not scored.members else partial(each, threads=1)
        scores = score_dataset(scored, tracks, each=each, **origin)
        if not isinstance(model, ModelInfo):
            scores["model"] = os.fspath(model or "shipped")
    else:
        scores = _score_files(estimates, tracks, skip_missing, each, origin)
    require(
        scores["clips"] or not scores["trained"],
        f"Every track that the {split} split of '{dataset}' could score has trained the model. "
        "Score other tracks, or ask for a model's own training tracks with --split train.",
    )
    require(
        scores["clips"],
        f"The {split} split of '{dataset}' has no labelled tracks here that suit the "
        f"{'estimates' if estimates else 'model'}. Try --split all.",
    )
    return scores


def score_dataset(
    model: ModelInfo,
    tracks: Sequence[Track],
    *,
    split: str = "test",
    each: Each = _each,
    **origin: Any,
) -> dict[str, Any]:
    """A score file's content. `origin` has the `dataset`, `dataset_args`, `targets` and `note`."""
    tracks = list(filter(task_of(model).can_score, tracks))
    kept = tracks if split == "train" else held_out(model, tracks)
    clips = score_tracks(model, kept, final=True, each=each)
    rate, names = max(model.sample_rate, MONO_RATE), {track.name for track in kept}
    if not _melody_models(model):
        rate = model.sample_rate
    is_labelled = any(key.startswith(MODEL_LABELLED) for clip in clips for key in clip)
    pitched = [member for member in _melody_models(model) if member.gives_pitch and is_labelled]
    return {
        "model": type(model).__name__,
        "model_fingerprint": model.fingerprint(),
        **_described(kept, clips, rate, model.targets, split=split, **origin),
        "summary": summarise(model, clips),
        "trained": [track.name for track in tracks if track.name not in names],
        "labellers": {member.target: labeller_name(member) for member in pitched},
    }


def _score_files(
    estimates: str | os.PathLike[str],
    tracks: Sequence[Track],
    skip_missing: bool,
    each: Each,
    origin: Mapping[str, Any],
) -> dict[str, Any]:
    sources = [target.name for target in parse_targets(origin["targets"])] or [VOCALS]
    files, missing = find_estimates(Path(estimates).expanduser(), tracks, several=len(sources) > 1)
    if missing:
        problem = f"{estimates} lacks {len(missing)} of the tracks: {', '.join(missing)}."
        require(skip_missing, f"{problem} --skip-missing scores the others.")
        logger.warning("%s They are left out.", problem)

    def score(track: Track) -> ClipScores:
        scores = score_estimate(track, files[track.name])
        ending = f"/{track.target_name}" if len(sources) > 1 else ""
        clip = {"name": track.name, "seconds": scores.pop("seconds")}
        return clip | {name + ending: value for name, value in scores.items()}

    tracks = [track for track in tracks if track.name in files]
    clips = each(score, tracks)
    return {
        "model": os.fspath(estimates),
        **_described(tracks, clips, MONO_RATE, sources, **origin),
        "summary": _pool(clips),
        "trained": [],
        "missing": missing,
    }


def _pool(clips: Sequence[ClipScores]) -> dict[str, float]:
    """A summary as the built-in tasks make it. Several targets' scores have their mean first."""
    summary, by_score = {}, dict[str, list[float]]()
    for key in {key: 0 for clip in clips for key in clip if key not in ("name", "seconds")}:
        values, seconds = np.array([(c[key], c["seconds"]) for c in clips if key in c]).T
        figure = pooled(key, values, seconds, np.ones((1, len(values)))).item()
        summary[summary_name(key)] = figure
        by_score.setdefault(summary_name(key).partition("/")[0], []).append(figure)
    return {name: float(np.mean(figures)) for name, figures in by_score.items()} | summary


def _described(
    tracks: Sequence[Track],
    clips: Sequence[ClipScores],
    rate: int,
    sources: Sequence[str],
    *,
    dataset: str,
    split: str,
    dataset_args: Mapping[str, Any] | None = None,
    targets: TargetsKey | None = None,
    note: str = "",
) -> dict[str, Any]:
    """The clips with their singers and songs, and what must be alike for two files to compare.

    A part of the protocol that no score depends on is None.
    """
    scored = [{key.partition("/")[0] for key in clip} for clip in clips]
    forms = {
        "at the song's rate, over all channels" if track.full_stems else f"mono at {rate} Hz"
        for track, names in zip(tracks, scored, strict=True)
        if names & {"sdr", "si_sdr"}
    }
    patterns = {target.name: list(target.patterns) for target in parse_targets(targets)}
    has_target = any(names & {"sdr", "oa"} for names in scored)
    return {
        "dataset": dataset,
        "dataset_args": json.loads(json.dumps(dict(dataset_args or {}), default=str)),
        "split": split,
        "protocol": {
            "revision": PROTOCOL_REVISION,
            "stems": "; ".join(sorted(forms)) or None,
            "targets": {name: patterns.get(name, []) for name in sources} if has_target else None,
        },
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "clips": [_facts(dataset, track) | clip for track, clip in zip(tracks, clips, strict=True)],
        "note": note,
    }


def _facts(dataset: str, track: Track) -> dict[str, str]:
    song = song_name(track).rpartition("_")[0] if dataset in _CUT_INTO_CLIPS else track.song
    return {"name": track.name, "singer": track.singer, "song": song or song_name(track)}
