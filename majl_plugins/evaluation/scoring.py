"""Scoring a model on tracks, and summing the scores up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from majl_plugins.core.joint import JointModel
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.metrics import bss_eval_scores, melody_scores, separation_scores
from majl_plugins.inference.chunks import decode_pitch, run_model

ClipScores = dict[str, Any]
_MEANS = ("sdr", "rpa", "rca", "oa", "vr", "vfa")
_MEDIANS = ("bss_sdr", "bss_isr", "bss_sir", "bss_sar")


def score_track(model: JointModel, track: Track, *, bss_eval: bool = False) -> ClipScores:
    """The track's name, its length, and every score that its labels allow."""
    loaded = load_track(track, model.sample_rate)
    target, activations = run_model(model, loaded.mixture)
    estimate = np.nan_to_num(target.numpy())
    scores: ClipScores = {"name": track.name, "seconds": len(estimate) / model.sample_rate}
    if loaded.target is not None:
        scores |= separation_scores(loaded.mixture, loaded.target, estimate)
        if bss_eval:
            scores |= bss_eval_scores(loaded.mixture, loaded.target, estimate, model.sample_rate)
    if loaded.pitch is not None:
        scores |= melody_scores(loaded.pitch, decode_pitch(model, activations.nan_to_num()))
    return scores


def summarise(clips: Sequence[ClipScores]) -> dict[str, float]:
    """Means over clips; GNSDR is weighted by length, and BSS Eval takes museval's median."""
    summary = {}
    for name in (*_MEANS, *_MEDIANS):
        if values := [clip[name] for clip in clips if name in clip]:
            summary[name] = float(np.mean(values) if name in _MEANS else np.median(values))
        if values and name == "sdr":
            gains, seconds = np.array([(c["nsdr"], c["seconds"]) for c in clips if name in c]).T
            summary["gnsdr"] = float(np.average(gains, weights=seconds))
    return summary


def format_scores(summary: dict[str, float]) -> str:
    """One line for people."""
    parts = (
        f"{name.upper().replace('_', ' ')} {value:.2f}"
        + (" dB" if "sdr" in name or name in _MEDIANS else "%")
        for name, value in summary.items()
        if name in ("gnsdr", *_MEANS, *_MEDIANS)
    )
    return ", ".join(parts) or "no labelled clips to score"
