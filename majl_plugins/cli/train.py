"""`majl train`, and the command line of the recipe scripts."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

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


def run(words: list[str], steps: Steps | None = None, dataset: str | None = None) -> int:
    """Train by the command line's words, on `dataset` unless the user names another."""
    name = words[0] if words and not words[0].startswith("-") else None
    is_tuning = any(word.partition("=")[0] in _FROM for word in words)
    if (code := show_usage(["MODEL", *words] if is_tuning else words, USAGE)) is not None:
        return code
    # Importing this loads PyTorch, which `--help` need not wait for.
    from majl_plugins.training import experiment
    from majl_plugins.training.config.hparams import load_hparams, parse_overrides

    overrides = parse_overrides(words if name is None else words[1:])
    with experiment.Experiment(load_hparams(name, overrides, usual_dataset=dataset)) as this_run:
        (steps or experiment.Experiment.train)(this_run)
        this_run.finish()
    return 0


def run_recipe(dataset: str, steps: Steps | None = None) -> None:
    """The whole of a recipe script: train on `dataset` by `sys.argv`, then exit.

    Args:
        dataset: The dataset's plugin name, unless a flag or a YAML file of yours names another.
        steps: Given the `Experiment`, it takes it through its steps in place of the usual ones.
    """
    sys.exit(run_command(lambda: run(sys.argv[1:], steps, dataset)))
