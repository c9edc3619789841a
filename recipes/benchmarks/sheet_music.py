"""What the score of each song holds, and how many of its true notes were found.

    python recipes/benchmarks/sheet_music.py Songs/valid [--quantize] [--model piano] [-o FOLDER]

True notes are read from `NAME.notes.txt` beside a song: onset, offset and MIDI pitch. One counts
as found with its key, and its onset within 50 ms. To see a page, run `mscore3 -o a.png` on a score.
"""

import argparse
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import mir_eval
import numpy as np

from majl_plugins import Options, Outcome, load_exported, separate_files


def describe_score(path: Path) -> str:
    """Its signatures, and how often it has what makes a score hard to read."""
    root = ElementTree.parse(path).getroot()
    metres = [f"{time[0].text}/{time[1].text}" for time in root.iter("time")]
    voices = {(note.findtext("staff"), note.findtext("voice")) for note in root.iter("note")}
    counts = {
        "tuplets": len(root.findall(".//tuplet[@type='start']")),
        "second voices": len(voices) - len(dict(voices)),
        "clefs": len(root.findall(".//clef")),
        "tempo marks": len(root.findall(".//metronome")),
        "accidentals": len(root.findall(".//accidental")),
    }
    facts = [f"{root.findtext('.//fifths')} sharps", *metres, root.findtext(".//words")]
    return ", ".join([*filter(None, facts), *(f"{count} {name}" for name, count in counts.items())])


def describe_notes(outcome: Outcome) -> str:
    """How many were written, and how many of them are true, where that is known."""
    found = np.loadtxt(outcome.folder / "notes.csv", delimiter=",", skiprows=1, usecols=range(3))
    labels, found = outcome.source.with_suffix(".notes.txt"), found.reshape(-1, 3)
    if not labels.exists():
        return f"{len(found)} notes"
    truth = np.loadtxt(labels, ndmin=2)
    sides = [side for t in (truth, found) for side in (t[:, :2], mir_eval.util.midi_to_hz(t[:, 2]))]
    matches = mir_eval.transcription.match_notes(*sides, offset_ratio=None)
    return f"{len(found)} notes, with {len(matches)} of the {len(truth)} true ones"


def main() -> None:
    """Print a line for each song."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("songs", nargs="+")
    parser.add_argument("--quantize", action="store_true")
    parser.add_argument("--model")
    parser.add_argument("-o", "--output", help="keep the files here")
    arguments = parser.parse_args()
    options = Options(notes_only=True, score=True, quantize=arguments.quantize, overwrite=True)
    with tempfile.TemporaryDirectory() as scratch:
        model, output = load_exported(arguments.model), arguments.output or scratch
        for outcome in separate_files(arguments.songs, output, model, options):
            if outcome.error:
                raise SystemExit(str(outcome.error))
            score = describe_score(outcome.folder / "score.musicxml")
            print(f"{outcome.source.stem}: {describe_notes(outcome)}; {score}")


if __name__ == "__main__":
    main()
