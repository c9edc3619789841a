"""What every trainable, storable model has in common."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from majl_plugins.core.devices import has_fast_bf16
from majl_plugins.core.model_info import ModelInfo


@dataclass(frozen=True)
class ModelSpec:
    """Everything but the weights: plugin names, their arguments and the audio settings.

    `note_network` holds that network's arguments. Without one, rules find the notes.
    """

    separator: str
    estimator: str
    separator_args: dict[str, Any] = field(default_factory=dict)
    estimator_args: dict[str, Any] = field(default_factory=dict)
    sample_rate: int = 16000
    hop: int = 320
    note_network: dict[str, Any] | None = None


@dataclass(frozen=True)
class NetworkSpec:
    """The same for a model that is one plugin, and has its audio settings among its arguments."""

    network: str
    network_args: dict[str, Any] = field(default_factory=dict)


class Prediction(NamedTuple):
    """The target's waveform (batch, samples) and pitch logits (batch, frames, bins).

    Each kind of model says where its shapes differ.
    """

    target: Tensor
    logits: Tensor


class Model(ModelInfo, nn.Module):
    """A model that PyTorch computes. `ModelInfo` describes most of its attributes.

    `spec` is set on models that were built by plugin name, and lets them be saved.
    """

    supports_bf16: bool = False
    spec: ModelSpec | NetworkSpec | None = None

    def prefers_bf16(self, device: torch.device) -> bool:
        """Whether the model allows bfloat16, and it is quick on that device."""
        return self.supports_bf16 and has_fast_bf16(device)

    def predict(self, mixture: Tensor) -> Prediction:
        """Run on (batch, samples) with a level near 1. Without stems, the target is the input."""
        raise NotImplementedError
