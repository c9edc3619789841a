"""`majl evaluate`."""

import argparse
from pathlib import Path

from majl_plugins.cli.arguments import (
    add_dataset_arguments,
    add_half_arguments,
    add_model_arguments,
    add_runtime_argument,
    add_stems_argument,
    add_targets_argument,
    chosen_model,
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Score a model: SDR, GNSDR, museval's BSS Eval and mir_eval's melody measures; "
        "for a note model, F1 scores and SI-SDR."
    )
    add_dataset_arguments(parser, "test")
    add_model_arguments(parser)
    add_runtime_argument(parser)
    add_half_arguments(parser)
    add_stems_argument(parser)
    add_targets_argument(parser)
    add = parser.add_argument
    add(
        "--full-stems",
        action="store_true",
        help="score stems at each song's own rate, over all its channels (always so for studio)",
    )
    add("-o", "--output", type=Path, metavar="FILE", help="write all scores, per clip too, as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Print the summary."""
    from majl_plugins.evaluation.scoring import evaluate, format_scores
    from majl_plugins.inference.options import Options
    from majl_plugins.inference.stream import model_for
    from majl_plugins.inference.task import task_of
    from majl_plugins.storage.atomic import write_json

    model = model_for(chosen_model(arguments), Options(stems=arguments.stems))
    scores = evaluate(
        arguments.dataset,
        arguments.data_folder,
        model,
        split=arguments.split,
        dataset_args=arguments.dataset_args,
        progress=True,
        full_stems=arguments.full_stems,
        targets=arguments.targets,
    )
    summary = format_scores(scores["summary"], task_of(model).units)
    print(f"{len(scores['clips'])} clips: {summary}")
    if scores["note"]:
        print(scores["note"])
    if arguments.output:
        write_json(arguments.output, scores)
    return 0
