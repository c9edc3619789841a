"""`majl separate` and `majl transcribe`: their inputs, and how they report on them."""

import argparse
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import (
    add_half_arguments,
    add_model_arguments,
    add_runtime_argument,
    add_stems_argument,
    chosen_model,
    task_option,
)
from majl_plugins.cli.console import quick_imports, say, signals_as_interrupts, warnings_shown
from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import user_path

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from majl_plugins.inference.options import Options
    from majl_plugins.inference.song import Outcome

# The voice model finds a few notes even in a piano piece.
_LEAST_SUNG_SHARE = 0.05
_MOST_JOBS = 256
_REPLACING = "--overwrite replaces them"


def add_song_arguments(parser: argparse.ArgumentParser, folder: str) -> None:
    """Add the inputs, the output folder, the model, and what shapes the notes."""
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="audio or video files, folders to search, @list.txt, or - for stdin",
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
    add(
        "--lyrics",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="put these words under the notes (default: each song's .txt, .lrc or lyrics tag)",
    )
    add("--lyrics-model", metavar="NAME", help="the speech model's hub repository or folder")
    add("--transpose", type=float, default=0.0, metavar="SEMITONES", help="from -12 to 12")
    add("--speed", type=float, default=1.0, metavar="FACTOR", help="from 0.5 to 2, at one pitch")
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
    add("--only", metavar="NAMES", help="write only these outputs, such as f0 or vocals,notes.mid")
    add = parser.add_argument_group("many songs").add_argument
    add("--tree", action="store_true", help="mirror the inputs' folders, and keep index.csv")
    add("--jobs", type=int, metavar="N", help="run N processes, which take the GPUs in turn")
    add("--shard", type=shard, metavar="I/N", help="do only the I-th of N parts of the songs")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_model_arguments(parser)
    add_runtime_argument(parser)
    add_half_arguments(parser)
    parser.set_defaults(run=run)


def shard(text: str) -> tuple[int, int]:
    """An argument type: `3/8`."""
    number, count = map(int, text.split("/"))
    return number, count


def run(arguments: argparse.Namespace) -> int:
    """Process every input; the exit code is 1 if any failed."""
    # NumPy reads this as it loads. Its products are small, and its idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with quick_imports():
        from majl_plugins.inference.inputs import is_file_input
        from majl_plugins.inference.options import Options
        from majl_plugins.storage.atomic import no_empty_folders

    names = {item.name for item in fields(Options)}
    options = Options(**{key: value for key, value in vars(arguments).items() if key in names})
    first, *others = arguments.inputs
    is_corpus = others or arguments.tree or arguments.shard or arguments.scheduler
    is_alone = not is_corpus and arguments.jobs is None and is_file_input(first)
    with signals_as_interrupts(), warnings_shown(), no_empty_folders(user_path(arguments.output)):
        outcomes = (_one_song if is_alone else _corpus)(arguments, options)
    return int(any(outcome.error for outcome in outcomes))


def _one_song(arguments: argparse.Namespace, options: "Options") -> list["Outcome"]:
    with quick_imports():
        from majl_plugins.inference.folder_names import song_folders
        from majl_plugins.inference.inputs import find_songs
        from majl_plugins.inference.progress import progress_bar
        from majl_plugins.inference.song import checked_model, separate_song
        from majl_plugins.storage.atomic import clear_leftovers

    (song,) = find_songs(arguments.inputs)
    (folder,) = song_folders([song], user_path(arguments.output))
    model = checked_model(partial(chosen_model, arguments), options)
    clear_leftovers(folder.parent)
    try:
        with progress_bar(not arguments.quiet) as progress:
            outcome = separate_song(song.path, folder, model, options, progress=progress)
    except OSError as error:
        raise MajlError(f"{song.name}: {error}") from error
    _announce(arguments, outcome)
    return [outcome]


def _corpus(arguments: argparse.Namespace, options: "Options") -> list["Outcome"]:
    with quick_imports():
        from majl_plugins.inference.corpus import separate_files

    with _executor(arguments) as executor:
        outcomes = separate_files(
            arguments.inputs,
            arguments.output,
            partial(chosen_model, _for_workers(arguments) if executor else arguments),
            options,
            progress=not arguments.quiet,
            on_outcome=partial(_announce, arguments),
            tree=arguments.tree,
            shard=arguments.shard,
            executor=executor,
        )
    if arguments.tree and (kept := sum(o.kept and not o.edited for o in outcomes)):
        print(f"The outputs of {kept} song(s) exist and were kept; {_REPLACING}.")
    failed = sum(outcome.error is not None for outcome in outcomes)
    if failed and len(outcomes) > 1:
        print(f"{failed} of {len(outcomes)} inputs failed.", file=sys.stderr)
    return outcomes


def _announce(arguments: argparse.Namespace, outcome: "Outcome") -> None:
    if outcome.error:
        say(f"error: {outcome.error}", sys.stderr)
    elif not outcome.kept:
        if not arguments.quiet:
            say(f"{outcome.source} -> {outcome.folder}", sys.stdout)
        if arguments.command == "transcribe":
            _point_to_piano(arguments, outcome)
    elif outcome.edited:
        advice = "--overwrite makes them again, and sets the changed ones aside"
        say(f"{outcome.folder}: outputs exist, but have changed; {advice}.", sys.stdout)
    elif not arguments.tree:
        say(f"{outcome.folder}: outputs exist and were kept; {_REPLACING}.", sys.stdout)


def _executor(arguments: argparse.Namespace) -> "AbstractContextManager[Executor | None]":
    jobs = arguments.jobs
    if jobs is not None and arguments.scheduler:
        raise MajlError("A cluster has its own workers: omit --jobs or --scheduler.")
    if jobs is not None and not 1 <= jobs <= _MOST_JOBS:
        raise MajlError(f"--jobs must be from 1 to {_MOST_JOBS}, not {jobs}.")
    if jobs is None and not arguments.scheduler:
        return nullcontext()
    from majl_plugins.inference.workers import Processes, cluster

    return Processes(jobs) if jobs else cluster(arguments.scheduler)


def _for_workers(arguments: argparse.Namespace) -> argparse.Namespace:
    """Without the songs, and with paths that hold in another working folder."""
    from majl_plugins.inference.exported import NAMED_MODELS

    sent: dict[str, object] = vars(arguments) | {"inputs": []}
    for key, value in sent.items():
        is_path = key == "model" or key.endswith(("_weights", "_config"))
        if is_path and isinstance(value, str) and os.path.exists(value):
            is_name = value in NAMED_MODELS and os.path.isdir(value)
            sent[key] = value if is_name else os.path.abspath(value)
    return argparse.Namespace(**sent)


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
    add = parser.add_argument
    add("--format", type=str.lower, default="wav", help="of the stems: wav (default), flac or mp3")
    add("--quality", default="fast", help="fast (default), or best for cleaner stems from 4 passes")
    add("--all-stems", action="store_true", help="write drums, bass, ... if the separator has them")
    add("--bitrate", type=kilobits, metavar="KBPS", help="of MP3 stems (default: the highest, 320)")
    add("--sample-rate", type=int, metavar="HZ", help="of the stems (default: the song's)")
    add("--bit-depth", type=int, metavar="BITS", help="of the stems: 16, 24, or 32 for float WAV")
    add("--f0-hop", type=int, metavar="N", help="write f0.npy, with a frame every N samples")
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
    parser.set_defaults(notes_only=True)


def _point_to_piano(arguments: argparse.Namespace, outcome: "Outcome") -> None:
    from majl_plugins.labels.midi import read_midi_notes

    if arguments.model is not None or arguments.stems or arguments.only:
        return
    sung = sum(note.offset - note.onset for note in read_midi_notes(outcome.folder / "notes.mid"))
    if sung <= _LEAST_SUNG_SHARE * outcome.summary["seconds"]:
        advice = "For a piano or other instruments, add --model piano --overwrite."
        heard = f"{'hardly any' if sung else 'no'} singing was heard"
        say(f"{outcome.folder}: {heard}. {advice}", sys.stderr)
