"""A small network that reads notes from a separated voice and its pitch curve."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import BANDS, DILATIONS, DISTANCES, LEVEL_REACH, without_octaves

_LAGS = (-8, -4, -2, -1, 1, 2, 4, 8)
_QUIETEST_DB = -55


class NoteLogits(NamedTuple):
    """Per frame: whether a note starts, whether one sounds, and its distance from the voice."""

    onset: Tensor
    sounding: Tensor
    distance: Tensor

    def probabilities(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of each."""
        return self.onset.sigmoid(), self.sounding.sigmoid(), self.distance.softmax(-1)


class NoteNetwork(nn.Module):
    """Dilated convolutions along time. It hears changes of pitch only, so every key is alike."""

    def __init__(self, width: int = 64, dropout: float = 0.1) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.input = nn.Linear(2 * BANDS + 2 + 2 * len(_LAGS), width)
        self.spreads = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in DILATIONS
        )
        self.mixes = nn.ModuleList(nn.Conv1d(width, width, 1) for _ in DILATIONS)
        self.output = nn.Linear(width, 2 + len(DISTANCES))
        for mix in self.mixes:
            nn.init.zeros_(mix.get_parameter("weight"))

    def forward(self, bands_db: Tensor, pitch: Tensor, confidence: Tensor) -> NoteLogits:
        """The voice's bands (batch, frames, bands), and its likeliest MIDI pitch in every frame."""
        features = torch.cat([_timbre(bands_db), _movement(pitch, confidence)], -1)
        x = self.input(self.dropout(features)).mT
        for spread, mix in zip(self.spreads, self.mixes, strict=True):
            x = x + mix(self.dropout(spread(x).relu()))
        logits = self.output(x.mT.relu()).float()
        return NoteLogits(logits[..., 0], logits[..., 1], logits[..., 2:])

    @torch.no_grad()
    def hear(self, bands_db: Floats, pitch: Floats, confidence: Floats) -> list[Floats]:
        """The probabilities for one recording."""
        rows = (torch.from_numpy(row[None]) for row in (bands_db, pitch, confidence))
        logits = self(*(row.to(self.output.weight) for row in rows))
        return [row[0].cpu().numpy() for row in logits.probabilities()]


def _timbre(bands_db: Tensor) -> Tensor:
    """The bands under the loudest one nearby, and how they have just changed."""
    loudest = functional.max_pool1d(bands_db.amax(-1), 2 * LEVEL_REACH + 1, 1, LEVEL_REACH)
    level = ((bands_db - loudest[..., None]).clamp_min(_QUIETEST_DB) + 30) / 15
    return torch.cat([level, 2 * (level - _delayed(level, 1))], -1)


def _movement(pitch: Tensor, confidence: Tensor) -> Tensor:
    """The intervals to nearby frames, as far as both are voiced. A wrong octave is no interval."""
    features = [confidence, confidence.clamp_min(0.01).log() / 3]
    for lag in _LAGS:
        interval = without_octaves(_delayed(pitch, lag) - pitch)
        both = torch.minimum(confidence, _delayed(confidence, lag)).sqrt()
        features += [both * interval.tanh(), both * interval / 3]
    return 2 * torch.stack(features, -1)


def _delayed(values: Tensor, lag: int) -> Tensor:
    frames = torch.arange(values.shape[1], device=values.device)
    return values[:, (frames - lag).clamp_min(0).minimum(frames[-1])]
