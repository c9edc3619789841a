"""A model that needs no PyTorch and no file, so that tests and their workers start quickly."""

import os
from pathlib import Path

import numpy as np

from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import MelodyInfo

# A song that starts with this sample kills each worker that takes it, or only the first.
POISON, ACCIDENT = 0.75, -0.75


class Trivial(MelodyInfo):
    """Its voice is a share of the song, and sings the grid's bin 100 wherever there is sound."""

    sample_rate, hop, grid, note_network = 16000, 320, PitchGrid(), None

    def __init__(self, share=0.5, log=None):
        self.share, self.log, self.exported_from = share, log, f"trivial {share}"
        self.graph = self.run
        if log:
            with Path(log).open("a") as file:
                file.write(f"{os.getpid()}\n")

    @classmethod
    def from_arguments(cls, arguments):
        return cls(log=arguments.model)

    def run(self, batch):
        (audio,) = batch
        if self.log and abs(audio[0, 0]) == np.abs(audio).max():
            spared = Path(f"{self.log}.died")
            if audio[0, 0] > 0 or not spared.exists():
                if audio[0, 0] < 0:
                    spared.touch()
                os._exit(1)
        logits = np.full((audio.shape[1] // self.hop + 1, self.grid.bins), -9, np.float32)
        logits[:, 100] = 2
        return audio * np.float32(self.share), logits[None]
