"""`majl train`, and the command line of the recipe scripts."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from majl_plugins.cli.arguments import check_hparams_early
from majl_plugins.cli.console import run_command, show_usage

if TYPE_CHECKING:
    from majl_plugins.training.experiment import Experiment

Steps = Callable[["Experiment"], object]

_FROM = ("--from", "--model_from", "--model-from")

USAGE = """usage: majl train HPARAMS.yaml [--key value ...]
       majl train [HPARAMS.yaml] --from MODEL [--key value ...]

Train from a YAML file, or from a packaged one by name (majl.yaml, demo.yaml, ...).
Any YAML key or SpeechBrain run option can follow, for example:

  --from MODEL          fine-tune shipped, piano, a model file or a run's folder
  --dataset NAME        mir1k, medleydb, custom, ... (see `majl plugins`)
  --data_folder DIR     the dataset; by default looked for in $MAJL_DATA and data/
  --output_folder DIR   receives model.safetensors and results.json
  --max_minutes N       the training budget, shared by the stages
  --method NAME         pipeline, naive, dwhs, dwhs_plus or pareto
  --labelled_singers N  keep both labels for N singers only, so that Stage II runs
  --debug               a few batches and clips through every stage

Ctrl-C saves a checkpoint, and the same command resumes from it. With a larger
budget, it also goes on from a finished run."""


def run(words: list[str], steps: Steps | None = None, **defaults: str) -> int:
    """Train by the command line's words, which override `defaults`."""
    name = words[0] if words and not words[0].startswith("-") else None
    is_tuning = any(word.partition("=")[0] in _FROM for word in words)
    if (code := show_usage(["MODEL", *words] if is_tuning else words, USAGE)) is not None:
        return code
    if name is not None:
        check_hparams_early(os.path.expanduser(name))
    from majl_plugins.training.config.hparams import parse_overrides
    from majl_plugins.training.recipe import run_recipe_file

    overrides = parse_overrides(words if name is None else words[1:])
    run_recipe_file(name, defaults | overrides, steps=steps)
    return 0


def run_recipe(dataset: str, steps: Steps | None = None) -> None:
    """The whole of a recipe script: train on `dataset` by `sys.argv`, then exit.

    Args:
        dataset: The dataset's plugin name, unless the command line gives another.
        steps: Given the `Experiment`, it takes it through its steps in place of the usual ones.
    """
    sys.exit(run_command(lambda: run(sys.argv[1:], steps, dataset=dataset)))
