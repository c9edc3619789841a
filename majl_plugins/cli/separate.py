"""`majl separate`."""

import argparse

from majl_plugins.cli.arguments import add_half_arguments, add_model_arguments, add_runtime_argument
from majl_plugins.cli.songs import add_song_arguments


def kilobits(text: str) -> int:
    """An argument type: `320`, or `320k` as FFmpeg has it."""
    return int(text.lower().removesuffix("k"))


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Write vocals, accompaniment, f0.csv, notes.mid and notes.csv in DIR/<song>/. "
        "Another model writes the outputs that it has, such as a stem for each instrument."
    )
    add_song_arguments(parser, "separated")
    add_model_arguments(parser)
    add_runtime_argument(parser)
    add_half_arguments(parser)
    add = parser.add_argument
    add(
        "--format",
        choices=("wav", "flac", "mp3"),
        type=str.lower,
        default="wav",
        help="of the stems",
    )
    add(
        "--quality",
        choices=("fast", "best"),
        default="fast",
        help="best gives cleaner stems from four shifted passes (default: fast, with one)",
    )
    add("--all-stems", action="store_true", help="write drums, bass, ... if the separator has them")
    add("--bitrate", type=kilobits, metavar="KBPS", help="of MP3 stems (default: the highest, 320)")
    add(
        "--voicing-threshold",
        type=float,
        default=argparse.SUPPRESS,
        metavar="P",
        help="from 0 to 1 (default: 0.5, or a pretrained estimator's own)",
    )
    add("--step-ms", type=float, metavar="MS", help="of f0.csv (default: the model's, 20)")
    add("--viterbi", action="store_true", help="smooth the pitch curve")
    add("--polyphonic", action="store_true", help="write every voice's pitch to multi_f0.csv")
    add("--pitch-bends", action="store_true", help="follow the curve with the MIDI pitch wheel")
    add("--plot", action="store_true", help="draw plot.png")
