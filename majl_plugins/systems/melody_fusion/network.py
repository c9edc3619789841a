"""Figure 1(A) and the fusion of section 2.3, with a switch for each row of Table 3."""

from typing import Any

import torch
from torch import Tensor, nn

from majl_plugins.core.grid import PitchGrid
from majl_plugins.models.building import build_half
from majl_plugins.nn.contracts import Encoder
from majl_plugins.nn.joint import resample_audio
from majl_plugins.nn.pitch_classes import PitchClassifier, in_patches
from majl_plugins.systems.melody_fusion.pretrained_branch import PretrainedBranch
from majl_plugins.systems.melody_fusion.spectrum_branch import SAMPLE_RATE, Cfp, SpectrumBranch

_LOWEST_HZ, _OCTAVES = 32.0, 6


class CrossAttention(nn.Module):
    """Eq. 4 to 10: one branch's features (batch, frames, width) query the other's."""

    def __init__(self, width: int, heads: int, feedforward: int) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(width, heads, batch_first=True)
        self.first_norm, self.second_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        widen, narrow = nn.Linear(width, feedforward), nn.Linear(feedforward, width)
        self.feedforward = nn.Sequential(widen, nn.ReLU(), narrow)

    def forward(self, own: Tensor, other: Tensor) -> Tensor:
        """Attend from `own` to `other`, then feed forward. Each residual sum is normalised."""
        x = self.first_norm(self.attention(own, other, other, need_weights=False)[0] + own)
        return self.second_norm(self.feedforward(x) + x)


class DecisionFusion(nn.Module):
    """Eq. 11 and 12: a gate for each feature of each frame."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate = nn.Linear(2 * width, width)

    def forward(self, spectrum: Tensor, pretrained: Tensor) -> Tensor:
        """Mix the two branches' features, each (batch, frames, width), by the gate."""
        share = self.gate(torch.cat([spectrum, pretrained], -1)).sigmoid()
        return share * spectrum + (1 - share) * pretrained


class MelodyFusion(PitchClassifier):
    """The spectrum branch, the pretrained branch on a frozen `encoder`, or both joined.

    An encoder that is given by its plugin name is built with `encoder_args`. Without
    cross-attention the branches go straight to the fusion; without decision fusion they are
    averaged. The defaults are the paper's size.
    """

    def __init__(
        self,
        encoder: Encoder | str | None = "dasheng",
        encoder_args: dict[str, Any] | None = None,
        spectrum: bool = True,
        cross_attention: bool = True,
        decision_fusion: bool = True,
        width: int = 64,
        scale: int = 8,
        stem_blocks: int = 2,
        mish: bool = True,
        gru_size: int = 432,
        heads: int = 8,
        feedforward: int = 900,
        bins_per_octave: int = 60,
        hop: int = 160,
        patch_frames: int | None = 128,
        pooled: bool = False,
    ) -> None:
        super().__init__()
        if encoder is not None and not isinstance(encoder, Encoder):
            encoder = build_half("encoder", encoder, encoder_args or {})[0]
        if encoder is None and not spectrum:
            raise ValueError("it needs an encoder, the spectrum branch, or both")
        if hop % 2:
            raise ValueError("hop must be even, as the CFP features run at half the rate")
        self.hop, self.patch_frames, self.pooled = hop, patch_frames, pooled
        bins, cents = _OCTAVES * bins_per_octave, 1200 / bins_per_octave
        self.grid = PitchGrid(_LOWEST_HZ * 2 ** (cents / 1200), cents, bins)
        self.cfp = Cfp(self.grid, hop // 2)
        self.spectrum = SpectrumBranch(width, scale, stem_blocks, mish) if spectrum else None
        self.pretrained = None if encoder is None else PretrainedBranch(encoder, bins, gru_size)
        both = spectrum and encoder is not None
        self.attention = nn.ModuleList(
            CrossAttention(bins, heads, feedforward) for _ in range(2 * (both and cross_attention))
        )
        self.fusion = DecisionFusion(bins) if both and decision_fusion else None
        names = ("pitch", "spectrum", "pretrained") if both else ("pitch",)
        self.classifiers = nn.ModuleDict({name: _classifier(bins) for name in names})

    def heads(self, audio: Tensor) -> dict[str, Tensor]:
        """`pitch` scores; while both branches train, `spectrum` and `pretrained` scores too."""
        inputs = []
        if self.spectrum is not None:
            cfp = self.cfp(resample_audio(audio, self.sample_rate, SAMPLE_RATE))
            inputs.append(cfp[:, : audio.shape[-1] // self.hop + 1])
        if self.pretrained is not None:
            inputs.append(self.pretrained(audio, self.sample_rate, self.hop))
        return in_patches(self._heads, None if self.training else self.patch_frames, *inputs)

    def _heads(self, first: Tensor, second: Tensor | None = None) -> dict[str, Tensor]:
        if self.spectrum is not None:
            first = self.spectrum(first).float()
        features = {"pitch": first if second is None else self._aggregate(first, second)}
        if second is not None and self.training:
            features |= {"spectrum": first, "pretrained": second}
        return {name: self.classifiers[name](x.relu()).float() for name, x in features.items()}

    def _aggregate(self, spectrum: Tensor, pretrained: Tensor) -> Tensor:
        if self.attention:
            first, second = self.attention
            spectrum, pretrained = first(spectrum, pretrained), second(pretrained, spectrum)
        if self.fusion is None:
            return (spectrum + pretrained) / 2
        return self.fusion(spectrum, pretrained)


def _classifier(bins: int) -> nn.Linear:
    """Eq. 13. Feature k starts out as the vote for pitch k, which the convolutions can share."""
    layer = nn.Linear(bins, 1 + bins)
    with torch.no_grad():
        layer.weight.mul_(0.1)[1:].add_(torch.eye(bins))
        layer.bias[0] = 4
    return layer
