"""`majl evaluate`."""

import argparse
from pathlib import Path

from majl_plugins.cli import arguments as shared
from majl_plugins.core.errors import require
from majl_plugins.core.text import printable

_MODEL_FLAGS = ("model", "device", "precision", "runtime", "separator", "estimator")


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Score a model, or another tool's files: SDR, GNSDR, BSS Eval and mir_eval's "
        "melody measures; for a note model, F1 scores and SI-SDR."
    )
    shared.add_dataset_arguments(parser, "test")
    shared.add_runner_arguments(parser)
    shared.add_targets_argument(parser)
    add = parser.add_argument
    full = "score stems at each song's own rate, over all its channels (as for musdb18)"
    add("--full-stems", action="store_true", help=full)
    files = "a folder for each track, with vocals.wav, f0.csv or notes.mid"
    add("--estimates", metavar="DIR", help=f"in place of a model, score these files: {files}")
    add("--skip-missing", action="store_true", help="leave out the tracks that --estimates lacks")
    formats = "as a table for .csv or .tsv, and else as JSON"
    add("-o", "--output", type=Path, metavar="FILE", help=f"write each clip's scores, {formats}")
    add("--overwrite", action="store_true", help="replace FILE even if it holds no scores")


def run(arguments: argparse.Namespace) -> int:
    """Print the summary."""
    from majl_plugins.evaluation.metrics import CLIP_FACTS
    from majl_plugins.evaluation.score_file import check_destination, write_scores
    from majl_plugins.evaluation.scoring import evaluate, format_scores
    from majl_plugins.inference.options import Options
    from majl_plugins.inference.stream import model_for
    from majl_plugins.inference.task import task_of
    from majl_plugins.tasks.melody.task import MelodyTask
    from majl_plugins.tasks.notes.task import NotesTask

    if output := arguments.output and arguments.output.expanduser():
        check_destination(output, overwrite=arguments.overwrite)
    flags = {
        f"--{key.replace('_', '-')}": value
        for key, value in vars(arguments).items()
        if key.startswith(_MODEL_FLAGS) and value not in (None, "auto")
    }
    if arguments.estimates is None:
        model = model_for(shared.chosen_model(arguments), Options(stems=arguments.stems))
        units, targets = task_of(model).units, arguments.targets
    else:
        require(not flags, f"--estimates runs no model, so it takes no {' or '.join(flags)}.")
        require(not (arguments.stems and arguments.targets), "Give --stems or --targets, not both.")
        model, targets = None, arguments.targets or arguments.stems or None
        units = MelodyTask.units | NotesTask.units
    scores = evaluate(
        arguments.dataset,
        arguments.data_folder,
        model,
        split=arguments.split,
        dataset_args=arguments.dataset_args,
        progress=True,
        full_stems=arguments.full_stems,
        targets=targets,
        estimates=arguments.estimates,
        skip_missing=arguments.skip_missing,
    )
    if model is not None:
        name = flags.pop("--model", "shipped")
        scores["model"] = " ".join([name, *(f"{flag} {value}" for flag, value in flags.items())])
    print(f"{len(scores['clips'])} clips: {format_scores(scores['summary'], units)}")
    if silent := sum(clip.keys() <= {*CLIP_FACTS, "seconds"} for clip in scores["clips"]):
        print(f"{silent} of them have nothing to score, as with a silent stem.")
    for source, name in scores.get("labellers", {}).items():
        print(f"The model-labelled pitch is what {name} finds in the clean {source} stem.")
    if scores["trained"]:
        print(f"{len(scores['trained'])} more clips trained the model, and were left out.")
    elif model is not None and not model.trained_on:
        print("This model does not record its training tracks, so none could be left out.")
    if scores["note"]:
        print(printable(scores["note"]))
    if output:
        write_scores(output, scores, overwrite=arguments.overwrite)
    return 0
