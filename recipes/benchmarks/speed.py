"""The time and the peak memory of whole commands. Run it on an idle machine.

    python recipes/benchmarks/speed.py          # the table of docs/performance.md
    python recipes/benchmarks/speed.py song corpus scoring training
    python recipes/benchmarks/speed.py peers    # needs the extra `benchmark`

Each table's ratios are over its first row. A last table sets the figures beside their targets.
`training` takes the release that it compares with from this clone's history.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest.mock import patch

import numpy as np
import soundfile
import soxr
import yaml
from common import recording, tracks_of

import majl_plugins
from majl_plugins.data.synthesis import tones

RATE, LOOP_SECONDS, CLIPS, CLIP_SECONDS, STEPS = 44100, 20, 100, 10, 101
MAJL = ("-m", "majl_plugins")
PEERS = Path(__file__).resolve().with_name("peers.py")
RECIPES, RELEASE = Path(__file__).resolve().parents[1], "e7929cf"
BACH10 = RECIPES / "bach10"
FLAGS = (
    *("--quality best", "--runtime torch --device cpu", "--stems vocals,drums,bass,other"),
    *("--report", "--format mp3", "--transpose -2"),
)
# A process's peak memory starts at its parent's, so a small process starts each command.
STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

Command = Sequence[object]
# For each figure that has a target: what it measures, its value, and that target.
Figures = list[tuple[str, str, str]]


def run(command: Command, threads: str | None) -> tuple[float, float]:
    """This interpreter's seconds and peak megabytes. Each run gets a new working folder."""
    environment = os.environ | ({"OMP_NUM_THREADS": threads} if threads else {})
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-c", STOPWATCH, sys.executable, *map(str, command)]
        seconds, peak = subprocess.check_output(words, cwd=folder, env=environment).split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def table(title: str, commands: Mapping[str, Command], threads: str | None = None) -> np.ndarray:
    """The commands take turns. Returns each one's median time and memory over the first's."""
    rounds = [[run(own, threads) for own in commands.values()] for _ in range(arguments.repeats)]
    medians = np.median(rounds, 0)
    print(f"\n| {title} | Time | Ratio | Peak memory |\n|---|---|---|---|")
    for name, (seconds, megabytes) in zip(commands, medians, strict=True):
        ratio = seconds / medians[0, 0]
        print(f"| {name} | {seconds:.1f} s | {ratio:.2f} | {megabytes:,.0f} MB |", flush=True)
    return medians / medians[0]


def write_song(path: Path, seconds: int, seed: int = 0) -> Path:
    """A generated stereo song. What it holds does not change the networks' time."""
    rng, length = np.random.default_rng(seed), min(seconds, LOOP_SECONDS)
    voice = tones.sing(rng, length)[0]
    stereo = np.stack([voice + tones.accompany(rng, length) for _ in range(2)], 1)
    loop = soxr.resample(0.8 * stereo / np.abs(stereo).max(), tones.RATE, RATE)
    path.parent.mkdir(exist_ok=True)
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        for _ in range(seconds // length):
            file.write(loop)
    return path


def separating(source: Path, flags: str = "") -> Command:
    """`majl separate` with the shipped weights."""
    return *MAJL, "separate", source, "-o", "out", "-q", *flags.split()


def song(folder: Path) -> Figures:
    """The flags that cost time."""
    path = write_song(folder / "song.wav", 240)
    # The first run would also pay for reading the package from the disk.
    run(separating(write_song(folder / "short.wav", 1)), None)
    call = f"import majl_plugins; majl_plugins.separate_files({str(path)!r}, 'out')"
    others = {f"`{flags}`": separating(path, flags) for flags in FLAGS}
    commands = {"The default": separating(path), "`separate_files` in Python": ("-c", call)}
    ratios = table("A 4-minute song", commands | others)[-4:, 0]
    measure = f"{'; '.join(list(others)[-4:])}, over the default command"
    return [(measure, "; ".join(f"{ratio:.2f}" for ratio in ratios), "2.0; 1.5; 1.7; 2.0")]


def peers(folder: Path) -> Figures:
    """Chains of other tools that give the stems and the pitch."""
    path = write_song(folder / "song.wav", 240)
    chains = {f"{name}, then SwiftF0": (PEERS, name, path) for name in ("Spleeter", "Open-Unmix")}
    table("A 4-minute song", {"`majl separate`": separating(path)} | chains)
    return []


def corpus(folder: Path) -> Figures:
    """Long songs, and many songs."""
    paths = {minutes: write_song(folder / f"{minutes}.wav", 60 * minutes) for minutes in (1, 10)}
    for flags in ("", "--transpose -2"):
        lengths = {f"{n} min": separating(path, flags) for n, path in paths.items()}
        memory = table(f"Length {flags}", lengths)[1, 1]
    for seed in range(CLIPS):
        write_song(folder / f"clips/{seed}.flac", CLIP_SECONDS, seed)
    jobs = {f"`--jobs {n}`": separating(folder / "clips", f"--tree --jobs {n}") for n in (2, 1)}
    gain = table(f"{CLIPS} songs of {CLIP_SECONDS} s, a core for each job", jobs, "1")[1, 0]
    return [
        ("Memory of `--transpose` at 10 minutes, over 1 minute", f"{memory:.2f}", "1.2"),
        ("Two workers over one", f"{gain:.2f}", "at least 1.8"),
    ]


def scoring(folder: Path) -> Figures:
    """`majl evaluate`, against separating the same audio."""
    (songs := folder / "studio").mkdir()
    for number, clip in enumerate(map(recording, tracks_of("studio", "valid"))):
        soundfile.write(songs / f"{number}.wav", clip.mixture, clip.rate, "FLOAT")
    evaluating = *MAJL, "evaluate", "studio", "--split", "valid"
    commands = {"Separating": separating(songs), "Scoring": evaluating}
    ratio = table("Studio's validation songs", commands)[1, 0]
    return [("`majl evaluate studio`, over separating the same audio", f"{ratio:.2f}", "4")]


class EnoughError(Exception):
    """Ends a run after its last step, before it is validated."""


def each_step(
    measure: Callable[..., float], recipe: object, steps: int, **keys: Any
) -> list[float]:
    """What `measure` says of each step of a run. It is given a function that takes the step."""
    take, found = majl_plugins.JointBrain.fit_batch, []

    def fit_batch(brain: Any, batch: Any) -> Any:
        losses = []
        found.append(measure(lambda: losses.append(take(brain, batch))))
        if len(found) == steps:
            raise EnoughError
        return losses[0]

    keys |= {"max_steps": steps, "steps_per_epoch": steps, "tensorboard": False, "device": "cpu"}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(majl_plugins.JointBrain, "fit_batch", fit_batch),
        redirect_stdout(sys.stderr),
        suppress(EnoughError),
    ):
        majl_plugins.train(str(recipe), output_folder=folder, **keys)
    return found


def operations(step: Callable[[], None]) -> float:
    """Those of PyTorch's operations that no other one has called."""
    from torch.profiler import ProfilerActivity, profile

    def is_inner(event: Any) -> bool:
        parent = event.cpu_parent
        return parent is not None and (parent.name.startswith("aten::") or is_inner(parent))

    with profile(activities=[ProfilerActivity.CPU]) as trace:
        step()
    return sum(event.name.startswith("aten::") and not is_inner(event) for event in trace.events())


def steps_of_training() -> Figures:
    """A step's operations, and its time with one separator for four instruments or one for each."""
    songs = {"dataset": "generated", "dataset_args": {"songs": 10, "seconds": 3}}
    counts = each_step(operations, "majl.yaml", 4, **songs)
    print("\n| A step of `majl.yaml` | Operations |\n|---|---|")
    print(f"| In the method's warm-up | {counts[1]:,} |\n| After it | {counts[-1]:,} |")
    arms, medians = yaml.safe_load((BACH10 / "one_trunk.yaml").read_text())["arms"], []
    print("\n| A step on Bach10 | Time | Ratio |\n|---|---|---|")
    for arm in ("four_networks", "one_trunk"):
        times = each_step(partial(timeit, number=1), BACH10 / "instruments.yaml", 30, **arms[arm])
        medians.append(np.median(times))
        print(f"| `{arm}` | {1000 * medians[-1]:.0f} ms | {medians[-1] / medians[0]:.2f} |")
    return [("Operations in a step of `majl.yaml`", f"{counts[1]:,}; {counts[-1]:,}", "1,400")]


def training(folder: Path) -> Figures:
    """The shortest run, in the release and now. The last row adds only further steps."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=RECIPES.parent)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    compileall.compile_dir(folder / "majl_plugins", quiet=1)
    released = f"import sys; sys.path.insert(0, {str(folder)!r}); import majl_plugins.cli.main as m"
    words = "train", "majl.yaml", "--noprogressbar", "--max_steps"
    runs = {
        f"`--max_steps 1` in {RELEASE}": ("-c", f"{released}; sys.exit(m.main())", *words, 1),
        "`--max_steps 1`": (*MAJL, *words, 1),
        f"`--max_steps {STEPS}`": (*MAJL, *words, STEPS, "--steps_per_epoch", STEPS),
    }
    ratio = table("`majl train majl.yaml`", runs)[1, 0]
    measure = f"`majl train majl.yaml --max_steps 1`, over release {RELEASE}"
    return [(measure, f"{ratio:.2f}", "0.6"), *steps_of_training()]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (song, peers, corpus, scoring, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["song"], help=f"any of {', '.join(parts)}")
    parser.add_argument("--repeats", type=int, default=1, help="take the median of so many runs")
    arguments = parser.parse_args()
    os.environ["MAJL_DATA"] = os.path.abspath(os.environ.get("MAJL_DATA", "data"))
    # As pip does for an installed package, and for the peers.
    compileall.compile_dir(Path(majl_plugins.__file__).parent, quiet=1)
    figures: Figures = []
    for chosen in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            figures += parts[chosen](Path(scratch))
    print("\n| Measure | Now | Target |\n|---|---|---|")
    print(*(f"| {' | '.join(row)} |" for row in figures), sep="\n")
