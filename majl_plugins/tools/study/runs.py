"""A study's training runs: ordinary run folders, which several processes share among them."""

import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from majl_plugins.core.errors import require
from majl_plugins.training.config.hparams import Hparams, load_hparams
from majl_plugins.training.corpus import Corpus, gather_corpus
from majl_plugins.training.experiment import Experiment


@dataclass(frozen=True)
class Trial:
    """One run of an arm of a study: a YAML file with overrides, and the folder that it fills.

    It `needs` some other trials to have finished, and `copies` stage folders of theirs. In a study
    that an `earlier` release began, it takes that release's default splits.
    """

    arm: str
    seed: int
    hparams: str
    overrides: Mapping[str, Any]
    folder: Path
    last_stage: int | None = None
    needs: Sequence["Trial"] = ()
    copies: Sequence[Path] = ()
    earlier: bool = False

    @cached_property
    def recipe(self) -> Hparams:
        """The recipe as this run has it."""
        own = {"seed": self.seed, "output_folder": str(self.folder)}
        return load_hparams(self.hparams, {**self.overrides, **own})

    def corpus(self) -> Corpus:
        """Its tracks."""
        return gather_corpus(self.recipe.settings, self.earlier)

    def __getstate__(self) -> dict[str, Any]:
        # A loaded recipe may hold classes that another process cannot import yet.
        return {key: value for key, value in vars(self).items() if key != "recipe"}

    def train(self) -> None:
        """Train whatever is not copied, or go on with it."""
        with Experiment(self.recipe, in_study=True, earlier=self.earlier) as experiment:
            experiment.prepare()
            for stage in self.copies:
                require(stage.is_dir(), f"{stage}: there is no such stage to copy.")
                experiment.borrow(stage)
            experiment.train(self.last_stage)
            experiment.finish()


_Then = Callable[[Trial], None]


def run_trials(trials: Sequence[Trial], jobs: int, then: _Then) -> None:
    """Run or resume every trial, in `jobs` processes that share the cores.

    Commands that are started on the same folder share the trials among them too.
    `then` is called with each trial as soon as it has finished.
    """
    if jobs == 1:
        _work(trials, torch.get_num_threads(), then)
        return
    threads = max(torch.get_num_threads() // jobs, 1)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for worker in [pool.submit(_work, trials, threads, then) for _ in range(jobs)]:
            worker.result()


def _work(trials: Sequence[Trial], threads: int, then: _Then) -> None:
    torch.set_num_threads(threads)
    taken = [trial for trial in trials if not _run(trial, then, wait=False)]
    for trial in taken:
        _run(trial, then, wait=True)


def _run(trial: Trial, then: _Then, wait: bool) -> bool:
    """False if another process has the trial, or has yet to finish one that it needs."""
    try:
        for needed in trial.needs:
            with _lock(needed.folder, wait):
                if not (wait or (needed.folder / "results.json").exists()):
                    return False
        with _lock(trial.folder, wait):
            trial.train()
            then(trial)
    except Timeout:
        return False
    return True


def _lock(folder: Path, wait: bool) -> FileLock:
    return FileLock(folder.with_name(f".{folder.name}.lock"), timeout=-1 if wait else 0)
