"""Image layers on tensors whose channels come last, where a CPU is quickest at them."""

from torch import Tensor, nn


def on_channels_last(layer: nn.Module, x: Tensor) -> Tensor:
    """From and to (batch, height, width, channels). Nothing is copied."""
    output: Tensor = layer(x.permute(0, 3, 1, 2))
    return output.permute(0, 2, 3, 1)
