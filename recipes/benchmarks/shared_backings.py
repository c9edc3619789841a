"""Find the held-out songs of MIR-1K that are sung over a training song's backing track.

python recipes/benchmarks/shared_backings.py [FOLDER]

A match is the peak of two backings' whitened cross-correlation, over its root mean square. A copy
in another key or tempo is not found.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import fft

from majl_plugins.audio.reader import read_mono
from majl_plugins.cli.console import run_command
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import open_dataset

_RATE = 2000
# Over four minutes, which holds any two songs end to end.
_LENGTH = 2**19


def backing_phases(clips: Sequence[Track]) -> dict[str, np.ndarray]:
    """For each song, the spectrum of its clips' joined accompaniment, at unit magnitude."""
    songs: dict[str, list[np.ndarray]] = {}
    for clip in clips:
        song = clip.name.rpartition("_")[0]
        songs.setdefault(song, []).append(read_mono(clip.accompaniment, _RATE))
    spectra = {song: fft.rfft(np.concatenate(parts), _LENGTH) for song, parts in songs.items()}
    return {song: spectrum / (np.abs(spectrum) + 1e-6) for song, spectrum in spectra.items()}


def compare(folder: str | None) -> int:
    """Print the three closest training songs of each held-out one."""
    splits = open_dataset("mir1k", folder, {"split": "singer"})
    training = backing_phases(splits.train)
    for song, phases in backing_phases([*splits.valid, *splits.test]).items():
        matches = {
            other: np.abs(fft.irfft(phases * theirs.conj())).max() * _LENGTH**0.5
            for other, theirs in training.items()
        }
        closest = sorted(matches, key=matches.__getitem__, reverse=True)[:3]
        print(f"{song}: {', '.join(f'{other} {matches[other]:.0f}' for other in closest)}")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="by default looked for in $MAJL_DATA and data/")
    raise SystemExit(run_command(partial(compare, parser.parse_args().folder)))
