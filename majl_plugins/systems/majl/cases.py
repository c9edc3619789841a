"""MAJL's Table 1: each frame's case, by which of its two pitch estimates are correct."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.core.weighting import Statistics, TrainingStep

CASES = (1, 2, 3, 4)


class Verdicts(NamedTuple):
    """For (batch, frames): the estimates in Hz, and the cases, with 0 for an untrusted frame.

    An estimate that is correct is given as the label itself.
    """

    separated_hz: Tensor
    clean_hz: Tensor
    cases: Tensor


@dataclass(frozen=True)
class Judge:
    """With `correct` as `voicing`, an estimate needs the label's voicing and its pitch.

    With `pitch`, the strongest pitch counts however weak it is, and no unvoiced label is missed.
    """

    grid: PitchGrid
    tolerance_cents: float
    correct: str

    def __post_init__(self) -> None:
        if self.correct not in ("voicing", "pitch"):
            raise ValueError(f"correct must be voicing or pitch, not {self.correct!r}.")

    def __call__(self, step: TrainingStep, clean: Tensor) -> Verdicts:
        """`clean` holds the activations for the true source."""
        separated_hz = self._judged(step.activations.detach(), step.hz)
        clean_hz = self._judged(clean, step.hz)
        cases = assign_cases(separated_hz == step.hz, clean_hz == step.hz)
        return Verdicts(separated_hz, clean_hz, cases * step.trusted)

    def _judged(self, activations: Tensor, label_hz: Tensor) -> Tensor:
        if self.correct == "pitch":
            hz = self.grid.decode(activations, threshold=0)[0] * (label_hz > 0)
        else:
            hz = self.grid.decode(activations)[0]
        return torch.where(is_correct(hz, label_hz, self.tolerance_cents), label_hz, hz)


def assign_cases(separated_correct: Tensor, clean_correct: Tensor) -> Tensor:
    """Table 1: 1 both right, 2 only from the separated source, 3 only from the true one, 4 none."""
    return 1 + 2 * (~separated_correct).long() + (~clean_correct).long()


def case_statistics(cases: Tensor, separation: Tensor, pitch: Tensor) -> Statistics:
    """Each case's share of the trusted frames, and the weights of its frames."""
    statistics = {}
    for case in CASES:
        statistics[f"case{case}_share"] = (cases == case)[cases > 0]
        statistics[f"case{case}_separation_weight"] = separation[cases == case]
        statistics[f"case{case}_pitch_weight"] = pitch[cases == case]
    return statistics
