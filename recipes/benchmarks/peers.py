"""Other tools chained to give stems and pitch, for speed.py: peers.py Spleeter|Open-Unmix SONG

Each has its quickest usual settings. Open-Unmix has random weights, which cost the same time.
"""

import sys
from dataclasses import replace

import numpy as np
import soundfile
import soxr
import torch
from swift_f0 import SwiftF0


def open_unmix(mixture: np.ndarray) -> np.ndarray:
    """Its vocals network alone, with no Wiener iterations."""
    import openunmix

    network = openunmix.umxhq(["vocals"], niter=0, pretrained=False)
    return network(torch.from_numpy(mixture)[None])[0, 0].numpy()


def spleeter(mixture: np.ndarray) -> np.ndarray:
    """Its two networks. Its package's own inverse STFT does not run on PyTorch 2."""
    from majl_plugins.models.adapters.spleeter import Spleeter

    separator = Spleeter(level=1, full_band=False).eval()
    assert separator.own_chunking is not None
    pieces = replace(separator.own_chunking, level=1).apply(
        lambda chunk: separator(torch.from_numpy(chunk)).numpy(), [mixture], 44100
    )
    return np.concatenate(list(pieces), -1)


if __name__ == "__main__":
    samples, rate = soundfile.read(sys.argv[2], dtype="float32")
    with torch.inference_mode():
        stem = {"Open-Unmix": open_unmix, "Spleeter": spleeter}[sys.argv[1]](samples.T.copy()).T
    np.savetxt("f0.csv", SwiftF0().detect(soxr.resample(stem.mean(1), rate, 16000), 16000).pitch_hz)
    soundfile.write("vocals.wav", stem, rate, "FLOAT")
    soundfile.write("accompaniment.wav", samples - stem, rate, "FLOAT")
