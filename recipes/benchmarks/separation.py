"""Whole-process time of `majl separate` against its peers, and its memory on a long song.

pip install '.[benchmark]' && python recipes/benchmarks/separation.py
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import soxr
from processes import Usage, run_python

from majl_plugins.data.synthesis.tones import RATE, accompany, sing

_PEERS = Path(__file__).with_name("peers.py")
_SONG_RATE, _LOOP_SECONDS = 44100, 20


def write_song(path: Path, minutes: int) -> Path:
    """A generated stereo song at 44.1 kHz. What it holds does not change the networks' time."""
    rng = np.random.default_rng(0)
    voice = sing(rng, _LOOP_SECONDS)[0]
    stereo = np.stack([voice + accompany(rng, _LOOP_SECONDS) for _ in range(2)], 1)
    loop = soxr.resample(0.8 * stereo / np.abs(stereo).max(), RATE, _SONG_RATE)
    with soundfile.SoundFile(path, "w", _SONG_RATE, 2) as file:
        for _ in range(60 * minutes // _LOOP_SECONDS):
            file.write(loop)
    return path


def ours(song: Path) -> Usage:
    """One run of `majl separate` with the shipped weights."""
    return run_python(
        "-m",
        "majl_plugins",
        "separate",
        song,
        "-o",
        song.parent,
        "-q",
        "--overwrite",
        "--device",
        "cpu",
    )


def compare_time(song: Path, peer: str, repeats: int) -> None:
    """The two take turns; the medians are compared."""
    runs = [(ours(song), run_python(_PEERS, peer, song, song.parent)) for _ in range(repeats)]
    own, theirs = (statistics.median(run[side].seconds for run in runs) for side in (0, 1))
    print(f"majl {own:.2f} s, {runs[-1][0].megabytes:.0f} MB")
    print(f"{peer} {theirs:.2f} s, {runs[-1][1].megabytes:.0f} MB")
    print(f"majl / {peer}: {own / theirs:.3f}", flush=True)


def compare_memory(song: Path) -> None:
    """Four minutes against forty."""
    short, long = ours(song), ours(write_song(song.with_name("long.wav"), 40))
    print(f"4 min {short.megabytes:.0f} MB, 40 min {long.megabytes:.0f} MB (target: under 1500)")
    print(f"40 min / 4 min: {long.megabytes / short.megabytes:.3f} (target: at most 1.2)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("open-unmix", "htdemucs", "memory")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    with tempfile.TemporaryDirectory() as scratch:
        four_minutes = write_song(Path(scratch, "song.wav"), 4)
        if "open-unmix" in chosen:
            compare_time(four_minutes, "open-unmix+swiftf0", repeats=5)
        if "htdemucs" in chosen:
            compare_time(four_minutes, "htdemucs+crepe", repeats=1)
        if "memory" in chosen:
            compare_memory(four_minutes)
