"""What a stream's delay costs: SDR on Studio/valid, and RPA on MIR-1K's validation singers.

python recipes/benchmarks/stream.py --delay 0.5
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np

from majl_plugins import PitchCurve, Track, load_exported, load_track, separate, separate_stream
from majl_plugins.audio.reader import stored_format
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.metrics import melody_scores, sdr

MODEL = load_exported()
BLOCKS_PER_SECOND = 100


def measure(track: Track, delay: float) -> list[float]:
    """The score offline and streamed, the longest wait, the work and the length, in seconds."""
    rate, channels = stored_format(track.mixture_sources)
    song, fed, stems, curves, wait = load_track(track, rate, channels), 0, [], [], 0.0
    given = 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal fed, wait
        while fed < len(song.mixture):
            block = song.mixture[fed : fed + rate // BLOCKS_PER_SECOND]
            fed, wait = fed + len(block), max(wait, (fed - given) / rate)
            yield block

    started = time.process_time()
    for piece in separate_stream(blocks(), rate, MODEL, delay=delay):
        stems.append(piece.stems["vocals"])
        curves.append(np.stack([piece.curves["vocals"].times, piece.curves["vocals"].frequencies]))
        given += len(stems[-1])
    work, whole = time.process_time() - started, separate(song.mixture, rate, MODEL)
    assert song.target is not None and whole.vocals is not None and whole.pitch is not None
    if song.pitch is None:
        scores = [sdr(song.target, stem) for stem in (whole.vocals, np.concatenate(stems))]
    else:
        live = PitchCurve(*np.concatenate(curves, 1))
        scores = [melody_scores(song.pitch, curve)["rpa"] for curve in (whole.pitch, live)]
    return [*scores, wait, work, fed / rate]


def main() -> None:
    """Print a line for each dataset."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delay", type=float, default=0.5)
    parser.add_argument("--every", type=int, default=5, help="take every nth clip of MIR-1K")
    arguments = parser.parse_args()
    for name, score, step in (("studio", "SDR", 1), ("mir1k", "RPA", arguments.every)):
        tracks = open_dataset(name, None, {}).valid[::step]
        whole, live, wait, work, seconds = np.array([measure(t, arguments.delay) for t in tracks]).T
        print(
            f"{name}, {len(tracks)} clips: {score} {whole.mean():.2f} offline, {live.mean():.2f} "
            f"streamed; longest wait {wait.max():.3f} s; {work.sum() / seconds.sum():.2f} of a core"
        )


if __name__ == "__main__":
    main()
