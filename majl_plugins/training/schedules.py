"""Learning-rate schedules: callables from a point in training to a factor on the rate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearDecay:
    """Rises over `warmup_steps`, holds, then falls to 0 over the last `decay_share` of a stage."""

    warmup_steps: int = 40
    decay_share: float = 0.7

    def __call__(self, step: int, epoch: int, progress: float) -> float:
        """`step` and `epoch` count those completed; `progress` goes from 0 to 1."""
        rising = (step + 1) / max(self.warmup_steps, 1)
        return max(min(rising, 1.0, (1 - progress) / max(self.decay_share, 1e-9)), 0.0)


@dataclass(frozen=True)
class StepDecay:
    """Multiplies the rate by `factor` every `epochs` epochs."""

    factor: float = 0.98
    epochs: int = 10

    def __call__(self, step: int, epoch: int, progress: float) -> float:
        """`step` and `epoch` count those completed; `progress` goes from 0 to 1."""
        return self.factor ** (epoch // self.epochs)
