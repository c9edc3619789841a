"""`majl transcribe`."""

import argparse

from majl_plugins.cli.arguments import add_model_arguments
from majl_plugins.cli.songs import add_song_arguments


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Write DIR/<song>/notes.mid. It is polyphonic with a note model, such as "
        "hparams/jepoo.yaml trains; the shipped weights give the sung melody."
    )
    add_song_arguments(parser, "transcribed")
    add_model_arguments(parser)
    parser.set_defaults(notes_only=True)
