"""Note F1 (onset within 50 ms, pitch within 50 cents) of the MIDI notes on SSVD's solo takes.

python recipes/benchmarks/notes.py SSVD/test
python recipes/benchmarks/notes.py SSVD/train --tune
"""

import argparse
from dataclasses import replace
from pathlib import Path

import mir_eval
import numpy as np

from majl_plugins.core.joint import JointModel
from majl_plugins.core.pitch_curve import Floats, PitchCurve, midi_to_hz
from majl_plugins.data.readers.files import audio_files
from majl_plugins.inference.note_decoding import NoteRules, decode_notes
from majl_plugins.inference.options import Options
from majl_plugins.inference.streaming import SongStream
from majl_plugins.io.audio_reader import AudioReader
from majl_plugins.plugins.model_file import load_model

Take = tuple[PitchCurve, Floats, Floats]
# Cheaper changes, or shorter slides, would cut a vibrato of one semitone into notes.
_CANDIDATES = {
    "delay": (-0.02, -0.01, 0.0, 0.01, 0.02, 0.03),
    "dip_db": (2.0, 3.0, 4.0, 5.0, 7.0, 10.0),
    "dip_reach": (0.06, 0.1, 0.14, 0.2),
    "shortest_note": (0.04, 0.06, 0.08, 0.1),
    "longest_slide": (0.1, 0.12, 0.14, 0.16),
    "change_cost": (0.05, 0.06, 0.08, 0.12),
    "widest_deviation": (1.0, 1.5, 2.0, 3.0),
}


def listen(model: JointModel, path: Path) -> Take:
    """A take's pitch curve, loudness and labelled notes."""
    with AudioReader(path) as reader:
        stream = SongStream(model, reader.rate, reader.channels, Options())
        for _ in stream.stems(reader.blocks()):
            pass
    curve, loudness, _ = stream.melody()
    return curve, loudness, np.loadtxt(path.with_suffix(".txt"), ndmin=2)


def score(takes: list[Take], rules: NoteRules) -> Floats:
    """Mean precision, recall and F1 in percent, with pitches rounded as in the MIDI file."""
    scores = []
    for curve, loudness, truth in takes:
        notes = np.array(decode_notes(curve, loudness, rules)).reshape(-1, 4)
        reference = truth[:, :2], midi_to_hz(truth[:, 2])
        estimate = notes[:, :2], midi_to_hz(notes[:, 2].round())
        measures = mir_eval.transcription.precision_recall_f1_overlap(
            *reference, *estimate, offset_ratio=None
        )
        scores.append(measures[:3])
    return 100 * np.mean(scores, 0)


def tune(takes: list[Take]) -> NoteRules:
    """Two rounds of trying each rule's candidates in turn."""
    rules = NoteRules()
    for name, values in [*_CANDIDATES.items()] * 2:
        trials = [replace(rules, **{name: value}) for value in values]
        rules = max(trials, key=lambda trial: score(takes, trial)[2])
    return rules


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    loaded = load_model(arguments.model)
    heard = [listen(loaded, path) for path in audio_files(arguments.folder).values()]
    chosen = tune(heard) if arguments.tune else NoteRules()
    print(chosen)
    print("precision {:.1f}%, recall {:.1f}%, F1 {:.1f}%".format(*score(heard, chosen)))
