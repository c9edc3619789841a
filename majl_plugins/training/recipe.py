"""The entry point of every recipe."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MISMATCH_ADVICE, MajlError
from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.nn.devices import explaining_memory, general_memory_advice

try:
    import speechbrain  # noqa: F401
except (ImportError, OSError, RuntimeError) as error:
    raise MajlError(f"SpeechBrain failed to import: {error}\n{MISMATCH_ADVICE}") from error

from majl_plugins.training import distributed
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import Hparams, load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.config.stored_runs import as_seen_from
from majl_plugins.training.contracts import Objective
from majl_plugins.training.corpus import gather_corpus
from majl_plugins.training.experiment import Experiment
from majl_plugins.training.optimizers import check_optimizer
from majl_plugins.training.run_folder import resuming
from majl_plugins.training.run_folder.folder import occupy
from majl_plugins.training.run_folder.inputs import fingerprint_inputs
from majl_plugins.training.run_folder.ownership import recording_new
from majl_plugins.training.stages import Run, TrackProcessor
from majl_plugins.training.start import ObjectiveTraits, build_objective
from majl_plugins.training.unused_keys import unused_key_warnings

logger = logging.getLogger(__name__)


def train(hparams: str | os.PathLike[str] | None = None, **overrides: Any) -> dict[str, Any]:
    """Run a recipe, or resume it.

    Args:
        hparams: A YAML file, or the name of a packaged one. A fine-tune with `model_from` needs
            none.
        **overrides: YAML keys and SpeechBrain's run options, which replace the file's.

    Returns:
        The content of `results.json`: each stage's test scores and its count of steps.
    """
    return run_recipe_file(None if hparams is None else os.fspath(hparams), overrides)


def run_recipe_file(
    name: str | None,
    overrides: Mapping[str, Any],
    processor: TrackProcessor | None = None,
    *,
    steps: Callable[[Experiment], object] | None = None,
    may_extend: bool = True,
) -> dict[str, Any]:
    """`train`, with a choice of the steps, and of who checks, decodes and tests the tracks."""
    hparams = load_hparams(name, overrides, run_options.NAMES)
    if kept := resuming.settings_to_keep(hparams):
        in_place = {**overrides, "output_folder": hparams.settings.output_folder}
        hparams = load_hparams(name, in_place, run_options.NAMES, kept)
    settings, options = hparams.settings, run_options.complete_run_options(hparams.run_options)
    if hparams.is_a_runs_file:
        settings = as_seen_from(hparams.search_folders[0], settings)
    reuse_freed_memory()
    distributed.join(options)
    folder = Path(settings.output_folder)
    with (
        occupy(folder) as open_log,
        hparams.offering_classes(),
        explaining_memory(general_memory_advice),
    ):
        # In a list that `_start` empties: each stage builds its own, and none should be held twice.
        trial = [dry_run(settings, options)]
        if kept:
            logger.warning(
                "Warning: defaults have changed since the run began, and it keeps its own: %s. "
                "To train with the new ones, choose another --output_folder.",
                ", ".join(f"{key} {value!r}" for key, value in kept.items()),
            )

        def start() -> Run:
            run = _start(
                trial.pop(), hparams, settings, options, processor or TrackProcessor(), may_extend
            )
            open_log()
            return run

        experiment = Experiment(folder, start)
        (steps or Experiment.train)(experiment)
        return experiment.finish()


def dry_run(settings: Settings, options: Mapping[str, Any] | None = None) -> Objective:
    """Build all that training will, so that a bad setting stops the run before data is read."""
    brain = settings.brain.func if isinstance(settings.brain, partial) else settings.brain
    if brain and not (isinstance(brain, type) and issubclass(brain, JointBrain)):
        raise MajlError("brain must be a subclass of majl_plugins.JointBrain.")
    objective = build_objective(settings)
    check_optimizer(settings, objective.parameters(), options or {})
    return objective


def _start(
    objective: Objective,
    hparams: Hparams,
    settings: Settings,
    options: dict[str, Any],
    processor: TrackProcessor,
    may_extend: bool,
) -> Run:
    corpus = gather_corpus(settings)
    if objective.model.instruments and corpus.instruments and not settings.instruments:
        settings = replace(settings, instruments=corpus.instruments)
        objective = dry_run(settings, options)
    run_class = objective.run_class() or Run
    run = run_class(settings, options, corpus, ObjectiveTraits.of(objective), processor)
    claim = resuming.Claim(
        hparams, corpus.fingerprint(), fingerprint_inputs(settings, corpus), may_extend
    )
    distributed.on_main(claim.check)
    run.announce()
    for warning in unused_key_warnings(hparams, run.unused_keys()):
        logger.warning("Warning: %s", warning)
    run.check(objective.model)
    distributed.on_main(lambda: claim.take(last_stage=list(run.stages)[-1]))
    # A study hands over the stages and labels that another of its runs has made.
    with recording_new(run.folder, "stage[0-9]/**/*", "pseudo_labels/*"):
        processor.start(run.folder)
    return replace(run, corpus=corpus.shortened()) if options.get("debug") else run
