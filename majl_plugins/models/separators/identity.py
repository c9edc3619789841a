"""No separation, for scoring a pitch estimator on the raw mixture."""

from torch import Tensor

from majl_plugins.nn.contracts import Separator


class Identity(Separator):
    """Takes the whole mixture for the target."""

    supports_bf16 = True

    def forward(self, mixture: Tensor) -> Tensor:
        """Return the input."""
        return mixture


class NoSeparator(Identity):
    """For systems that estimate pitch alone: the model then has no stems to write or score."""

    separates = False
