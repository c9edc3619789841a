"""Our weights on hard samples: by the size of the error, and none on labels in doubt."""

import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting
from majl_plugins.systems.majl.dwhs import DEFAULT_CAP, DynamicWeights, Judge, case_statistics

# Makes the gradient about as large as eq. 1's.
_SCALE = 0.7
# A segment stops gaining weight when its error is 30 dB below the mixture.
_LEAST_ERROR = 0.001
_DOUBT_REACH_FRAMES = 12


def contradicts(grid: PitchGrid, activations: Tensor, label_hz: Tensor) -> Tensor:
    """Whether activations (..., bins) favour another pitch than a label, or a voice where none is.

    A voiced label is compared with the strongest pitch however weak it is, so that a model that is
    merely unsure contradicts nothing.
    """
    hz, peak = grid.decode(activations, threshold=0)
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


class DynamicWeightsPlus(Weighting):
    """`error_weights` replaces eq. 1 by `relative_error`.

    From `doubt_from` of a stage on, a pitch label is left out where the estimate from the true
    source contradicts `doubt_share` of the labels around it. `case_weights` adds the paper's
    weights on top, with their `hidden`, `tolerance_cents`, `warmup`, `cap` and `correct`.
    """

    judges_from = 0.0

    def __init__(
        self,
        grid: PitchGrid,
        error_weights: bool = True,
        doubt_from: float = 0.15,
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
        self.doubt_from, self.doubt_share = float(doubt_from), float(doubt_share)
        self.paper: DynamicWeights | None = None
        if case_weights:
            self.paper = DynamicWeights(
                grid, hidden, tolerance_cents, warmup, cap=cap, correct=correct
            )
        elif cap != DEFAULT_CAP:
            raise ValueError("cap bounds the paper's weights, so it needs case_weights: true.")

    def forward(self, step: TrainingStep) -> tuple[Tensor, Statistics]:
        """The logged weights are relative to the naive method's losses."""
        separation, clean = step.separation_loss, step.clean_activations()
        if self.error_weights:
            if step.squared_error is None:
                raise MajlError("dwhs_plus needs a training step with `squared_error`.")
            separation = relative_error(step.squared_error(), separation > 0)
        verdicts = self.judge(step, clean)
        doubted = torch.zeros_like(step.trusted)
        if step.progress >= self.doubt_from:
            disagreement = local_share(contradicts(self.grid, clean, step.hz), _DOUBT_REACH_FRAMES)
            doubted = disagreement >= self.doubt_share
        pitch_weights, total = (~doubted).float(), torch.zeros((), device=clean.device)
        if self.paper is not None and step.progress >= self.paper.warmup:
            by_case, pitch_by_case, total = self.paper.weigh(step, verdicts)
            separation, pitch_weights = separation * by_case, pitch_weights * pitch_by_case
        total = total + separation.mean() + (pitch_weights * step.pitch_loss).mean()

        separation_weights = (separation / step.separation_loss.clamp_min(1e-9)).detach()
        statistics = case_statistics(verdicts.cases, separation_weights, pitch_weights)
        return total, statistics | {"doubted_share": doubted}
