"""Scoring a model on a dataset by its plugin name."""

import os
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.joint import JointModel
from majl_plugins.evaluation.scoring import score_track, summarise
from majl_plugins.plugins.datasets import open_dataset
from majl_plugins.plugins.model_file import load_model


def evaluate(
    dataset: str,
    data_folder: str | os.PathLike[str] | None = None,
    model: JointModel | None = None,
    *,
    split: str = "test",
    dataset_args: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Return the `summary`, the scores of all `clips`, and any `note` on the split."""
    splits = open_dataset(
        dataset, os.fspath(data_folder) if data_folder else None, dataset_args or {}
    )
    choices = {"train": splits.train, "valid": splits.valid, "test": splits.test}
    choices["all"] = [track for tracks in choices.values() for track in tracks]
    if split not in choices:
        raise unknown_name("split", split, choices)
    tracks = [track for track in choices[split] if track.has_stems or track.has_pitch]
    if not tracks:
        raise MajlError(
            f"The {split} split of '{dataset}' has no labelled tracks here. Try --split all."
        )
    model = model or load_model()
    bar = tqdm(tracks, "Scoring", disable=not progress, leave=False)
    clips = [score_track(model, track, bss_eval=True) for track in bar]
    return {
        "summary": summarise(clips),
        "clips": clips,
        "note": "" if split == "all" else splits.note,
    }
