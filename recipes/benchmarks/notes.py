"""Score and tune the rules that find notes for a model without a note network, on SSVD's takes.

python recipes/benchmarks/notes.py SSVD/test
python recipes/benchmarks/notes.py SSVD/train --tune
"""

import argparse
from dataclasses import replace
from pathlib import Path

import mir_eval
import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import NoteRules
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, midi_to_hz
from majl_plugins.data.readers.files import audio_files
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import SongStream
from majl_plugins.models.model_file import load_model
from majl_plugins.nn.model import Model
from majl_plugins.outputs.ruled_notes import decode_notes

Take = tuple[PitchCurve, Floats, Floats]
# The bounds keep other music intact: a cheaper change would cut vibrato into notes, a dearer one
# would swallow quick semitones, and a longer delay would miss instant changes of pitch.
_CANDIDATES = {
    "dip_db": (4.0, 6.0, 8.0, 10.0),
    "dip_reach": (0.06, 0.1, 0.14),
    "attack_db": (6.0, 8.0, 10.0, 14.0),
    "release_db": (3.0, 6.0, 12.0),
    "edge_reach": (0.08, 0.12, 0.16),
    "change_cost": (0.06, 0.075, 0.09),
    "widest_deviation": (1.0, 1.5, 2.5),
    "slur_delay": (0.0, 0.01, 0.02, 0.03),
    "longest_slide": (0.1, 0.12, 0.14),
    "shortest_note": (0.06, 0.08),
}


def listen(model: Model, path: Path) -> Take:
    """A take's pitch curve, loudness and labelled notes."""
    with AudioReader(path) as reader:
        stream = SongStream(model, reader.rate, reader.channels, Options())
        for _ in stream.stems(reader.blocks()):
            pass
    heard = stream.transcription()
    assert heard.curve is not None
    return heard.curve, heard.extras["loudness"], np.loadtxt(path.with_suffix(".txt"), ndmin=2)


def score(takes: list[Take], rules: NoteRules, rounded: bool = True) -> Floats:
    """Mean precision, recall and F1 in percent. Pitches are `rounded` in the MIDI file."""
    scores = []
    for curve, loudness, truth in takes:
        notes = np.array(decode_notes(curve, loudness, rules)).reshape(-1, 4)
        reference = truth[:, :2], midi_to_hz(truth[:, 2])
        estimate = notes[:, :2], midi_to_hz(notes[:, 2].round() if rounded else notes[:, 2])
        measures = mir_eval.transcription.precision_recall_f1_overlap(
            *reference, *estimate, offset_ratio=None
        )
        scores.append(measures[:3])
    return 100 * np.mean(scores, 0)


def label_offset(takes: list[Take]) -> float:
    """How many cents the labels lie above the pitch curve, as a median over the notes."""
    offsets = [
        pitch - np.median(hz_to_midi(curve.at(np.linspace(onset, offset, 9))))
        for curve, _, truth in takes
        for onset, offset, pitch in truth
    ]
    return 100 * float(np.median(offsets))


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
    parser.add_argument("--model", default="karaoke")
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    loaded = load_model(arguments.model)
    heard = [listen(loaded, path) for path in audio_files(arguments.folder).values()]
    chosen = tune(heard) if arguments.tune else NoteRules()
    print(chosen)
    print(f"The labels lie {label_offset(heard):.0f} cents above the pitch curve.")
    for title, rounded in (("MIDI keys", True), ("fractional pitches", False)):
        precision, recall, f1 = score(heard, chosen, rounded)
        print(f"{title}: precision {precision:.1f}%, recall {recall:.1f}%, F1 {f1:.1f}%")
