"""What following a song's tuning does to its keys, beside counting them from 440 Hz.

python recipes/benchmarks/tuning.py DATA [--model FILE]
"""

import argparse
from pathlib import Path

import mir_eval
import numpy as np
import soxr

from majl_plugins import AudioSource, Note, Part, Separation, load_exported, load_model, separate
from majl_plugins.audio.reader import read_mono
from majl_plugins.core.arrays import Floats
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.pitch_curve import semitones_from_440
from majl_plugins.data.readers.files import audio_files
from majl_plugins.evaluation.metrics import sung_note_f1
from majl_plugins.outputs.rhythm.fitting import SongMeter

FLAT_CENTS = 35


def heard(model: ModelInfo, audio: Floats) -> Separation:
    """For mono audio at the model's rate."""
    return separate(audio, model.audio_format.rate, model)


def read(model: ModelInfo, path: Path) -> Floats:
    """As that."""
    return read_mono([AudioSource(path)], model.audio_format.rate)


def keyed(found: Separation, tuning: float) -> Floats:
    """Rows of onset, offset and key, had the tuning been this one."""
    notes = np.array(found.notes).reshape(-1, 4)
    keys = notes[:, 2] + semitones_from_440(found.tuning) - semitones_from_440(tuning)
    return np.column_stack([notes[:, :2], keys.round()])


def changed(original: Floats, copy: Floats) -> tuple[int, int]:
    """Of the notes that start within 50 ms in both, how many are on another key."""
    pairs = np.array(mir_eval.util.match_events(original[:, 0], copy[:, 0] * 432 / 440, 0.05))
    return int((original[pairs[:, 0], 2] != copy[pairs[:, 1], 2]).sum()), len(pairs)


def f1(truth: Floats, notes: Floats, is_rough: bool) -> float:
    """As the model card scores notes. Karaoke labels are rough."""
    true_notes, found = ([Note(*row) for row in rows] for rows in (truth, notes))
    return sung_note_f1(Part("voice", lambda: true_notes, rough=is_rough), found)


def copies(model: ModelInfo, data: Path) -> None:
    """Each song against itself played slower, so that 440 Hz becomes 432."""
    for path in sorted([*data.glob("Songs/valid/*"), *data.glob("MedleyDB/Audio/*/*_MIX.*")]):
        audio = read(model, path)
        song, copy = heard(model, audio), heard(model, soxr.resample(audio, 432, 440))
        line = f"{path.stem}: A = {song.tuning} and {copy.tuning} Hz. Keys that change:"
        tunings = {"440": 440, "found": copy.tuning, "exact": song.tuning * 432 / 440}
        for name, tuning in tunings.items():
            original = keyed(song, 440 if name == "440" else song.tuning)
            line += " {} {} of {};".format(name, *changed(original, keyed(copy, tuning)))
        if (labels := data / "SongNotes" / f"{path.stem}.txt").exists():
            for found, stretch in ((song, 1), (copy, 440 / 432)):
                truth = np.loadtxt(labels) * [stretch, stretch, 1]
                scores = (f1(truth, keyed(found, a), True) for a in (440, found.tuning))
                line += " F1 {:.1f} -> {:.1f};".format(*scores)
        print(line)


def flat_singers(model: ModelInfo, data: Path) -> None:
    """Whether a voice that is flat throughout draws the tuning away from its band's."""
    errors = []
    for home in sorted(data.glob("Studio/valid/*/")):
        voice, band = (read(model, audio_files(home)[name]) for name in ("vocals", "accompaniment"))
        flat = soxr.resample(voice, 1000, 1000 * 2 ** (FLAT_CENTS / 1200))[: len(band)]
        meter = SongMeter(model.audio_format.rate)
        meter.add(band)
        errors.append(abs(1200 * np.log2(heard(model, band + flat).tuning / meter.finish())))
    print(
        f"{len(errors)} flat singers move it by {np.mean(errors):.1f} cents, or {max(errors):.1f}"
    )


def solo_takes(model: ModelInfo, data: Path) -> None:
    """These labels are the pitches as sung, so they reward no tuning but 440 Hz."""
    rows = []
    for path in audio_files(data / "SSVD/train").values():
        found, truth = heard(model, read(model, path)), np.loadtxt(path.with_suffix(".txt"))
        scores = [f1(truth, keyed(found, tuning), False) for tuning in (440, found.tuning)]
        rows.append([found.tuning != 440, *scores])
    retuned, before, after = np.mean(rows, 0)
    print(f"{len(rows)} solo takes, {retuned:.0%} retuned: F1 {before:.1f} -> {after:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds Songs, SongNotes, MedleyDB, Studio and SSVD")
    parser.add_argument("--model")
    arguments = parser.parse_args()
    reuse_freed_memory()
    loaded = load_model(arguments.model) if arguments.model else load_exported()
    for measure in (copies, flat_singers, solo_takes):
        measure(loaded, arguments.data)
