"""Dynamic Weights on Hard Samples (MAJL's Table 1 and eq. 9 to 15), and the unweighted methods."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.nn.contracts import Statistics, TrainingStep, Weighting

DEFAULT_CAP = 2.0
_CASE_STATISTICS = "share", "separation_weight", "pitch_weight"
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
    """For (batch, frames): the cases, with 0 for an untrusted frame, and what they were told by.

    `pitches` stacks the estimate from the separated source, the label, and the estimate from the
    true source, in Hz. One that is correct is given as the label itself. `clean_hz` is the
    strongest pitch in the true source, however weak its `clean_peak` is.
    """

    cases: Tensor
    pitches: Tensor
    clean_hz: Tensor
    clean_peak: Tensor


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
        hz, peak = self.grid.decode(torch.stack([step.activations.detach(), clean]), threshold=0)
        is_voiced = step.hz > 0 if self.correct == "pitch" else peak >= self.grid.voicing_threshold
        heard = hz * is_voiced
        is_right = is_correct(heard, step.hz, self.tolerance_cents)
        from_separated, from_clean = torch.where(is_right, step.hz, heard)
        pitches = torch.stack([from_separated, step.hz, from_clean])
        return Verdicts(assign_cases(*is_right) * step.trusted, pitches, hz[1], peak[1])


def assign_cases(separated_correct: Tensor, clean_correct: Tensor) -> Tensor:
    """Table 1: 1 both right, 2 only from the separated source, 3 only from the true one, 4 none."""
    return 4 - (2 * separated_correct + clean_correct)


def _by_case(values: Tensor, cases: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of values (..., 4 or 1, *frames) over each case's frames, and how many it has.

    Picking the frames out instead would make the program wait for a GPU each time.
    """
    members = cases.flatten() == torch.arange(1, 5, device=cases.device)[:, None]
    return (values.flatten(-cases.ndim) * members).sum(-1), members.sum(-1)


def case_statistics(cases: Tensor, separation: Tensor, pitch: Tensor) -> Statistics:
    """Each case's share of the trusted frames, and its mean weights, which are NaN without any."""
    sums, counts = _by_case(torch.stack([separation, pitch])[:, None], cases)
    values = torch.stack([counts / counts.sum(), *(sums / counts)], 1).flatten()
    names = [f"case{case}_{name}" for case in (1, 2, 3, 4) for name in _CASE_STATISTICS]
    return dict(zip(names, values, strict=True))


def case_losses(separation: Tensor, pitch: Tensor, cases: Tensor) -> Tensor:
    """Eq. 9 to 12 for those weights: each case's mean over its own frames, 0 if it has none."""
    more_separation, more_pitch = separation - 1, pitch - 1
    keep_separation, keep_pitch = more_separation.abs(), more_pitch.abs()
    per_frame = (
        keep_separation + keep_pitch,
        keep_separation - logsigmoid(-more_pitch),
        keep_pitch - logsigmoid(more_separation),
        keep_separation - logsigmoid(more_pitch),
    )
    sums, counts = _by_case(torch.stack(per_frame), cases)
    return sums / counts.clamp_min(1)


class DynamicWeightModule(nn.Module):
    """Figure 4: pitch maps (3, batch, frames, bins) to weights (batch, frames, 2)."""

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

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, from 0 to `cap` and 1 at the start, and a penalty on saturation.

        Eq. 10 to 12 push without end. Unchecked, the first steps' case 4 would leave the sigmoid
        too flat for the other cases to move it.
        """
        maps = maps.transpose(0, 1).contiguous(memory_format=torch.channels_last)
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
            # What minimises eq. 9 to 12: case 3 raises the separation's, and case 4 the pitch's.
            cases, penalty = verdicts.cases, 0.0
            separation = torch.where(cases == 3, self.cap, 1.0)
            pitch = torch.where(cases == 4, self.cap, (cases != 2).float())
            weights = torch.stack([separation, pitch], -1)
        else:
            # One-hot maps. In raw activations, cases 2 and 3 differ so little from case 1 that
            # eq. 9 teaches the filters to ignore the difference, before those cases can be learned.
            weights, penalty = self.module(self.grid.targets(verdicts.pitches))
        separation, pitch = weights.unbind(-1)
        module_loss = case_losses(separation, pitch, verdicts.cases).sum() + penalty
        # Undetached, the task losses would be cheapest with weights of 0.
        weights = torch.where(step.trusted[..., None], weights.detach(), 1)
        if self.per_segment:
            weights = weights.mean(1, keepdim=True).expand_as(weights)
        if self.normalise:
            weights = weights / weights.mean((0, 1))
        separation, pitch = weights.unbind(-1)
        return separation, pitch, module_loss
