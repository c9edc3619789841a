"""How well training and separating use a GPU. It needs the extra `benchmark`.

    python recipes/benchmarks/gpu.py RELEASE [--steps 200] [--seconds 240] [--key value ...]

RELEASE is a checkout of the release to compare with. Further keys go to every training run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from ruamel.yaml import YAML
from torch.profiler import ProfilerActivity, profile

import majl_plugins as majl
from majl_plugins.data.augmentation import Augmentation
from majl_plugins.plugins.registry import installed
from majl_plugins.training.config.hparams import parse_overrides

ROOT = Path(__file__).resolve().parents[2]
RATE, GIB = 44100, 2**30


def now() -> float:
    """The time at which the GPU has done all that it was given."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def busy_seconds(trace: profile, kind: str) -> float:
    """For how long any of the device's operations ran. Those that overlap count once."""
    own = (e for e in trace.events() if e.device_type.name == kind and not e.is_user_annotation)
    busy = reached = 0.0
    for start, end in sorted((event.time_range.start, event.time_range.end) for event in own):
        busy, reached = busy + max(end - max(start, reached), 0), max(reached, end)
    return busy / 1e6


def as_known_here(recipe: Path, folder: Path) -> Path:
    """For a release, a copy in `folder` without the effects and datasets that came after it."""
    document = YAML().load(recipe)
    named = [document.get(key, {}) for key in ("augmentation", "extra_datasets")]
    known = {*vars(Augmentation()), *installed().entries["dataset"]}
    newer = {name for names in named for name in names} - known
    for names in (*named, *document.get("sampling", {}).values()):
        for name in newer.intersection(names):
            del names[name]
    YAML().dump(document, folder / recipe.name)
    return folder / recipe.name if newer else recipe


def measure_steps(recipe: str, steps: int, keys: dict[str, Any]) -> dict[str, float]:
    """Time steps with their waits for examples, after half as many have used up those read ahead.

    The profiler slows the host, so it follows a few later steps only to sum the device's time.
    """
    first, traced = steps // 2 + 1, min(steps, 10)
    kind = torch.device(keys["device"]).type.upper()
    trace, take = profile(activities=[getattr(ProfilerActivity, kind)]), majl.JointBrain.fit_batch
    times, found = list[float](), dict[str, float]()

    def fit_batch(brain: Any, batch: Any) -> Any:
        done = brain.progress.counts.steps
        if done in (first, first + steps):
            times.append(now())
        if done == first + steps:
            trace.start()
        if done == first + steps + traced:
            trace.stop()
            step = (times[1] - times[0]) / steps
            found["busy"] = busy_seconds(trace, kind) / traced / step
            found["audio"] = brain.hparams.batch_size * brain.hparams.segment_seconds / step
            raise StopIteration
        return take(brain, batch)

    budget = dict.fromkeys(("max_steps", "steps_per_epoch"), first + steps + traced + 1)
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(majl.JointBrain, "fit_batch", fit_batch),
        suppress(StopIteration),
    ):
        own = as_known_here(Path(recipe), Path(folder))
        majl.train(own, **keys | budget, output_folder=Path(folder, "run"))
    return found | {"peak": torch.cuda.max_memory_allocated() / GIB}


def trained_by(checkout: Path, *request: Any) -> dict[str, float]:
    """`measure_steps` in a process of its own, which imports MAJL from that checkout."""
    code = "import gpu, json, sys; print(json.dumps(gpu.measure_steps(*json.loads(sys.argv[1]))))"
    path = os.pathsep.join(map(str, (checkout.resolve(), Path(__file__).resolve().parent)))
    command = sys.executable, "-P", "-c", code, json.dumps(request)
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
    return json.loads(printed.splitlines()[-1])


def second_run(work: Callable[[], object]) -> tuple[float, float]:
    """Its seconds and peak GiB. The first run pays for loading the kernels."""
    work()
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
    start, _ = now(), work()
    return now() - start, torch.cuda.max_memory_allocated() / GIB


def separating(seconds: int, device: str) -> list[tuple[float, float]]:
    """The shipped model, and HT Demucs at its published size. Weights do not change its time."""
    from demucs.apply import apply_model
    from demucs.htdemucs import HTDemucs

    song = np.random.default_rng(0).normal(0, 0.1, (seconds * RATE, 2)).astype(np.float32)
    model = majl.load_model().to(device)
    ours = second_run(lambda: majl.separate(song, RATE, model))
    model.cpu()
    stems, mixture = ["drums", "bass", "other", "vocals"], torch.from_numpy(song.T)[None]
    demucs = HTDemucs(stems, dconv_mode=3, bottom_channels=512, segment=7.8).to(device).eval()
    return [ours, second_run(lambda: apply_model(demucs, mixture, device=device))]


def main(arguments: argparse.Namespace, words: list[str]) -> None:
    """Print the table."""

    def row(measure: str, figure: str, target: str, gib: float) -> None:
        print(f"| {measure} | {figure} | {target} | {gib:.1f} GiB |", flush=True)

    keys, vocals = {"device": "cuda"} | parse_overrides(words), "recipes/produced/vocals.yaml"
    print("| Measure | Figure | Target | Peak memory on the GPU |\n|---|---|---|---|")
    for recipe in ("hparams/paper/resunet_crepe.yaml", vocals):
        new = trained_by(ROOT, str(ROOT / recipe), arguments.steps, keys)
        row(f"The card is busy: `{recipe}`", f"{new['busy']:.0%}", "85%", new["peak"])
    old = trained_by(arguments.release, str(ROOT / vocals), arguments.steps, keys)
    row("Audio trained on a second: the release", f"{old['audio']:.1f} s", "", old["peak"])
    gain = f"{new['audio']:.1f} s, {new['audio'] / old['audio']:.2f} times"
    row("Audio trained on a second: this checkout", gain, "5 times", new["peak"])
    (ours, our_peak), (theirs, their_peak) = separating(arguments.seconds, keys["device"])
    row(f"A song of {arguments.seconds} s: `apply_model`", f"{theirs:.2f} s", "", their_peak)
    row("The same: `separate()`", f"{ours:.2f} s, {ours / theirs:.2f} times", "0.5 times", our_peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("release", type=Path)
    parser.add_argument("--steps", type=int, default=200, help="the steps that are timed")
    parser.add_argument("--seconds", type=int, default=240, help="the length of the song")
    main(*parser.parse_known_args())
