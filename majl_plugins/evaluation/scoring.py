"""Scoring a model by its task, or another tool's files, on a dataset, and summing the scores up."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

import torch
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
from majl_plugins.evaluation.metrics import (
    MODEL_LABELLED,
    MONO_RATE,
    summary_of,
)
from majl_plugins.evaluation.score_file import FORMAT_VERSION, PROTOCOL_REVISION
from majl_plugins.evaluation.trained_tracks import song_name, trained_among
from majl_plugins.inference.exported import open_model
from majl_plugins.inference.side_by_side import Item, Result, in_order
from majl_plugins.inference.task import task_of
from majl_plugins.nn.devices import on_cores
from majl_plugins.nn.model import Model

logger = logging.getLogger(__name__)

# Their clips are named SONG_PART.
_CUT_INTO_CLIPS = ("mir1k", "ikala")
# Each holds a whole song in memory.
_MOST_THREADS = 8

ClipScores = dict[str, Any]
Scorer = Callable[[Sequence[Track]], Iterable[ClipScores]]
# Has a scorer score all the tracks, perhaps in several processes, and keeps their order.
Dealer = Callable[[Scorer, Sequence[Track]], list[ClipScores]]


def overlapped(
    model: ModelInfo,
    tracks: Sequence[Item],
    read: Callable[[Item], Result],
    listen: Callable[[Result], Callable[[], ClipScores]],
) -> Iterator[ClipScores]:
    """Each one's scores. `listen` runs the network on what was `read`, and gives the other work.

    On a CPU, a small PyTorch model hears several tracks at once, on a share of the cores each.
    Any other stays on the calling thread, while others read ahead and measure.
    """

    def score(track: Item) -> ClipScores:
        return listen(read(track))()

    threads, cores = min(usable_cores(), _MOST_THREADS), torch.get_num_threads()
    if all(member.runs_beside for member in model.each_target):
        return in_order(score, tracks, threads)
    at_once = min(threads, cores, len(tracks))
    if at_once > 1 and isinstance(model, Model) and model.runs_on_each_core:
        return in_order(on_cores(cores // at_once, cores)(score), tracks, at_once)
    return in_order(call, map(listen, in_order(read, tracks, threads)), threads)


def of_target(scores: Mapping[str, float], track: Track) -> ClipScores:
    """With the names that they have among those of several targets, such as `sdr/bass`."""
    return {k if k == "seconds" else f"{k}/{track.target_name}": x for k, x in scores.items()}


def _here(score: Scorer, tracks: Sequence[Track], progress: bool = False) -> list[ClipScores]:
    return list(
        tqdm(score(tracks), "Scoring", len(tracks), leave=False, disable=not progress or None)
    )


def held_out(model: ModelInfo, tracks: Sequence[Track]) -> list[Track]:
    """The tracks that did not train the model. The log counts the others."""
    if trained := {track.name for track in trained_among(tracks, model.trained_on)}:
        logger.warning(
            "%d of the %d tracks trained the model, and are left out.", len(trained), len(tracks)
        )
    return [track for track in tracks if track.name not in trained]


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
    return [member for member in model.each_target if isinstance(member, MelodyInfo)]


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
    chosen = chosen_split(splits, split)
    tracks = [replace(track, full_stems=track.full_stems or full_stems) for track in chosen]
    origin: dict[str, Any] = {"dataset": dataset, "dataset_args": dataset_args, "split": split}
    origin |= {"targets": targets, "note": "" if split == "all" else splits.note}
    deal = partial(_here, progress=progress)
    if estimates is None:
        scores = score_dataset(scored, tracks, deal=deal, **origin)
    else:
        scores = _score_files(estimates, tracks, skip_missing, deal, origin)
    if not isinstance(model, ModelInfo):
        scores["model"] = os.fspath(estimates or model or "shipped")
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
    model: ModelInfo, tracks: Sequence[Track], *, deal: Dealer = _here, **origin: Any
) -> dict[str, Any]:
    """A score file's content. `origin` has the `dataset`, `split`, `note` and so on."""
    task, melodic = task_of(model), _melody_models(model)
    tracks = list(filter(task.can_score, tracks))
    kept = tracks if origin.get("split") == "train" else held_out(model, tracks)
    clips = deal(partial(task.score_each, final=True), kept)
    rate, names = max(model.sample_rate, MONO_RATE if melodic else 0), {t.name for t in kept}
    is_labelled = any(key.startswith(MODEL_LABELLED) for clip in clips for key in clip)
    return {
        "model": type(model).__name__,
        "model_fingerprint": model.fingerprint(),
        **(described := _described(kept, clips, rate, model.targets, **origin)),
        "summary": task.summarise(described["clips"]),
        "trained": [track.name for track in tracks if track.name not in names],
        "labellers": {m.target: labeller_name(m) for m in melodic if m.gives_pitch and is_labelled},
    }


def _score_files(
    estimates: str | os.PathLike[str],
    tracks: Sequence[Track],
    skip_missing: bool,
    deal: Dealer,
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
        return of_target(scores, track) if len(sources) > 1 else scores

    tracks = [track for track in tracks if track.name in files]
    clips = deal(partial(in_order, score, workers=min(usable_cores(), _MOST_THREADS)), tracks)
    described = _described(tracks, clips, MONO_RATE, sources, **origin)
    return described | {"summary": summary_of(clips), "trained": [], "missing": missing}


def _described(
    tracks: Sequence[Track],
    clips: Sequence[ClipScores],
    rate: int,
    sources: Sequence[str],
    *,
    dataset: str,
    split: str = "test",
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
        "clips": [_clip(dataset, *pair) for pair in zip(tracks, clips, strict=True)],
        "note": note,
    }


def _clip(dataset: str, track: Track, scores: ClipScores) -> ClipScores:
    song = song_name(track).rpartition("_")[0] if dataset in _CUT_INTO_CLIPS else track.song
    facts = {"name": track.name, "singer": track.singer, "song": song or song_name(track)}
    return facts | {key: float(value) for key, value in scores.items()}
