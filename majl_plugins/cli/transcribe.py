"""`majl transcribe`."""

import argparse
import sys
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import add_half_arguments, add_model_arguments, add_runtime_argument
from majl_plugins.cli.console import printable
from majl_plugins.cli.songs import add_song_arguments

if TYPE_CHECKING:
    from majl_plugins.inference.batches import Outcome

# The voice model finds a few notes even in a piano piece.
_LEAST_SUNG_SHARE = 0.05


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Write DIR/<song>/notes.mid and notes.csv. They are polyphonic with a note model, such as "
        "--model piano; the default weights give the sung melody."
    )
    add_song_arguments(parser, "transcribed")
    add_model_arguments(parser)
    add_runtime_argument(parser)
    add_half_arguments(parser)
    parser.set_defaults(notes_only=True, after_song=_point_to_piano)


def _point_to_piano(arguments: argparse.Namespace, outcome: "Outcome") -> None:
    from majl_plugins.io.audio_reader import AudioReader
    from majl_plugins.io.midi_reader import read_midi_notes

    if arguments.model is not None:
        return
    sung = sum(note.offset - note.onset for note in read_midi_notes(outcome.folder / "notes.mid"))
    seconds = 0.0
    if sung and outcome.source.is_file():
        with AudioReader(outcome.source, quiet=True) as reader:
            seconds = reader.frames / reader.rate
    if sung <= _LEAST_SUNG_SHARE * seconds:
        advice = "For a piano or other instruments, add --model piano --overwrite."
        heard = f"{'hardly any' if sung else 'no'} singing was heard"
        print(printable(f"{outcome.folder}: {heard}. {advice}"), file=sys.stderr)
