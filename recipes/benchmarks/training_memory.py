"""Peak memory of a two-stage training run, with ten times the tracks against once.

python recipes/benchmarks/training_memory.py [--data_folder MIR-1K]
"""

import argparse
import tempfile
from pathlib import Path

from processes import run_python

from majl_plugins.data.datasets import find_dataset
from majl_plugins.data.readers.files import audio_files


def measure(data_folder: str | None, steps: int, scratch: Path) -> None:
    """Every tenth clip, then all of them."""
    source = find_dataset("mir1k", data_folder).resolve()
    clips = list(audio_files(source / "Wavfile").values())
    clips = clips[: len(clips) // 10 * 10]
    peaks = []
    for subset in (clips[::10], clips):
        home = scratch / str(len(subset))
        (home / "Wavfile").mkdir(parents=True)
        (home / "PitchLabel").symlink_to(source / "PitchLabel")
        for clip in subset:
            (home / "Wavfile" / clip.name).symlink_to(clip)
        usage = run_python(
            *(
                "-m",
                "majl_plugins",
                "train",
                "majl.yaml",
                "--noprogressbar",
                "--labelled_singers",
                3,
            ),
            *("--max_steps", steps, "--data_folder", home, "--output_folder", home / "run"),
        )
        peaks.append(usage.megabytes)
        print(f"{len(subset)} tracks: {usage.megabytes:.0f} MB (target: under 4000)")
    print(f"ten times the tracks: {peaks[1] / peaks[0]:.3f} times the memory (target: at most 1.2)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data_folder")
    parser.add_argument("--steps", type=int, default=30)
    with tempfile.TemporaryDirectory() as folder:
        measure(**vars(parser.parse_args()), scratch=Path(folder))
