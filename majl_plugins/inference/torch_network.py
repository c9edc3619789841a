"""A PyTorch model as a function of arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from majl_plugins.core.model import Model, Prediction
from majl_plugins.core.model_info import ArrayNetwork
from majl_plugins.core.pitch_curve import Floats
from majl_plugins.inference.placement import device_of, explaining_lack_of_memory, in_eval_precision


class Chunk(NamedTuple):
    """One `mixture` as a batch, over its `level`. `positions` place its samples in the song."""

    mixture: Tensor
    level: float
    positions: NDArray[np.integer]


Predictor = Callable[[Chunk], Prediction]


def torch_network(
    model: Model, predict: Predictor | None = None, level: float = 1.0, span: range = range(0)
) -> ArrayNetwork:
    """`predict` takes the place of the model's own, and is told the chunk's `level` and `span`."""

    @torch.no_grad()
    def network(audio: Floats) -> tuple[Floats, Floats]:
        with explaining_lack_of_memory(model), in_eval_precision(model):
            mixture = torch.from_numpy(audio).to(device_of(model))
            mixture = mixture[None] if model.audio_format.channels else mixture
            if predict is None:
                target, logits = model.predict(mixture)
            else:
                mirrored = (0, audio.shape[-1] - len(span))
                positions = np.pad(np.arange(span.start, span.stop), mirrored, "reflect")
                target, logits = predict(Chunk(mixture, level, positions))
            return target[0].float().cpu().numpy(), logits[0].float().cpu().numpy()

    return network
