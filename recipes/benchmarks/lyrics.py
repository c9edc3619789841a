"""How many words start within 0.3 s of the truth, and how long the whole command takes.

    python recipes/benchmarks/lyrics.py Lyrics Songs/valid/* [--leave-out 0.2] [-o FOLDER]

The first folder has each song's `NAME.txt`, and `NAME.words.tsv` with each word's start in seconds.
A word that is not placed counts as wrong.
"""

import argparse
import csv
import random
import subprocess
import sys
import tempfile
import time
from difflib import SequenceMatcher
from pathlib import Path

import soundfile


def measure(song: Path, labels: Path, left_out: float, output: Path) -> tuple[float, ...]:
    """The right words, all words, the command's seconds and the song's."""
    text = (labels / f"{song.stem}.txt").read_text("utf-8")
    rows = (labels / f"{song.stem}.words.tsv").read_text("utf-8").splitlines()
    times = (float(row.split("\t")[0]) for row in rows)
    lines = [[(w, next(times)) for w in line.split()] for line in text.splitlines() if line.strip()]
    kept = random.Random(0).sample(range(len(lines)), round(len(lines) * (1 - left_out)))
    lines = [lines[number] for number in sorted(kept)]
    given = output / f"{song.stem}.txt"
    given.write_text("\n".join(" ".join(word for word, _ in line) for line in lines), "utf-8")

    flags = ["--lyrics", str(given), "-o", str(output), "--overwrite", "--quiet"]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "majl_plugins", "separate", song, *flags], check=True)
    seconds = time.perf_counter() - start

    table = (output / song.stem / "words.csv").read_text("utf-8")
    found, truth = list(csv.DictReader(table.splitlines())), [w for line in lines for w in line]
    same = SequenceMatcher(None, [w for w, _ in truth], [row["word"] for row in found], False)
    right = sum(
        abs(float(row["onset"]) - onset) <= 0.3 and row["onset"] != row["offset"]
        for a, b, count in same.get_matching_blocks()
        for (_, onset), row in zip(truth[a : a + count], found[b : b + count], strict=True)
    )
    return right, len(truth), seconds, soundfile.info(song).duration


def main() -> None:
    """Print a line for each song, and one for all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path)
    parser.add_argument("songs", nargs="+", type=Path)
    parser.add_argument("--leave-out", type=float, default=0, help="this share of the lines")
    parser.add_argument("-o", "--output", type=Path, help="keep the files here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (output := arguments.output or Path(scratch)).mkdir(parents=True, exist_ok=True)
        rows = {
            song.stem: measure(song, arguments.labels, arguments.leave_out, output)
            for song in arguments.songs
        }
    rows["all"] = tuple(map(sum, zip(*rows.values(), strict=True)))
    for name, (right, words, seconds, length) in rows.items():
        print(
            f"{name}: {right / words:.1%} of {words} words, in {seconds / length:.3f} of its length"
        )


if __name__ == "__main__":
    main()
