"""Other tools chained to do what `majl separate` does, for timing: peers.py NAME SONG FOLDER

Spleeter has its published weights. The other separators have random ones, which cost the same time.
Each chain takes its quickest usual settings: no Wiener iterations, no shifts, CREPE's tiny model at
a 20 ms hop.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor


def open_unmix(mixture: Tensor) -> Tensor:
    """Open-Unmix's vocals network alone."""
    import openunmix

    vocals: Tensor = openunmix.umxhq(["vocals"], niter=0, pretrained=False)(mixture[None])[0, 0]
    return vocals


def ht_demucs(mixture: Tensor) -> Tensor:
    """HT Demucs at its released size."""
    from demucs.apply import apply_model
    from demucs.htdemucs import HTDemucs

    model = HTDemucs(["drums", "bass", "other", "vocals"], bottom_channels=512, segment=7.8)
    vocals: Tensor = apply_model(model.eval(), mixture[None], shifts=0)[0, 3]
    return vocals


def spleeter(mixture: Tensor) -> Tensor:
    """Spleeter's two networks. Its package's own inverse STFT does not run on PyTorch 2."""
    from majl_plugins.models.adapters.spleeter import Spleeter

    separator = Spleeter(level=1, full_band=False).eval()
    assert separator.own_chunking is not None
    pieces = replace(separator.own_chunking, level=1).apply(
        lambda chunk: separator(torch.from_numpy(chunk)[None])[0].numpy(), [mixture.numpy()], 44100
    )
    return torch.from_numpy(np.concatenate(list(pieces), -1))


def swift_f0(voice: np.ndarray) -> np.ndarray:
    """SwiftF0's pitch."""
    from swift_f0 import SwiftF0

    return np.asarray(SwiftF0().detect(voice, 16000).pitch_hz)


def crepe(voice: np.ndarray) -> np.ndarray:
    """torchcrepe's pitch."""
    import torchcrepe

    audio, decoder = torch.from_numpy(voice)[None], torchcrepe.decode.weighted_argmax
    pitch = torchcrepe.predict(audio, 16000, 320, model="tiny", decoder=decoder, batch_size=512)
    return np.asarray(pitch[0])


CHAINS = {
    "open-unmix+swiftf0": (open_unmix, swift_f0),
    "spleeter+swiftf0": (spleeter, swift_f0),
    "htdemucs+crepe": (ht_demucs, crepe),
}

if __name__ == "__main__":
    (separator, tracker), song, folder = CHAINS[sys.argv[1]], sys.argv[2], Path(sys.argv[3])
    samples, rate = soundfile.read(song, dtype="float32")
    with torch.inference_mode():
        stem = separator(torch.from_numpy(samples.T.copy())).T.contiguous().numpy()
        np.savetxt(folder / "f0.csv", tracker(soxr.resample(stem.mean(1), rate, 16000)))
    soundfile.write(folder / "vocals.wav", stem, rate, "FLOAT")
    soundfile.write(folder / "accompaniment.wav", samples - stem, rate, "FLOAT")
