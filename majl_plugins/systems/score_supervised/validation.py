"""A validation track as the clips that its loss is measured on."""

import numpy as np
import torch
from torch import Tensor

from majl_plugins.data.prepared import rms
from majl_plugins.data.score_loading import LoadedScore
from majl_plugins.tasks.notes.examples import piano_rolls

# The paper's length. Eq. 6 asks which instruments play within a clip.
_CLIP_SECONDS = 4


def consecutive_clips(score: LoadedScore, rate: int, hop: int) -> tuple[Tensor, Tensor]:
    """The mixture at level 1 as (clips, samples), and rolls (clips, frames, instruments, 88).

    Silence fills the last clip.
    """
    frames = round(_CLIP_SECONDS * rate / hop)
    level = max(rms(score.mixture), 1e-8)
    audio = np.pad(score.mixture / level, (0, -len(score.mixture) % (frames * hop)))
    notes = [
        (note.onset * rate / hop, note.offset * rate / hop, note.pitch, part)
        for part, played in enumerate(score.notes)
        for note in played
    ]
    roll = piano_rolls(np.array(notes), len(audio) // hop + 1, len(score.notes))[:, :, 0]
    rolls = torch.from_numpy(roll).unfold(0, frames + 1, frames).movedim(-1, 1)
    return torch.from_numpy(audio).float().reshape(-1, frames * hop), rolls
