"""`majl separate` and `majl transcribe`: their flags, and how they report on the songs."""

import argparse
import inspect
import os
import re
import sys
from argparse import SUPPRESS
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from typing import Any, get_args

from majl_plugins.cli.arguments import add_runner_arguments, chosen_model
from majl_plugins.cli.console import say, signals_as_interrupts
from majl_plugins.core.errors import explained, require
from majl_plugins.core.text import user_path
from majl_plugins.inference.folder_names import song_folders
from majl_plugins.inference.inputs import find_songs, is_file_input
from majl_plugins.inference.options import Options
from majl_plugins.inference.progress import progress_bar
from majl_plugins.inference.song import Outcome, checked_model, separate_song
from majl_plugins.labels.midi import read_midi_notes
from majl_plugins.plugins.weights import NAMED_MODELS
from majl_plugins.storage.atomic import clear_leftovers, no_empty_folders

# The voice model finds a few notes even in a piano piece.
_LEAST_SUNG_SHARE = 0.05
_MOST_JOBS = 256
_REPLACING = "--overwrite replaces them"
_NOT_FOR_NOTES = (
    *("format", "quality", "all_stems", "bitrate", "sample_rate", "bit_depth", "f0_hop"),
    *("voicing_threshold", "step_ms", "viterbi", "polyphonic", "pitch_bends", "plot"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of either command."""
    notes_only = parser.prog.endswith("transcribe")
    parser.set_defaults(notes_only=notes_only)
    parser.description = (
        "Write DIR/<song>/notes.mid and notes.csv. They are polyphonic with a note model, such as "
        "--model piano; the default weights give the sung melody."
        if notes_only
        else "Write vocals, accompaniment, f0.csv, notes.mid and notes.csv in DIR/<song>/. "
        "Another model writes the outputs that it has, such as a stem for each instrument."
    )
    add, folder = parser.add_argument, "transcribed" if notes_only else "separated"
    add("inputs", nargs="+", metavar="INPUT", help="audio, video, folders, @list.txt, - for stdin")
    add("-o", "--output", metavar="DIR", default=folder, help=f"default: {folder}")
    add("-q", "--quiet", action="store_true", help="no progress bar, and no line for each song")
    add_runner_arguments(parser)
    _add_options(parser, {"stems", "notes_only", "lyrics_text", *_NOT_FOR_NOTES * notes_only})
    add = parser.add_argument_group("many songs").add_argument
    add("--tree", action="store_true", help="mirror the inputs' folders, and keep index.csv")
    add("--jobs", type=int, metavar="N", help="run N processes, which take the GPUs in turn")
    add("--shard", type=shard, metavar="I/N", help="do only the I-th of N parts of the songs")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_options(parser: argparse.ArgumentParser, left_out: set[str]) -> None:
    """A flag for each of the `Options`, which has its type, its default and its description."""
    texts = dict(re.findall(r"\n {4}(\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(Options) or ""))
    spellings = {"metre": ["--metre", "--meter"], "task": ["--option"]}
    ways: dict[Any, dict[str, Any]] = {
        bool: {"action": "store_true"},
        int: {"type": int, "metavar": "N"},
        float: {"type": float, "metavar": "NUMBER"},
        "format": {"type": str.lower},
        "bitrate": {"type": kilobits, "metavar": "N"},
        "swing": {"action": argparse.BooleanOptionalAction},
        "lyrics": {"nargs": "?", "const": True, "metavar": "FILE"},
        "task": {"action": "append", "type": task_option, "metavar": "NAME=VALUE"},
    }
    for name, kind in ((own.name, own.type) for own in fields(Options) if own.name not in left_out):
        flags = spellings.get(name, [f"--{name.replace('_', '-')}"])
        way = next((ways[key] for key in (name, kind, *get_args(kind)) if key in ways), {})
        parser.add_argument(*flags, dest=name, default=SUPPRESS, help=texts.get(name), **way)


def shard(text: str) -> tuple[int, int]:
    """An argument type: `3/8`."""
    number, count = map(int, text.split("/"))
    return number, count


def kilobits(text: str) -> int:
    """An argument type: `320`, or `320k` as FFmpeg has it."""
    return int(text.lower().removesuffix("k"))


def task_option(text: str) -> tuple[str, str]:
    """An argument type: `NAME=VALUE`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("expected NAME=VALUE")
    return name.strip(), value


def run(arguments: argparse.Namespace) -> int:
    """Process every input; the exit code is 1 if any failed."""
    names = {item.name for item in fields(Options)}
    options = Options(**{key: value for key, value in vars(arguments).items() if key in names})
    first, *others = arguments.inputs
    is_corpus = others or arguments.tree or arguments.shard or arguments.scheduler
    is_alone = not is_corpus and arguments.jobs is None and is_file_input(first)
    with signals_as_interrupts(), no_empty_folders(user_path(arguments.output)):
        outcomes = (_one_song if is_alone else _corpus)(arguments, options)
    return int(any(outcome.error for outcome in outcomes))


def _one_song(arguments: argparse.Namespace, options: Options) -> list[Outcome]:
    (song,), root = find_songs(arguments.inputs), user_path(arguments.output)
    (folder,) = song_folders([song], root)
    model = checked_model(chosen_model(arguments), options)
    clear_leftovers(root)
    with explained(str(song.name)), progress_bar(not arguments.quiet) as bar:
        outcome = separate_song(song.path, folder, model, options, progress=bar)
    _announce(arguments, outcome)
    return [outcome]


def _corpus(arguments: argparse.Namespace, options: Options) -> list[Outcome]:
    # One song need not wait for the machinery of many to load.
    from majl_plugins.inference.corpus import separate_files
    from majl_plugins.inference.workers import Processes, cluster

    jobs, address = arguments.jobs, arguments.scheduler
    if jobs is not None:
        require(not address, "A cluster has its own workers: omit --jobs or --scheduler.")
        require(1 <= jobs <= _MOST_JOBS, f"--jobs must be from 1 to {_MOST_JOBS}, not {jobs}.")
    with Processes(jobs) if jobs else cluster(address) if address else nullcontext() as executor:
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


def _for_workers(arguments: argparse.Namespace) -> argparse.Namespace:
    """Without the songs, and with paths that hold in another working folder."""
    sent: dict[str, object] = vars(arguments) | {"inputs": []}
    for key, value in sent.items():
        is_path = key == "model" or key.endswith(("_weights", "_config"))
        if is_path and isinstance(value, str) and os.path.exists(value):
            is_name = value in NAMED_MODELS and os.path.isdir(value)
            sent[key] = value if is_name else os.path.abspath(value)
    return argparse.Namespace(**sent)


def _announce(arguments: argparse.Namespace, outcome: Outcome) -> None:
    if outcome.error:
        say(f"error: {outcome.error}", sys.stderr)
    elif not outcome.kept:
        if not arguments.quiet:
            say(f"{outcome.source} -> {outcome.folder}", sys.stdout)
        if arguments.notes_only and not (arguments.model or arguments.stems or "only" in arguments):
            _point_to_piano(outcome)
    elif outcome.edited:
        advice = "--overwrite makes them again, and sets the changed ones aside"
        say(f"{outcome.folder}: outputs exist, but have changed; {advice}.", sys.stdout)
    elif not arguments.tree:
        say(f"{outcome.folder}: outputs exist and were kept; {_REPLACING}.", sys.stdout)


def _point_to_piano(outcome: Outcome) -> None:
    sung = sum(note.offset - note.onset for note in read_midi_notes(outcome.folder / "notes.mid"))
    if sung <= _LEAST_SUNG_SHARE * outcome.summary["seconds"]:
        advice = "For a piano or other instruments, add --model piano --overwrite."
        heard = f"{'hardly any' if sung else 'no'} singing was heard"
        say(f"{outcome.folder}: {heard}. {advice}", sys.stderr)
