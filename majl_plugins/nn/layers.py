"""Layers that several networks share."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

_LAYERS_WITH_DROPOUT = 3


def on_channels_last(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """From and to (batch, height, width, channels). Nothing is copied."""
    return layer(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def encoder_layers(channels: int, width: int, depth: int) -> nn.ModuleList:
    """Strided convolutions from `channels` input maps."""
    widths = [width << level for level in range(depth)]
    return nn.ModuleList(
        nn.Sequential(nn.Conv2d(a, b, 5, 2, 2), nn.BatchNorm2d(b), nn.LeakyReLU(0.2))
        for a, b in zip([channels, *widths], widths, strict=False)
    )


def decoder_layers(
    width: int, depth: int, dropout: float, outputs: int = 1, encoders: int = 1
) -> tuple[nn.ModuleList, nn.ConvTranspose2d]:
    """Their mirror image and its last layer, reading the deepest maps of so many `encoders`."""
    widths = [width << level for level in range(depth)]
    inputs = [encoders * widths[-1], *(2 * skip for skip in widths[-2::-1])]
    layers = nn.ModuleList(
        nn.Sequential(
            nn.ConvTranspose2d(a, b, 5, 2, 2, output_padding=1),
            nn.BatchNorm2d(b),
            nn.ReLU(),
            nn.Dropout(dropout if layer < _LAYERS_WITH_DROPOUT else 0),
        )
        for layer, (a, b) in enumerate(zip(inputs, widths[-2::-1], strict=False))
    )
    return layers, nn.ConvTranspose2d(inputs[-1], outputs, 5, 2, 2, output_padding=1)


def encode(layers: nn.ModuleList, x: Tensor) -> list[Tensor]:
    """Every layer's output for (batch, channels, frames, bins), padded to halve evenly."""
    multiple = 2 ** len(layers)
    x = functional.pad(x, (0, -x.shape[3] % multiple, 0, -x.shape[2] % multiple))
    skips = []
    for layer in layers:
        x = layer(x)
        skips.append(x)
    return skips


def decode(layers: nn.ModuleList, x: Tensor, skips: list[Tensor]) -> Tensor:
    """From the deepest maps to the last layer's input."""
    for layer, skip in zip(layers, skips[-2::-1], strict=True):
        x = torch.cat([layer(x), skip], 1)
    return x
