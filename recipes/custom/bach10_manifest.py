"""Write a manifest, and pitch tables, that make one Bach10 instrument the target.

python recipes/custom/bach10_manifest.py Bach10 clarinet -o results/clarinet_data
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from scipy.io import loadmat

# In the order of the labels' rows, each with its spelling in the file names.
INSTRUMENTS = {
    "violin": "violin",
    "clarinet": "clarinet",
    "saxophone": "saxphone",
    "bassoon": "bassoon",
}
FIRST_FRAME, FRAME_STEP = 0.023, 0.01
HELD_OUT = {"08": "valid", "09": "test", "10": "test"}


def file_of(piece: Path, part: str) -> Path:
    """The piece's file of a stem or of labels, whatever its extension."""
    for path in sorted(piece.iterdir()):
        if path.stem == f"{piece.name}-{part}":
            return path.resolve()
    raise SystemExit(f"{piece}: has no file {piece.name}-{part}.")


def write_pitch_table(piece: Path, instrument: str, path: Path) -> None:
    """Seconds and Hz, from Bach10's MIDI numbers. In both, 0 is a rest."""
    keys = loadmat(file_of(piece, "GTF0s"))["GTF0s"][list(INSTRUMENTS).index(instrument)]
    times = FIRST_FRAME + FRAME_STEP * np.arange(len(keys))
    hz = np.where(keys > 0, 440 * 2 ** ((keys - 69) / 12), 0)
    np.savetxt(path, np.stack([times, hz], 1), "%.3f", ",", header="time,frequency", comments="")


def write_manifest(folder: Path, instrument: str, output: Path) -> None:
    """Pieces 1 to 7 train, piece 8 validates, and 9 and 10 test."""
    if not (pieces := sorted(path for path in folder.glob("[0-9][0-9]*") if path.is_dir())):
        raise SystemExit(f"{folder}: holds no pieces, in folders such as 01-AchGottundHerr.")
    output.mkdir(parents=True, exist_ok=True)
    rows = [["name", "split", "pitch", "target", *["accompaniment"] * 3]]
    for piece in pieces:
        stems = {name: str(file_of(piece, spelling)) for name, spelling in INSTRUMENTS.items()}
        pitch, split = f"{piece.name}.csv", HELD_OUT.get(piece.name[:2], "train")
        write_pitch_table(piece, instrument, output / pitch)
        rows.append([piece.name, split, pitch, stems.pop(instrument), *stems.values()])
    with (output / "manifest.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    print(f"Wrote {output / 'manifest.csv'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("instrument", choices=INSTRUMENTS)
    parser.add_argument("-o", "--output", type=Path, required=True)
    write_manifest(**vars(parser.parse_args()))
