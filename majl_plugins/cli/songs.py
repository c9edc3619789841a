"""`majl separate` and `majl transcribe`: their inputs, and how they report on them."""

import argparse
import os
import sys
from dataclasses import fields
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import (
    add_half_arguments,
    add_model_arguments,
    add_runtime_argument,
    add_stems_argument,
    chosen_model,
    task_option,
)
from majl_plugins.cli.console import (
    printable,
    quick_imports,
    report,
    signals_as_interrupts,
    warnings_shown,
)

if TYPE_CHECKING:
    from majl_plugins.inference.corpus import Outcome

# The voice model finds a few notes even in a piano piece.
_LEAST_SUNG_SHARE = 0.05


def add_song_arguments(parser: argparse.ArgumentParser, folder: str) -> None:
    """Add the inputs, the output folder, the pitch range and what shapes the notes."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="audio or video files, folders to search, or - for stdin",
    )
    add("-o", "--output", metavar="DIR", default=folder, help=f"default: {folder}")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--fmin", type=float, metavar="HZ", help="the lowest pitch to report")
    add("--fmax", type=float, metavar="HZ", help="the highest pitch to report")
    add("--tuning", type=float, metavar="HZ", help="of A, such as 432 (default: the song's own)")
    add("--bpm", type=float, help="one tempo for notes.mid (default: the song's tempo map)")
    add("--metre", "--meter", metavar="N/D", help="such as 3/4 or 6/8 (default: the song's own)")
    add("--downbeat", type=float, metavar="SECONDS", help="the time at which any one bar starts")
    add("--swing", action=argparse.BooleanOptionalAction, help="whether the eighth notes swing")
    add("--key", help="such as G, Eb or F#m (default: the song's own)")
    add("--score", action="store_true", help="write score.musicxml, which MuseScore opens")
    add("--quantize", action="store_true", help="snap the notes to the grid")
    add(
        "--grid", type=int, default=16, metavar="N", help="4, 8, 16 (default), 32; triplets: 12, 24"
    )
    add("--report", action="store_true", help="write report.html, a player with a piano roll")
    add(
        "--option",
        dest="task",
        action="append",
        type=task_option,
        metavar="NAME=VALUE",
        help="an option that a plugin's task declares",
    )
    add_stems_argument(parser)
    add("-q", "--quiet", action="store_true", help="no progress bar, and no line for each song")
    parser.set_defaults(run=run, after_song=None)


def run(arguments: argparse.Namespace) -> int:
    """Process every input; the exit code is 1 if any failed."""
    # NumPy reads this as it loads. Its products are small, and its idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with quick_imports():
        from majl_plugins.inference.corpus import separate_files
        from majl_plugins.inference.options import Options

    def announce(outcome: "Outcome") -> None:
        if outcome.error:
            report(outcome.error)
        elif outcome.kept:
            print(
                printable(
                    f"{outcome.folder}: outputs exist and were kept; --overwrite replaces them."
                )
            )
        else:
            if not arguments.quiet:
                print(printable(f"{outcome.source} -> {outcome.folder}"))
            if arguments.after_song:
                arguments.after_song(arguments, outcome)

    names = {item.name for item in fields(Options)}
    options = Options(**{key: value for key, value in vars(arguments).items() if key in names})
    with signals_as_interrupts(), warnings_shown():
        outcomes = separate_files(
            arguments.inputs,
            arguments.output,
            chosen_model(arguments),
            options,
            progress=not arguments.quiet,
            on_outcome=announce,
        )
    failed = sum(outcome.error is not None for outcome in outcomes)
    if failed and len(outcomes) > 1:
        print(f"{failed} of {len(outcomes)} inputs failed.", file=sys.stderr)
    return int(failed > 0)


def kilobits(text: str) -> int:
    """An argument type: `320`, or `320k` as FFmpeg has it."""
    return int(text.lower().removesuffix("k"))


def configure_separate(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `majl separate`."""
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


def configure_transcribe(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `majl transcribe`."""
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
    from majl_plugins.audio.reader import AudioReader
    from majl_plugins.labels.midi import read_midi_notes

    if arguments.model is not None or arguments.stems:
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
