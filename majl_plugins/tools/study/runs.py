"""A study's training runs: ordinary run folders, with the work that they have in common shared."""

import multiprocessing
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from majl_plugins.core.errors import require
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.track import Track
from majl_plugins.data.prepared import PreparedTrack
from majl_plugins.data.sampling import TrackWriter
from majl_plugins.nn.model import Model
from majl_plugins.storage.atomic import atomic_folder, read_json
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import Hparams, load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.experiment import Experiment
from majl_plugins.training.recipe import run_recipe_file
from majl_plugins.training.stages import TrackProcessor, write_scratch_files

_LABELLING_KEYS = {"teacher", "calibrate_confidence"}
_STAGE2_KEYS = {"confidence_threshold", "augmentation.remix_separated_share"}
_DATA_KEYS = (
    *("dataset", "data_folder", "dataset_args", "extra_datasets", "corrupted_share"),
    *("network", "objective", "named_targets", "sample_rate", "hop"),
)


@dataclass(frozen=True)
class Trial:
    """One run of an arm of a study: a YAML file with overrides, and the folder that it fills.

    It `needs` some other trials to have finished, and `copies` stage folders of theirs.
    """

    arm: str
    seed: int
    hparams: str
    overrides: Mapping[str, Any]
    folder: Path
    last_stage: int | None = None
    needs: Sequence["Trial"] = ()
    copies: Sequence[Path] = ()

    @property
    def all_overrides(self) -> dict[str, Any]:
        """With the seed and the folder."""
        return {**self.overrides, "seed": self.seed, "output_folder": str(self.folder)}

    @cached_property
    def recipe(self) -> Hparams:
        """The recipe as this run has it."""
        return load_hparams(self.hparams, self.all_overrides, run_options.NAMES)

    def __getstate__(self) -> dict[str, Any]:
        # A loaded recipe may hold classes that another process cannot import yet.
        return {key: value for key, value in vars(self).items() if key != "recipe"}

    def take_steps(self, experiment: Experiment) -> None:
        """Train whatever is not copied."""
        experiment.prepare()
        for stage in self.copies:
            require(stage.is_dir(), f"{stage}: there is no such stage to copy.")
            _borrow(stage, self.folder / stage.name)
        experiment.train(self.last_stage)


_Then = Callable[[Trial], None]


class SharedTrackProcessor(TrackProcessor):
    """Checks and decodes each set of data once, and leaves the test tracks to the study."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._checked: set[str] = set()
        self._prepared: dict[tuple[str, str], PreparedTrack] = {}

    def check(self, settings: Settings, read_everything: Callable[[], None]) -> None:
        """Not for a run that has begun, which was checked then."""
        key = _data_key(settings)
        if key not in self._checked and not Path(settings.output_folder, "run.json").exists():
            read_everything()
            self._checked.add(key)

    def start(self, folder: Path) -> None:
        """Take over Stage I and the pseudo-labels from a run that made the same ones."""
        own = read_json(folder / "run.json")["settings"]
        for finished in sorted(folder.parent.glob("*/stage2/scores.json")):
            other = read_json(finished.parents[1] / "run.json")["settings"]
            changed = {key for key in own.keys() & other.keys() if own[key] != other[key]}
            # Stage I never meets the tracks whose labels are hidden.
            hidden = {"other_labels", "data"} if "other_labels" in changed else set()
            for name, free in (("stage1", _LABELLING_KEYS | hidden), ("pseudo_labels", set())):
                if changed <= _STAGE2_KEYS | free:
                    _borrow(finished.parents[1] / name, folder / name)

    def prepare(
        self, settings: Settings, audio: AudioFormat, tracks: Sequence[Track], write: TrackWriter
    ) -> list[PreparedTrack]:
        """Only pseudo-labelled tracks are decoded for each run."""
        objective = settings.objective, settings.objective_args
        key, cache = f"{_data_key(settings)} {audio} {objective}", self._prepared
        new = [t for t in tracks if not t.lacks_labels and (key, t.name) not in cache]
        made = write_scratch_files(self._scratch / str(len(cache)), new, write)
        cache |= {(key, track.name): item for track, item in zip(new, made, strict=True)}
        rest = iter(super().prepare(settings, audio, [t for t in tracks if t.lacks_labels], write))
        return [next(rest) if t.lacks_labels else cache[key, t.name] for t in tracks]

    def test(self, model: Model, tracks: Sequence[Track]) -> dict[str, Any]:
        """No scores: what is only tried on validation data never meets the test data."""
        return {"test": {}, "clips": []}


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
    with tempfile.TemporaryDirectory(prefix="majl-study-") as scratch:
        processor = SharedTrackProcessor(Path(scratch))
        taken = [trial for trial in trials if not _run(trial, processor, then, wait=False)]
        for trial in taken:
            _run(trial, processor, then, wait=True)


def _run(trial: Trial, processor: TrackProcessor, then: _Then, wait: bool) -> bool:
    """False if another process has the trial, or has yet to finish one that it needs."""
    try:
        for needed in trial.needs:
            with _lock(needed.folder, wait):
                if not (wait or (needed.folder / "results.json").exists()):
                    return False
        with _lock(trial.folder, wait):
            recipe = trial.hparams, trial.all_overrides
            run_recipe_file(*recipe, processor, steps=trial.take_steps, may_extend=False)
            then(trial)
    except Timeout:
        return False
    return True


def _lock(folder: Path, wait: bool) -> FileLock:
    return FileLock(folder.with_name(f".{folder.name}.lock"), timeout=-1 if wait else 0)


def _data_key(settings: Settings) -> str:
    return repr([getattr(settings, name) for name in _DATA_KEYS])


def _borrow(source: Path, target: Path) -> None:
    if source.is_dir() and not target.exists():
        with atomic_folder(target) as staging:
            shutil.copytree(source, staging, dirs_exist_ok=True, copy_function=_link_or_copy)


def _link_or_copy(source: str, target: str) -> None:
    """Linking is safe, because a run replaces its files and never writes into them."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
