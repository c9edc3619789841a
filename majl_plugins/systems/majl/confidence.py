"""How far a label is trusted (MAJL eq. 4 to 8), and how often a teacher is right at that level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import is_correct
from majl_plugins.core.track import Track
from majl_plugins.nn.joint import JointModel
from majl_plugins.nn.placement import run_model
from majl_plugins.tasks.melody.scoring import load_for, run_on_stem

_BINS = 20


def frame_confidence(activations: Tensor) -> Tensor:
    """Eq. 4: the peak of activations (..., bins) when it says voiced, and else its complement."""
    peak = activations.amax(-1)
    return torch.where(peak >= 0.5, peak, 1 - peak)


def task_confidences(confidence: Tensor, has_stems: bool, has_pitch: bool) -> tuple[Tensor, Tensor]:
    """Eq. 5 to 7: the separation and pitch confidences. A true label has confidence 1."""
    certain = torch.ones_like(confidence)
    return certain if has_stems else confidence, certain if has_pitch else confidence


def is_trusted(confidence: Tensor, threshold: float) -> Tensor:
    """Eq. 8's factor: whether a frame counts for its task."""
    return confidence >= threshold


class Calibration(NamedTuple):
    """The accuracy for each twentieth of the peak activation's range, by what the teacher heard."""

    from_mixture: Tensor
    from_stem: Tensor

    def confidence(self, activations: Tensor, has_stem: bool) -> Tensor:
        """In place of eq. 4: the chance that each frame of activations (frames, bins) is right."""
        return (self.from_stem if has_stem else self.from_mixture)[_bin(activations.amax(-1))]


def calibrate(model: JointModel, tracks: Sequence[Track]) -> Calibration:
    """Measure a model on the fully labelled ones of `tracks`."""
    peaks: list[Tensor] = []
    right: list[Tensor] = []
    for track in tracks:
        loaded = load_for(model, track)
        if loaded.target is None or loaded.pitch is None:
            continue
        runs = run_model(model, loaded.mixture), run_on_stem(model, loaded)
        hz, peak = model.grid.decode(torch.stack([run.activations for run in runs]))
        truth = loaded.pitch.at(np.arange(hz.shape[1]) * model.hop / model.sample_rate)
        peaks.append(peak)
        right.append(is_correct(hz, torch.from_numpy(truth)))
    if not peaks:
        raise MajlError("calibrate_confidence needs validation tracks with stems and pitch labels.")
    return Calibration(*map(accuracy_by_peak, torch.cat(peaks, 1), torch.cat(right, 1)))


def accuracy_by_peak(peaks: Tensor, right: Tensor) -> Tensor:
    """Per bin, the share that is right, made to rise on either side of the voicing threshold."""
    # One doubtful frame in each bin keeps an empty bin from claiming anything.
    counts = np.bincount(_bin(peaks), minlength=_BINS) + 1
    shares = (np.bincount(_bin(peaks), right.double(), _BINS) + 0.5) / counts
    halves = zip(np.split(shares, 2), np.split(counts, 2), (False, True), strict=True)
    fits = [isotonic_regression(y, weights=n, increasing=voiced).x for y, n, voiced in halves]
    return torch.from_numpy(np.concatenate(fits)).float()


def _bin(peaks: Tensor) -> Tensor:
    return (peaks * _BINS).long().clamp_max(_BINS - 1)
