"""The cost of a DWHS step against a naive one, and of loading a batch against a step.

python recipes/benchmarks/training_step.py [--data_folder MIR-1K]
"""

import argparse
import statistics
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

from torch.utils.data import default_collate

from majl_plugins.core.machine import reuse_freed_memory
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.data.datasets import open_dataset
from majl_plugins.tasks.melody.examples import Examples, prepare_track
from majl_plugins.training.brain import JointBrain
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.progress import Progress
from majl_plugins.training.stages import write_scratch_files
from majl_plugins.training.start import build_objective

_WARM_UP_STEPS = 5
_WEIGHTED = ("dwhs", "dwhs_plus")


def measure(hparams: str, data_folder: str | None, steps: int, scratch: Path) -> None:
    """The methods take turns on the same batches, so that all meet the same machine."""
    reuse_freed_memory()
    brains = {}
    for method in ("naive", *_WEIGHTED):
        # A step of the warm-up costs less, and would hide the weight module's share.
        arguments = {"warmup": 0} if method in _WEIGHTED else {}
        overrides = {"method": method, "method_args": arguments}
        loaded = load_hparams(hparams, overrides, run_options.NAMES)
        settings, options = loaded.settings, run_options.complete_run_options(loaded.run_options)
        progress = Progress(steps, None, steps)
        brains[method] = JointBrain(
            build_objective(settings), progress, settings, options, scratch / method
        )
        brains[method].on_fit_start()
    tracks = open_dataset(settings.dataset, data_folder, settings.dataset_args, scratch).train
    rate, hop = settings.sample_rate, settings.hop
    prepared = write_scratch_files(
        scratch, tracks, partial(prepare_track, audio=AudioFormat(rate, hop))
    )
    examples = Examples(prepared, settings.augmentation, rate, hop, settings.segment_frames)

    seconds = defaultdict(list)
    for step in range(steps):
        start = time.perf_counter()
        batch = default_collate([examples[step, slot] for slot in range(settings.batch_size)])
        seconds["loading"].append(time.perf_counter() - start)
        for method in sorted(brains, reverse=step % 2 == 1):
            start = time.perf_counter()
            brains[method].fit_batch(batch)
            seconds[method].append(time.perf_counter() - start)
    median = {name: statistics.median(times[_WARM_UP_STEPS:]) for name, times in seconds.items()}
    print(", ".join(f"{name} {1000 * value:.1f} ms" for name, value in median.items()))
    for method in _WEIGHTED:
        ratio = median[method] / median["naive"]
        print(f"{method} step / naive step: {ratio:.3f} (target: at most 1.25)")
    print(f"loading / naive step: {median['loading'] / median['naive']:.3f} (target: at most 0.1)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hparams", nargs="?", default="majl.yaml")
    parser.add_argument("--data_folder")
    parser.add_argument("--steps", type=int, default=60)
    with tempfile.TemporaryDirectory() as folder:
        measure(**vars(parser.parse_args()), scratch=Path(folder))
