"""Dynamic Weights on Hard Samples (MAJL's Table 1 and eq. 9 to 15), and the unweighted methods."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting

CASES = (1, 2, 3, 4)

DEFAULT_CAP = 2.0
# The sigmoid is within 2% of its bounds here, and still passes a gradient.
_LARGEST_LOGIT = 4.0
# Signed sums of the three maps: from the separated source, the labels, from the true source.
_COMPARISONS = (
    (1, -1, 0),
    (-1, 1, 0),
    (0, -1, 1),
    (0, 1, -1),
    (1, 0, -1),
    (-1, 0, 1),
    (0, 1, 0),
    (1, 0, 0),
)


class NaiveJoint(Weighting):
    """Eq. 3 and 8: the plain sum."""

    def forward(self, step: TrainingStep) -> tuple[Tensor, Statistics]:
        """Add the two means."""
        return step.separation_loss.mean() + step.pitch_loss.mean(), {}


class Pipeline(NaiveJoint):
    """Each half learns its own task from clean data; they first meet at test time."""

    joint = False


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


def case_losses(separation: Tensor, pitch: Tensor, cases: Tensor) -> Tensor:
    """Eq. 9 to 12 for those weights: each case's mean over its own frames, 0 if it has none."""
    keep_separation, keep_pitch = (separation - 1).abs(), (pitch - 1).abs()
    per_frame = (
        keep_separation + keep_pitch,
        keep_separation - logsigmoid(1 - pitch),
        keep_pitch - logsigmoid(separation - 1),
        keep_separation - logsigmoid(pitch - 1),
    )
    return torch.stack(
        [
            (loss * (cases == case)).sum() / (cases == case).sum().clamp_min(1)
            for case, loss in zip(CASES, per_frame, strict=True)
        ]
    )


class DynamicWeightModule(nn.Module):
    """Figure 4: three pitch maps (batch, frames, bins) to weights (batch, frames, 2)."""

    def __init__(self, bins: int, hidden: int, cap: float) -> None:
        super().__init__()
        self.cap, self._largest_logit = cap, _LARGEST_LOGIT + max(math.log(cap - 1), 0)
        channels, positions = len(_COMPARISONS), (bins + 3) // 4
        first = nn.Conv2d(3, channels, 3, stride=(1, 2), padding=1)
        second = nn.Conv2d(channels, channels, 3, stride=(1, 2), padding=1)
        summary = nn.Linear(positions * channels, hidden)
        self.convolutions = nn.Sequential(first, nn.ReLU(), second, nn.ReLU())
        self.hidden = nn.Sequential(summary, nn.ReLU())
        self.output = nn.Linear(hidden, 2)
        # From random weights the module settles on the constant 1, where eq. 9's kink holds it.
        # So it starts out comparing the maps, alike at every pitch, and with every weight 1.
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.zero_()
            first.weight[:, :, 1] = torch.tensor(_COMPARISONS).unsqueeze(-1)
            second.weight[:, :, 1] = torch.eye(channels).unsqueeze(-1)
            summary.weight.copy_(torch.randn(hidden, channels).repeat(1, positions))

    def forward(self, separated: Tensor, labels: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, from 0 to `cap` and 1 at the start, and a penalty on saturation.

        Eq. 10 to 12 push without end. Unchecked, the first steps' case 4 would leave the sigmoid
        too flat for the other cases to move it.
        """
        maps = torch.stack([separated, labels, clean], -1).permute(0, 3, 1, 2)
        per_frame = self.convolutions(maps).permute(0, 2, 3, 1).flatten(2)
        logits = self.output(self.hidden(per_frame)).float()
        weights = self.cap * torch.sigmoid(logits - math.log(self.cap - 1))
        return weights, (logits.abs() - self._largest_logit).relu().square().mean()


class DynamicWeights(NaiveJoint):
    """The method `dwhs`: the two losses under the paper's learned weights (eq. 14 and 15).

    The defaults are the paper's method.

    Args:
        grid: The estimator's pitch grid.
        hidden: The width of the module that learns the weights.
        tolerance_cents: How near its label a right pitch must be.
        warmup: The share of a stage, from 0 to 1, for which the loss is the plain sum instead.
        per_segment: Whether all frames of a segment get their mean weight.
        normalise: Whether each task's weights are scaled to a mean of 1 over the batch.
        fixed: Whether the weights that the module's loss drives it towards replace the module.
        cap: The largest weight, above 1.
        correct: With `voicing`, a right estimate has the label's voicing and its pitch. With
            `pitch`, the strongest pitch counts however weak it is.
    """

    def __init__(
        self,
        grid: PitchGrid,
        hidden: int = 32,
        tolerance_cents: float = 50.0,
        warmup: float = 0.0,
        per_segment: bool = False,
        normalise: bool = False,
        fixed: bool = False,
        cap: float = DEFAULT_CAP,
        correct: str = "voicing",
    ) -> None:
        super().__init__(grid)
        self.cap, self.judge = float(cap), Judge(grid, float(tolerance_cents), correct)
        if not 1 < self.cap < math.inf:
            raise ValueError(f"cap must be a finite number above 1, not {cap!r}.")
        self.module = None if fixed else DynamicWeightModule(grid.bins, hidden, self.cap)
        self.warmup = self.judges_from = float(warmup)
        self.per_segment, self.normalise = per_segment, normalise

    def forward(self, step: TrainingStep) -> tuple[Tensor, Statistics]:
        """Weigh the frames whose labels are both trusted; the others have no case and weight 1."""
        if step.progress < self.warmup:
            return super().forward(step)
        verdicts = self.judge(step, step.clean_activations())
        separation, pitch, module_loss = self.weigh(step, verdicts)
        total = (separation * step.separation_loss).mean() + (pitch * step.pitch_loss).mean()
        statistics = case_statistics(verdicts.cases, separation, pitch)
        return total + module_loss, {"dwhs_loss": module_loss} | statistics

    def weigh(self, step: TrainingStep, verdicts: Verdicts) -> tuple[Tensor, Tensor, Tensor]:
        """The separation and pitch weights (batch, frames), and the module's loss."""
        if self.module is None:
            # What minimises eq. 9 to 12, for no case and for each of the four.
            limits = ((1, 1), (1, 1), (1, 0), (self.cap, 1), (1, self.cap))
            weights, penalty = step.hz.new_tensor(limits)[verdicts.cases], 0.0
        else:
            # One-hot maps. In raw activations, cases 2 and 3 differ so little from case 1 that
            # eq. 9 teaches the filters to ignore the difference, before those cases can be learned.
            pitches = verdicts.separated_hz, step.hz, verdicts.clean_hz
            weights, penalty = self.module(*(self.grid.targets(hz) for hz in pitches))
        module_loss = case_losses(weights[..., 0], weights[..., 1], verdicts.cases).sum() + penalty
        # Undetached, the task losses would be cheapest with weights of 0.
        weights = torch.where(step.trusted[..., None], weights.detach(), 1)
        if self.per_segment:
            weights = weights.mean(1, keepdim=True).expand_as(weights)
        if self.normalise:
            weights = weights / weights.mean((0, 1))
        separation, pitch = weights.unbind(-1)
        return separation, pitch, module_loss
