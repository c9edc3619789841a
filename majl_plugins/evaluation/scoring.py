"""Scoring a model on tracks or a dataset by its task, and summing the scores up."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from majl_plugins.core.errors import MajlError, refuse_unknown
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.targets import VOCALS, Target, TargetsKey, parse_targets
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset
from majl_plugins.data.splits import chosen_split
from majl_plugins.inference.exported import load_exported
from majl_plugins.inference.task import task_of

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
    return ", ".join(parts) or "no labelled clips to score"


def targets_of(model: ModelInfo, patterns: TargetsKey | None = None) -> tuple[Target, ...]:
    """The targets to read a dataset for. `patterns` may say which files hold them."""
    given = {target.name: target.patterns for target in parse_targets(patterns)}
    refuse_unknown("target of the model:", given, model.targets)
    if not given and model.targets in ((), (VOCALS,)):
        return ()
    members = [member for member in model.members or [model] if isinstance(member, MelodyInfo)]
    ranges = {
        m.target: (m.grid.lowest_hz, m.grid.highest_hz) if m.gives_pitch else None for m in members
    }
    return tuple(Target(name, given.get(name, ()), span) for name, span in ranges.items())


def evaluate(
    dataset: str,
    data_folder: str | os.PathLike[str] | None = None,
    model: ModelInfo | None = None,
    *,
    split: str = "test",
    dataset_args: Mapping[str, Any] | None = None,
    progress: bool = False,
    full_stems: bool = False,
    targets: TargetsKey | None = None,
) -> dict[str, Any]:
    """Return the `summary`, the scores of all `clips`, and any `note` on the split.

    `full_stems` scores the stems that a user gets: at each song's own rate, over all its channels.
    """
    model = model or load_exported()
    splits = open_dataset(
        dataset,
        os.fspath(data_folder) if data_folder else None,
        dataset_args or {},
        instruments=model.instruments,
        targets=targets_of(model, targets),
    )
    tracks = list(filter(task_of(model).can_score, chosen_split(splits, split)))
    if not tracks:
        raise MajlError(
            f"The {split} split of '{dataset}' has no labelled tracks here that suit the model. "
            "Try --split all."
        )
    tracks = [replace(track, full_stems=True) if full_stems else track for track in tracks]
    bar = tqdm(tracks, "Scoring", disable=not progress, leave=False)
    clips = [score_track(model, track, final=True) for track in bar]
    return {
        "summary": summarise(model, clips),
        "clips": clips,
        "note": "" if split == "all" else splits.note,
    }
