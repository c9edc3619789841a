"""The bass's figures on Multitracks, against its stems and model-labelled pitch.

    python recipes/benchmarks/bass.py [--model FILE] [--time]

The pitch labels are pYIN's on the clean stem, so RPA is agreement with it, and not truth.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from majl_plugins import PitchCurve, Track, load_exported, load_model, load_track, separate
from majl_plugins.audio.reader import stored_format
from majl_plugins.core.arrays import rms
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import parse_targets
from majl_plugins.data.datasets import open_dataset
from majl_plugins.evaluation.metrics import melody_scores, sdr
from majl_plugins.inference.exported import exported_path
from majl_plugins.systems.majl.pseudo_labels import (
    label_path,
    read_pseudo_labels,
    write_pseudo_labels,
)
from majl_plugins.systems.majl.teachers import build_teacher

BASS = parse_targets("bass")
LABELS = Path("results/bass/valid_labels")
RATE, HOP, RUNS = 4000, 80, 5


def labels_of(track: Track) -> PitchCurve:
    """As training makes them. They are kept for the next run."""
    if not label_path(LABELS, track).exists():
        teacher = build_teacher(["pyin"], "bass", RATE, HOP, BASS[0])
        write_pseudo_labels(teacher, track, LABELS, teacher.audio_format)
    hz = read_pseudo_labels(LABELS, track)["hz"].double().numpy()
    return PitchCurve(np.arange(len(hz)) * HOP / RATE, hz)


def measure(model: ModelInfo, track: Track) -> dict[str, float]:
    """One song's scores, and what the model finds in the same song without its bass."""
    rate, channels = stored_format(track.mixture_sources)
    song = load_track(track, rate, channels)
    assert song.target is not None
    found, band = separate(song.mixture, rate, model), song.mixture - song.target
    absent = separate(band, rate, model)
    assert found.pitch is not None
    return {
        "SDR": sdr(song.target, found.stems["bass"]),
        "RPA": melody_scores(labels_of(track), found.pitch)["rpa"],
        "notes": len(found.notes),
        "no bass: stem dB": 20 * np.log10(rms(absent.stems["bass"]) / rms(band)),
        "no bass: notes": len(absent.notes),
    }


def time_ratio(tracks: list[Track]) -> None:
    """Whole processes on one song of all the excerpts, in turn."""
    with tempfile.TemporaryDirectory() as folder:
        song, seconds = Path(folder, "song.flac"), dict[str, list[float]]()
        audio = np.concatenate([load_track(track, 44100, 2).mixture for track in tracks])
        soundfile.write(song, audio / np.abs(audio).max(), 44100)
        for stems in ("vocals", "vocals,bass") * RUNS:
            command = ["separate", str(song), "-q", "--overwrite", "--stems", stems]
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "majl_plugins", *command, "-o", f"{folder}/{stems}"],
                check=True,
            )
            seconds.setdefault(stems, []).append(time.perf_counter() - started)
    one, both = map(np.median, seconds.values())
    print(
        f"{len(audio) / 44100:.0f} s take {one:.2f} s, with the bass {both:.2f} s: {both / one:.2f}"
    )


def main() -> None:
    """Print a row for each song, and the means."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="bass")
    parser.add_argument("--time", action="store_true", help="time --stems vocals,bass instead")
    arguments = parser.parse_args()
    tracks = list(open_dataset("multitracks", None, {}, targets=BASS).valid)
    if arguments.time:
        return time_ratio(tracks)
    model = (load_exported if exported_path(arguments.model) else load_model)(arguments.model)
    rows = {track.name: measure(model, track) for track in tracks}
    names = next(iter(rows.values()))
    rows["mean"] = {name: float(np.mean([row[name] for row in rows.values()])) for name in names}
    for title, row in rows.items():
        print(f"{title:16}", ", ".join(f"{name} {value:.2f}" for name, value in row.items()))


if __name__ == "__main__":
    main()
