"""The vocals' SDR over all channels, when the same sounds are mixed for stereo and for 5.1.

python recipes/benchmarks/surround.py Studio/valid
"""

import argparse
from pathlib import Path

import numpy as np

from majl_plugins import load_exported, separate
from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.arrays import Floats
from majl_plugins.data.readers.files import audio_file, subfolders

_SECONDS, _REAR_DELAY_SECONDS = 10, 0.02
# The voice's gain in each channel; the band's in the centre, and in the rear pair.
MIXES = {
    "stereo": ((1, 1), 0, 0),
    "5.1, voice alone in the centre": ((0, 0, 1, 0, 0, 0), 0, 0.5),
    "5.1, voice and band in the centre": ((0, 0, 1.4, 0, 0, 0), 0.5, 0.5),
    "5.1, voice in the front pair": ((1, 1, 0, 0, 0, 0), 0, 0.5),
    "5.1, voice in the front pair, band in the centre": ((1, 1, 0, 0, 0, 0), 0.5, 0.5),
}


def read_stem(folder: Path, name: str) -> tuple[Floats, int]:
    """The start of a stem, as (samples, 2), and its rate."""
    with AudioReader(audio_file(folder, name)) as reader:
        samples = np.concatenate(list(reader.blocks()))[: _SECONDS * reader.rate]
    return np.broadcast_to(samples, (len(samples), 2)), reader.rate


def place_band(band: Floats, rate: int, centre: float, rear: float) -> Floats:
    """A stereo accompaniment on the six channels of 5.1, with its bass in the fourth."""
    mid = band.mean(1)
    bass = np.fft.irfft(np.fft.rfft(mid) * (np.fft.rfftfreq(len(mid), 1 / rate) < 120), len(mid))
    behind = np.roll(band, round(_REAR_DELAY_SECONDS * rate), 0)
    return np.column_stack([band, centre * mid, 0.5 * bass, rear * behind])


def main(songs: Path) -> None:
    """Print the mean over the songs, each a folder with `vocals` and `accompaniment`."""
    model = load_exported()
    for name, (gains, centre, rear) in MIXES.items():
        scores = []
        for song in subfolders(songs):
            (singer, rate), (band, _) = read_stem(song, "vocals"), read_stem(song, "accompaniment")
            voice = singer.mean(1, keepdims=True) * gains
            backing = place_band(band, rate, centre, rear)[:, : len(gains)]
            error = separate(voice + backing, rate, model).stems["vocals"] - voice
            scores.append(10 * np.log10(np.square(voice).sum() / np.square(error).sum()))
        print(f"{name}: {np.mean(scores):.1f} dB over {len(scores)} songs", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("songs", type=Path)
    main(parser.parse_args().songs)
