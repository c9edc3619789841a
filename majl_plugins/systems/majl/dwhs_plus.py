"""Our weights on hard samples: by the size of the error, and none on labels in doubt."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting
from majl_plugins.systems.majl.dwhs import DEFAULT_CAP, DynamicWeights, Judge, case_statistics

# Makes the gradient about as large as eq. 1's.
_SCALE = 0.7
# A segment stops gaining weight when its error is 30 dB below the mixture.
_LEAST_ERROR = 0.001
_DOUBT_REACH_FRAMES = 12
# A right estimator agrees with about 0.75 of the voiced labels when a fifth of them are wrong.
_LEAST_AGREEMENT = 0.6
_LEAST_SURENESS = 0.9
_RECORD_BATCHES = 25
_EARLIER_DOUBT_FROM = 0.15


def is_contradicted(label_hz: Tensor, hz: Tensor, peak: Tensor) -> Tensor:
    """Whether an estimator favours another pitch than a label, or hears a voice where none is.

    `hz` is its strongest pitch however weak the `peak` is, so that a model that is merely unsure
    contradicts nothing.
    """
    return torch.where(label_hz > 0, ~is_correct(hz, label_hz), peak >= 0.5)


def local_share(flags: Tensor, reach: int) -> Tensor:
    """The share of `flags` (batch, frames) that are set, within `reach` frames of each frame."""
    shares = functional.avg_pool1d(
        flags.float().unsqueeze(1), 2 * reach + 1, 1, reach, count_include_pad=False
    )
    return shares.squeeze(1)


def relative_error(squared_error: Tensor, counted: Tensor) -> Tensor:
    """Squared errors (batch, frames) over their segment's RMS error, which passes no gradient.

    This is eq. 1 with each sample weighed by its error, relative to the others in its segment.
    """
    mean = squared_error.detach().sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)
    return _SCALE * squared_error / mean.clamp_min(_LEAST_ERROR).sqrt()


class TrackRecord(nn.Module):
    """How the estimator has lately fared against voiced labels, and so when to believe it.

    One that is still learning is wrong where it is unsure. One that meets a wrong label is as sure
    there as anywhere else.
    """

    def __init__(self) -> None:
        super().__init__()
        # Fading sums over recent batches: voiced labels, those agreed with, and the peaks at those.
        self.sums = nn.Buffer(torch.zeros(3))

    def forward(self, voiced: Tensor, contradicted: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
        """Add a batch. Gives where a contradiction is credible, and the share of agreed labels."""
        peak, agreed = peak.float().nan_to_num(), voiced & ~contradicted
        if self.training:
            batch = torch.stack([voiced, agreed, peak * agreed]).sum((1, 2))
            self.sums.mul_(1 - 1 / _RECORD_BATCHES).add_(batch)
        agreement, usual_peak = self.sums[1:] / self.sums[:-1].clamp_min(1e-6)
        is_sure = peak >= (_LEAST_SURENESS * usual_peak).clamp_min(0.5)
        return is_sure & (agreement >= _LEAST_AGREEMENT), agreement


class DynamicWeightsPlus(Weighting):
    """The method `dwhs_plus`: large errors count more, and pitch labels in doubt are left out.

    A label is in doubt where the estimate from the true source contradicts many labels around it.
    A contradiction counts only while the estimator agrees with most labels, and only where it is
    about as sure as when it agrees.

    Args:
        grid: The estimator's pitch grid.
        error_weights: Whether each segment's RMS error replaces eq. 1's absolute error.
        doubt_from: None to go by that evidence. A share of the stage, from 0 to 1, makes every
            contradiction count from then on, however poor the estimator is; 1 turns doubt off.
        doubt_share: The share of the labels within 12 frames that must be contradicted.
        case_weights: Whether the weights of `DynamicWeights` multiply ours.
        hidden: The width of the module that learns those weights.
        tolerance_cents: How near its label a pitch must be for the paper's cases.
        warmup: The share of a stage before the paper's weights act.
        cap: The largest of the paper's weights, above 1.
        correct: `voicing` or `pitch`: what a right estimate has to share with its label.
    """

    judges_from = 0.0

    def __init__(
        self,
        grid: PitchGrid,
        error_weights: bool = True,
        doubt_from: float | None = None,
        doubt_share: float = 0.3,
        case_weights: bool = False,
        hidden: int = 32,
        tolerance_cents: float = 50.0,
        warmup: float = 0.0,
        cap: float = DEFAULT_CAP,
        correct: str = "voicing",
    ) -> None:
        super().__init__(grid)
        self.error_weights, self.judge = error_weights, Judge(grid, float(tolerance_cents), correct)
        self.doubt_from = None if doubt_from is None else float(doubt_from)
        self.doubt_share, self.record = float(doubt_share), TrackRecord()
        self.register_buffer("began_without_record", torch.tensor(False))
        self.paper: DynamicWeights | None = None
        if case_weights:
            self.paper = DynamicWeights(
                grid, hidden, tolerance_cents, warmup, cap=cap, correct=correct
            )
        elif cap != DEFAULT_CAP:
            raise ValueError("cap bounds the paper's weights, so it needs case_weights: true.")

    def forward(self, step: TrainingStep) -> tuple[Tensor, Statistics]:
        """The cases' logged weights are the paper's alone. Doubt is logged as `doubted_share`."""
        separation, verdicts = step.separation_loss, self.judge(step, step.clean_activations())
        if self.error_weights and step.is_absolute_error:
            squares = step.squared_error() if step.squared_error else separation.square()
            separation = relative_error(squares, separation > 0)
        peak = verdicts.clean_peak
        contradicted = is_contradicted(step.hz, verdicts.clean_hz, peak)
        is_credible, agreement = self.record(step.trusted & (step.hz > 0), contradicted, peak)
        if self.doubt_from is None:
            contradicted &= step.trusted & is_credible
        doubted = local_share(contradicted, _DOUBT_REACH_FRAMES) >= self.doubt_share
        if step.progress < (self.doubt_from or 0):
            doubted = torch.zeros_like(doubted)
        by_case = pitch_by_case = torch.ones_like(step.hz)
        total: Any = 0
        if self.paper is not None and step.progress >= self.paper.warmup:
            by_case, pitch_by_case, total = self.paper.weigh(step, verdicts)
        total = total + (separation * by_case).mean()
        total = total + (~doubted * pitch_by_case * step.pitch_loss).mean()
        doubt = {"doubted_share": doubted, "label_agreement": agreement}
        return total, case_statistics(verdicts.cases, by_case, pitch_by_case) | doubt

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A stage that began before there was a record ends under the default of that time.
        key, lacks_record = f"{prefix}began_without_record", f"{prefix}record.sums" not in state
        state.setdefault(f"{prefix}record.sums", self.record.sums)
        if state.setdefault(key, torch.tensor(lacks_record)) and self.doubt_from is None:
            self.doubt_from = _EARLIER_DOUBT_FROM
        super()._load_from_state_dict(state, prefix, *rest)
