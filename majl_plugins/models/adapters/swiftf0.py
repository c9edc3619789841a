"""SwiftF0 (Nieradzik 2025), from the `swift-f0` package, which runs it in ONNX Runtime."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.optional import package_folder
from majl_plugins.inference.chunking import Chunking
from majl_plugins.nn.contracts import RECORD_LEVEL, PitchEstimator
from majl_plugins.storage.fingerprint import fingerprint


class SwiftF0(PitchEstimator):
    """Draws the package's pitch and confidence on two bins, from which decoding gets both back."""

    hop = 256
    grid = PitchGrid(lowest_hz=44.0, bins=340)
    differentiable = False
    # A frame depends on the eleven to either side.
    own_chunking = Chunking(30, 0.384, RECORD_LEVEL, mirrors_end=False)

    def __init__(self) -> None:
        super().__init__()
        weights = package_folder("swift_f0", "The estimator 'swiftf0'") / "model.onnx"
        from swift_f0 import SwiftF0 as Detector

        # Threads that spin between calls would slow the separator down.
        self._detector = Detector(threads=torch.get_num_threads(), spin=False)
        # The weights are outside PyTorch, so this stands for them in fingerprints.
        self.register_buffer("digest", torch.tensor([*bytes.fromhex(fingerprint(weights))]))

    def forward(self, audio: Tensor) -> Tensor:
        """Estimate pitch logits, without gradients. The package leaves the last frame out."""
        signals = (audio.detach().float() * RECORD_LEVEL).nan_to_num().cpu().numpy()
        found = [self._detector.detect(signal, self.sample_rate) for signal in signals]
        table = np.array([(result.pitch_hz, result.confidence) for result in found], np.float32)
        missing = audio.shape[-1] // self.hop + 1 - table.shape[-1]
        hz, confidence = functional.pad(torch.from_numpy(table), (0, missing)).unbind(1)
        position = self.grid.to_position(hz).clamp(0, self.grid.bins - 1).unsqueeze(-1)
        shares = (1 - (torch.arange(self.grid.bins) - position).abs()).relu()
        activations = shares / shares.amax(-1, keepdim=True) * confidence.unsqueeze(-1)
        return activations.clamp(1e-12, 1 - 1e-7).logit().to(audio.device)
