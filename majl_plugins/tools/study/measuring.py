"""What a study reads from its finished runs."""

import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import mannwhitneyu
from torch.utils.data import default_collate

from majl_plugins.core.grid import is_correct
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.scoring import score_track, summarise
from majl_plugins.models.model_file import load_cascade, load_model
from majl_plugins.storage.atomic import read_json, write_json
from majl_plugins.systems.jepoo.pareto import flat_gradient
from majl_plugins.systems.majl.confidence import is_trusted
from majl_plugins.systems.majl.objective import pitch_loss, separation_loss
from majl_plugins.systems.majl.pseudo_labels import read_pseudo_labels
from majl_plugins.tasks.melody.examples import Examples, pitch_targets, prepare_track
from majl_plugins.tools.study.runs import Trial
from majl_plugins.tools.study.statistics import Row
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import gather_corpus
from majl_plugins.training.stages import MODEL, write_scratch_files

_GRADIENT_TRACKS, _GRADIENT_BATCHES = 40, 20


def settings_of(trial: Trial) -> Settings:
    """The trial's settings."""
    return load_hparams(trial.hparams, trial.all_overrides, run_options.NAMES).settings


def remembered(path: Path, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Measure once, and keep the result in a file."""
    if not path.exists():
        write_json(path, measure())
    return read_json(path)


def read_records(path: Path) -> list[dict[str, Any]]:
    """A stage's `history.json` or `curve.json`."""
    return list(json.loads(path.read_bytes()))


def rows_of(trial: Trial, split: str) -> list[Row]:
    """One row for each stage, with the scores of its model on the `valid` or `test` tracks."""

    def scores(stage: Path) -> dict[str, Any]:
        return remembered(stage / f"{split}.json", partial(_score, trial, stage, split))

    return _rows(trial, scores)


def rows_on(trial: Trial, tracks: Sequence[Track]) -> list[Row]:
    """The same on other tracks."""
    return _rows(trial, partial(_score_tracks, tracks))


def _rows(trial: Trial, scores: Callable[[Path], dict[str, Any]]) -> list[Row]:
    stages = sorted(path.parent for path in trial.folder.glob("stage*/scores.json"))
    rows = []
    for stage in stages:
        method = trial.arm if len(stages) == 1 else f"{trial.arm}_{stage.name}"
        steps = read_json(stage / "scores.json")["training"]["steps"]
        rounded = {name: round(value, 3) for name, value in scores(stage).items()}
        rows.append({"method": method, "seed": trial.seed, "steps": steps, **rounded})
    return rows


def _score(trial: Trial, stage: Path, split: str) -> dict[str, Any]:
    history = read_records(stage / "history.json")
    if split == "valid" and len(history) == 1 and not (stage / "start.json").exists():
        return dict(history[0]["valid"])
    return _score_tracks(getattr(gather_corpus(settings_of(trial)), split), stage)


def _score_tracks(tracks: Sequence[Track], stage: Path) -> dict[str, Any]:
    model = load_model(stage / MODEL)
    return summarise(model, [score_track(model, track) for track in tracks])


def loss_balance(trial: Trial) -> dict[str, Any]:
    """How hard each weighted loss pulls on the trained separator's weights: medians of batches."""
    settings, model = settings_of(trial), load_cascade(trial.folder / MODEL, "a study").train()
    weights = list(model.separator.parameters())
    tracks = [track for track in gather_corpus(settings).train if track.fully_labelled]
    scratch, audio = trial.folder / "scratch", model.audio_format
    tracks = tracks[:: len(tracks) // _GRADIENT_TRACKS + 1]
    prepared = write_scratch_files(scratch, tracks, partial(prepare_track, audio=audio))
    examples = Examples(
        prepared, settings.augmentation, audio.rate, audio.hop, settings.segment_frames
    )
    measures = []
    for step in range(_GRADIENT_BATCHES if weights else 0):
        batch = default_collate([examples[step, slot] for slot in range(settings.batch_size)])
        separated, logits = model.predict(batch.mixture)
        targets = pitch_targets(model.grid, batch, settings.blur_cents)
        losses = (
            separation_loss(separated, batch.target, audio.hop).mean(),
            pitch_loss(logits, targets, settings.positive_weight).mean()
            * settings.pitch_loss_weight,
        )
        first, second = (flat_gradient(loss, weights) for loss in losses)
        ratios = losses[1] / losses[0], second.norm() / first.norm()
        measures.append(
            [*map(torch.Tensor.item, ratios), torch.cosine_similarity(first, second, 0).item()]
        )
    for track in prepared:
        track.path.unlink()
    names = ("pitch_over_separation_loss", "pitch_over_separation_gradient", "gradient_cosine")
    return dict(zip(names, np.median(measures, 0).tolist(), strict=True)) if measures else {}


def label_quality(trial: Trial, thresholds: Iterable[float]) -> dict[str, Any]:
    """Pseudo-labels for pitch against the hidden true ones: kept and right at each threshold.

    `auc` is the chance that a right frame has a higher confidence than a wrong one.
    """
    settings = settings_of(trial)
    corpus, confidences, verdicts = gather_corpus(settings), [], []
    for track in corpus.incomplete:
        if not track.has_pitch and track.name in corpus.withheld:
            labels = read_pseudo_labels(trial.folder / "pseudo_labels", track)
            truth = load_track(corpus.withheld[track.name], settings.sample_rate).pitch
            assert truth is not None
            times = np.arange(len(labels["hz"])) * settings.hop / settings.sample_rate
            confidences.append(labels["confidence"])
            verdicts.append(is_correct(labels["hz"], torch.from_numpy(truth.at(times))))
    if not verdicts:
        return {"thresholds": {}}
    confidence, right = torch.cat(confidences), torch.cat(verdicts)
    quality: dict[str, Any] = {"thresholds": {}}
    for threshold in thresholds:
        kept = is_trusted(confidence, threshold)
        quality["thresholds"][str(threshold)] = {"kept": 100 * kept.float().mean().item()}
        if kept.any():
            quality["thresholds"][str(threshold)]["right"] = 100 * right[kept].float().mean().item()
    if right.any() and not right.all():
        ranks = mannwhitneyu(confidence[right], confidence[~right]).statistic
        quality["auc"] = float(ranks / (int(right.sum()) * int((~right).sum())))
    return quality
