"""Learning-rate schedules: callables from a point in training to a factor on the rate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearDecay:
    """A factor on the learning rate that rises, holds at 1, then falls to 0 as the stage ends.

    Args:
        warmup_steps: The optimiser steps over which it rises.
        decay_share: The last share of the stage's budget, from 0 to 1, over which it falls.

    Example:
        >>> LinearDecay(decay_share=0.5)(step=300, epoch=0, progress=0.75)
        0.5
    """

    warmup_steps: int = 40
    decay_share: float = 0.7

    def __call__(self, step: int, epoch: int, progress: float) -> float:
        """`step` and `epoch` count those completed; `progress` goes from 0 to 1."""
        rising = (step + 1) / max(self.warmup_steps, 1)
        return max(min(rising, 1.0, (1 - progress) / max(self.decay_share, 1e-9)), 0.0)


@dataclass(frozen=True)
class StepDecay:
    """A factor on the learning rate that starts at 1 and falls in steps.

    Args:
        factor: What each fall multiplies it by.
        epochs: The epochs between two falls.

    Example:
        >>> StepDecay(factor=0.5, epochs=2)(step=300, epoch=5, progress=0.75)
        0.25
    """

    factor: float = 0.98
    epochs: int = 10

    def __call__(self, step: int, epoch: int, progress: float) -> float:
        """`step` and `epoch` count those completed; `progress` goes from 0 to 1."""
        return self.factor ** (epoch // self.epochs)
