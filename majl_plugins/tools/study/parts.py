"""`--variants` and `--parts` as plans, with the paper's diagnostics that the parts add."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import mannwhitneyu
from torch.utils.data import default_collate

from majl_plugins.core.errors import refuse_unknown, require
from majl_plugins.core.grid import is_correct
from majl_plugins.data.loading import load_track
from majl_plugins.models.model_file import load_cascade
from majl_plugins.systems.jepoo.pareto import flat_gradient
from majl_plugins.systems.majl.confidence import is_trusted
from majl_plugins.systems.majl.objective import pitch_loss, separation_loss
from majl_plugins.systems.majl.pseudo_labels import read_pseudo_labels
from majl_plugins.systems.majl.settings import MajlSettings
from majl_plugins.tasks.melody.examples import Examples, pitch_targets, prepare_track
from majl_plugins.tools.study import summary
from majl_plugins.tools.study.plan import Plan, checked_plan
from majl_plugins.tools.study.results import rows_in
from majl_plugins.tools.study.runs import Trial
from majl_plugins.tools.study.study import Request, Study
from majl_plugins.training.config.layers import read_mapping
from majl_plugins.training.corpus import gather_corpus
from majl_plugins.training.stages import MODEL, write_scratch_files

PARTS = ("methods", "few_labels", "wrong_labels", "thresholds")
_SEEDS, _THRESHOLDS = [1, 2, 3], (0.5, 0.6, 0.7, 0.8, 0.9)
_FEW, _WRONG = "few_labels", "wrong_labels_"
_LABELLED_SINGERS, _CORRUPTED_SHARE = 3, 0.2
_GRADIENT_TRACKS, _GRADIENT_BATCHES = 40, 20
_FILES = ("study.json", "summary.json", summary.SUMMARY, "weights.png", "thresholds.png")


def run_variants(request: Request, path: Path) -> str:
    """The file holds a plan's `arms` alone, which are scored on the validation tracks."""
    arms = read_mapping(path)
    is_valid = arms and all(isinstance(changes, dict) for changes in arms.values())
    require(is_valid, f"{path}: expected lines such as `warm: {{method_args: {{warmup: 0.5}}}}`.")
    document = {"split": "valid", "seeds": _SEEDS, "arms": arms, "shared": _own_method(request)}
    study = Study(request, checked_plan(document, path), path, request.folder)
    request.refuse_foreign(request.folder, ["variants.json"])
    records, text = study.run()
    request.publish(request.folder, {"variants.json": rows_in(records)})
    return text


def run_parts(request: Request, parts: Sequence[str]) -> str:
    """The paper's comparisons on the test tracks, and Stage II's threshold on validation tracks."""
    refuse_unknown("part", parts, PARTS)
    settings, folder = request.recipe.settings, request.folder
    require(
        settings.max_steps and not (settings.objective or settings.max_minutes),
        "Without --plan, a study compares MAJL's methods at equal steps: it needs max_steps, and "
        "neither max_minutes nor an objective.",
    )
    assert isinstance(settings, MajlSettings)
    request.refuse_foreign(folder, _FILES)
    plan, few_labels = _parts_plan(request, settings, parts)
    study = Study(request, plan, Path("parts"), folder, is_written=False)
    records, text = study.run()
    figures: dict[str, Any] = summary.means_and_gains(rows_in(records), plan.gains_over)
    files = {"study.json": rows_in(records), summary.SUMMARY: f"{text}\n".encode()}
    with request.recipe.offering_classes():
        if curves := study.weight_curves("dwhs"):
            files["weights.png"] = summary.draw_weights(curves)
            if (naive := study.trial("naive", study.seeds[0])).folder.exists():
                figures["loss_balance"] = loss_balance(naive)
        if "thresholds" in parts:
            swept, stage1 = _sweep(study, few_labels, settings.confidence_threshold)
            files["thresholds.png"] = summary.draw_thresholds(swept["thresholds"], stage1)
            figures |= swept
    request.publish(folder, files | {"summary.json": figures})
    return text


def _own_method(request: Request) -> dict[str, Any]:
    """Naming the recipe's method keeps `--method_args` from the arms that name another."""
    settings = request.recipe.settings
    is_needed = "method_args" in request.overrides and isinstance(settings, MajlSettings)
    return {"method": vars(settings)["method"]} if is_needed else {}


def _parts_plan(
    request: Request, settings: MajlSettings, parts: Sequence[str]
) -> tuple[Plan, dict[str, Any]]:
    """And the arm with few labels. A part's key is for its own arms, or else for all."""
    others = dict[str, Any]()
    if {_FEW, "thresholds"} & set(parts):
        others["labelled_singers"] = None
    if "wrong_labels" in parts:
        others["corrupted_share"] = 0.0
    methods = {name: others | {"method": name} for name in ("pipeline", "naive", "dwhs")}
    methods[settings.method] = others
    few_labels = others | {"labelled_singers": settings.labelled_singers or _LABELLED_SINGERS}
    arms = dict(methods) if {"methods", "wrong_labels"} & set(parts) else {}
    if _FEW in parts:
        arms[_FEW] = few_labels
    if "wrong_labels" in parts:
        wrong = {"corrupted_share": settings.corrupted_share or _CORRUPTED_SHARE}
        arms |= {_WRONG + name: methods[name] | wrong for name in list(methods)[1:]}
    gains_over = {
        "pipeline": ["naive"],
        "naive": [*list(methods)[2:], f"{_WRONG}naive"],
        f"{_FEW}_stage1": [f"{_FEW}_stage2"],
        f"{_WRONG}naive": [_WRONG + name for name in list(methods)[2:]],
    }
    return Plan("test", _SEEDS, arms, _own_method(request), gains_over=gains_over), few_labels


def _sweep(study: Study, few_labels: dict[str, Any], own: float) -> tuple[dict[str, Any], Any]:
    """Stage II at each threshold, and the one Stage I that they start from."""
    names = {own: _FEW} | {value: f"threshold_{value}" for value in _THRESHOLDS if value != own}
    arms = {name: few_labels | {"confidence_threshold": value} for value, name in names.items()}
    plan = Plan("valid", study.seeds[:1], arms | {_FEW: few_labels}, study.plan.shared)
    request = replace(study.request, seeds=None, arms=None)
    study = replace(study, request=request, plan=plan, path=Path("thresholds"))
    records, first = dict(zip(names, study.run()[0], strict=True)), study.trial(_FEW, *plan.seeds)
    quality = label_quality(first, names) if first.folder.exists() else {"thresholds": {}}
    sweep = [
        rows_in([records[value]])[-1]
        | {"threshold": value, **quality["thresholds"].get(str(value), {})}
        for value in sorted(names)
    ]
    return {"thresholds": sweep, "confidence_auc": quality.get("auc")}, rows_in([records[own]])[0]


def _majl_settings(trial: Trial) -> MajlSettings:
    settings = trial.recipe.settings
    assert isinstance(settings, MajlSettings)
    return settings


def loss_balance(trial: Trial) -> dict[str, Any]:
    """How hard each weighted loss pulls on the trained separator's weights: medians of batches."""
    settings, model = _majl_settings(trial), load_cascade(trial.folder / MODEL, "a study").train()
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
    settings = _majl_settings(trial)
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
