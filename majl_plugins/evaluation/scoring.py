"""Scoring a model on tracks by its task, and summing the scores up."""

from collections.abc import Mapping, Sequence
from typing import Any

from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.track import Track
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
