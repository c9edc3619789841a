"""Write a manifest, and pitch tables, that make one Bach10 instrument the target.

python recipes/custom/bach10_manifest.py Bach10 clarinet -o results/clarinet_data
"""

import argparse
import csv
import io
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from majl_plugins.cli.console import run_command
from majl_plugins.core.errors import MajlError
from majl_plugins.core.pitch_curve import PitchCurve, midi_to_hz
from majl_plugins.data.readers import bach10
from majl_plugins.data.readers.files import audio_file, label_file, subfolders
from majl_plugins.labels.pitch_table import format_pitch_table
from majl_plugins.storage.atomic import write_bytes

INSTRUMENTS = tuple(bach10.INSTRUMENTS.values())


def write_manifest(folder: Path, instrument: str, output: Path) -> int:
    """Pieces 1 to 7 train, piece 8 validates, and 9 and 10 test."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["name", "split", "pitch", "target", *["accompaniment"] * 3])
    if not (pieces := subfolders(folder)):
        raise MajlError(f"{folder}: holds no pieces.")
    for piece in pieces:
        stems = {name: audio_file(piece, f"{piece.name}-{name}").resolve() for name in INSTRUMENTS}
        labels = label_file(piece / f"{piece.name}-GTF0s.mat", stems[instrument])
        notes = loadmat(labels)["GTF0s"][INSTRUMENTS.index(instrument)]
        times = bach10.FIRST_FRAME + bach10.FRAME_STEP * np.arange(len(notes))
        curve = PitchCurve(times, midi_to_hz(notes))
        write_bytes(output / f"{piece.name}.csv", format_pitch_table(curve).encode())
        split = bach10.HELD_OUT.get(piece.name[:2], "train")
        table.writerow(
            [piece.name, split, f"{piece.name}.csv", stems.pop(instrument), *stems.values()]
        )
    write_bytes(output / "manifest.csv", text.getvalue().encode())
    print(f"Wrote {output / 'manifest.csv'}")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("instrument", choices=INSTRUMENTS)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = vars(parser.parse_args())
    raise SystemExit(run_command(lambda: write_manifest(**arguments)))
