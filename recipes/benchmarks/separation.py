"""Whole-process time of `majl separate` against its peers.

pip install '.[benchmark]' && python recipes/benchmarks/separation.py
"""

import argparse
import compileall
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import soxr
from processes import Usage, run_python

import majl_plugins
from majl_plugins.data.synthesis.tones import RATE, accompany, sing

_PEERS = Path(__file__).with_name("peers.py")
_UNMIX, _SPLEETER, _DEMUCS = "open-unmix+swiftf0", "spleeter+swiftf0", "htdemucs+crepe"
_TORCH = ("--runtime", "torch", "--device", "cpu")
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


def write_clips(folder: Path, song: Path, count: int) -> Path:
    """Five seconds each, from the song's start."""
    folder.mkdir()
    for index in range(count):
        clip, rate = soundfile.read(song, 5 * _SONG_RATE, index * _SONG_RATE)
        soundfile.write(folder / f"{index}.wav", clip, rate)
    return folder


def ours(song: Path, *flags: str) -> Usage:
    """One run of `majl separate` with the shipped weights."""
    output = "-o", song.parent / "separated", "--overwrite"
    return run_python("-m", "majl_plugins", "separate", song, *output, "-q", *flags)


def peer(song: Path, name: str) -> Usage:
    """One run of a chain of other tools."""
    return run_python(_PEERS, name, song, song.parent)


def compare(title: str, runs: Mapping[str, Callable[[], Usage]], repeats: int) -> None:
    """They take turns, and each one's median is set against that of the last."""
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    medians = [Usage(*np.median(own, 0)) for own in zip(*rounds, strict=True)]
    print(f"{title}, median of {repeats}:")
    for name, (seconds, megabytes) in zip(runs, medians, strict=True):
        ratio = seconds / medians[-1].seconds
        print(f"  {name}: {seconds:.2f} s, ratio {ratio:.3f}, {megabytes:.0f} MB", flush=True)


def main() -> None:
    """Print each comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("open-unmix", "others", "clip", "htdemucs")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts[:-1])
    chosen = parser.parse_args().only
    # As pip does for an installed package, and for the peers.
    compileall.compile_dir(Path(majl_plugins.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        song = write_song(Path(scratch, "song.wav"), 4)
        fast = {"majl": partial(ours, song)}
        if "open-unmix" in chosen:
            compare("4 minutes", fast | {_UNMIX: partial(peer, song, _UNMIX)}, 5)
        if "others" in chosen:
            others = {
                "majl --quality best": partial(ours, song, "--quality", "best"),
                "majl in PyTorch": partial(ours, song, *_TORCH),
                _SPLEETER: partial(peer, song, _SPLEETER),
            }
            compare("4 minutes", others | fast, 3)
        if "clip" in chosen:
            clips = write_clips(Path(scratch, "clips"), song, 20)
            for title, source, repeats in (("5 s", clips / "0.wav", 5), ("20 of 5 s", clips, 3)):
                runs = {"majl": partial(ours, source), "in PyTorch": partial(ours, source, *_TORCH)}
                compare(title, runs, repeats)
        if "htdemucs" in chosen:
            compare("4 minutes", fast | {_DEMUCS: partial(peer, song, _DEMUCS)}, 1)


if __name__ == "__main__":
    main()
