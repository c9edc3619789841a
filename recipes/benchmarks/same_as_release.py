"""Whether this checkout writes the same files, and trains the same weights, as a release.

mkdir RELEASE && git archive e31ae4a | tar x -C RELEASE
python recipes/benchmarks/same_as_release.py RELEASE song.mp3 another.flac

Both run the same commands with the same libraries, on one thread. The songs are separated with
the release's weights, so that only the code is compared. The recipes train for a few steps on
generated tones. The exit code is 1 if anything differs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pretty_midi
import soundfile
from safetensors.numpy import load_file

from majl_plugins.core.arrays import Floats
from majl_plugins.core.pitch_curve import midi_to_hz

RATE = 16000
SEPARATIONS = {
    "default": "separate --model {weights}/vocals.onnx",
    "best": "separate --model {weights}/vocals.onnx --quality best --viterbi --pitch-bends",
    "quantized": "transcribe --model {weights}/vocals.onnx --quantize --grid 12",
    "torch": "separate --model {weights}/vocals.safetensors --precision fp32",
    "karaoke": "separate --model {weights}/karaoke.safetensors --precision fp32 --format flac",
    "piano": "transcribe --model {weights}/piano.onnx",
}
SINGING = "--dataset mir1k --data_folder {data}/MIR-1K"
PIECES = "--dataset scores --data_folder {data}/pieces"
TRAININGS = {
    "majl": f"{SINGING} --labelled_singers 2",
    "stacked_unet": SINGING,
    "hs_wp": SINGING,
    "jdc": SINGING,
    "melody_fusion": SINGING,
    "jepoo": f"{PIECES} --extra_datasets null",
    "score_supervised": PIECES,
}
BRIEF = "--segment_seconds 0.5 --batch_size 2 --steps_per_epoch 2 --precision fp32 --device cpu"
# One process runs all of a checkout's commands, so that it imports PyTorch once.
WORKER = """
import json, sys, majl_plugins
from majl_plugins.cli.main import main
assert majl_plugins.__file__.startswith(sys.argv[1]), majl_plugins.__file__
sys.exit(any(main(words) for words in json.load(sys.stdin)))
"""


def tones(keys: list[int]) -> Floats:
    """Half a second of each key."""
    phase = 2 * np.pi * np.cumsum(np.repeat(midi_to_hz(np.array(keys)), RATE // 2)) / RATE
    return 0.2 * np.sin(phase) + 0.1 * np.sin(2 * phase)


def make_singing(folder: Path, rng: np.random.Generator) -> None:
    """Tones over noise, in MIR-1K's layout."""
    for name in ("Wavfile", "PitchLabel"):
        (folder / name).mkdir(parents=True)
    for singer in ("amy", "Ani", "leon", "titon", "bug", "ariel"):
        keys = rng.integers(52, 72, 3).tolist()
        voice = tones(keys)
        stereo = np.stack([rng.normal(0, 0.1, len(voice)), voice], 1)
        soundfile.write(folder / f"Wavfile/{singer}_1_01.wav", stereo, RATE)
        np.savetxt(folder / f"PitchLabel/{singer}_1_01.pv", np.repeat(keys, 25)[1:], "%d")


def make_pieces(folder: Path, rng: np.random.Generator) -> None:
    """Duos with their scores and stems."""
    for name in ("train/a", "train/b", "train/c", "valid/d", "test/e"):
        (folder / name).mkdir(parents=True)
        score, stems = pretty_midi.PrettyMIDI(), []
        for instrument, lowest in (("violin", 70), ("bassoon", 45)):
            keys = rng.integers(lowest, lowest + 8, 3).tolist()
            part = pretty_midi.Instrument(0, name=instrument)
            part.notes = [pretty_midi.Note(80, k, n / 2, n / 2 + 0.49) for n, k in enumerate(keys)]
            score.instruments.append(part)
            stems.append(tones(keys))
            soundfile.write(folder / name / f"{instrument}.wav", stems[-1], RATE)
        soundfile.write(folder / f"{name}.wav", np.sum(stems, 0), RATE)
        score.write(str(folder / f"{name}.mid"))


def commands(options: argparse.Namespace, data: Path) -> dict[str, list[str]]:
    """The words of each comparison, which writes into a folder of its name."""
    songs = [str(song.absolute()) for song in options.songs]
    found = {name: [*line.split(), *songs, "-o", name] for name, line in SEPARATIONS.items()}
    for name, line in TRAININGS.items():
        line = f"train {name}.yaml {line} {BRIEF} --max_steps {options.steps} --tensorboard false"
        found[name] = [*line.split(), "--noprogressbar", "--output_folder", name]
    weights = options.release.absolute() / "majl_plugins/weights"
    places = {"{weights}": str(weights), "{data}": str(data)}
    return {
        name: [_filled(word, places) for word in words]
        for name, words in found.items()
        if name in (options.only or found)
    }


def _filled(word: str, places: dict[str, str]) -> str:
    head, slash, tail = word.partition("/")
    return places.get(head, head) + slash + tail


def run_all(checkout: Path, lines: list[list[str]], folder: Path) -> None:
    """Run the commands in `folder`, with the package of that checkout."""
    folder.mkdir()
    home = str(checkout.absolute())
    done = subprocess.run(
        [sys.executable, "-B", "-c", WORKER, home],
        input=json.dumps(lines),
        env=os.environ | {"PYTHONPATH": home, "OMP_NUM_THREADS": "1"},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"A command failed in {checkout}:\n{done.stderr[-2000:]}")


def arrays(path: Path) -> dict[str, np.ndarray]:
    """The numbers in a model or a stem, without the headers, which hold versions and times."""
    if path.suffix == ".safetensors":
        return load_file(path)
    return {"samples": soundfile.read(path)[0]}


def difference(old: Path, new: Path) -> str | None:
    """In words, or None for the same content."""
    if not new.exists():
        return "missing"
    if old.suffix not in (".safetensors", ".wav", ".flac"):
        return None if old.read_bytes() == new.read_bytes() else "other bytes"
    before, after = arrays(old), arrays(new)
    if {k: v.shape for k, v in before.items()} != {k: v.shape for k, v in after.items()}:
        return "other names or shapes"
    gap = max(np.abs(before[key] * 1.0 - after[key]).max(initial=0) for key in before)
    return None if gap == 0 else f"numbers differ by up to {gap:.2g}"


def compare(name: str, old: Path, new: Path) -> bool:
    """Print one comparison's result, and return whether its files are the same."""
    pattern = "**/model.safetensors" if name in TRAININGS else "*/[!.]*"
    files = [path.relative_to(old) for path in sorted(old.glob(pattern))]
    gaps = {file: gap for file in files if (gap := difference(old / file, new / file))}
    print(f"{name}: {len(files) - len(gaps)} of {len(files)} files are the same")
    for file, gap in gaps.items():
        print(f"  {file}: {gap}")
    return bool(files) and not gaps


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("songs", type=Path, nargs="+")
    parser.add_argument("--checkout", type=Path, default=Path(__file__).parents[2])
    parser.add_argument("--only", nargs="+", choices=[*SEPARATIONS, *TRAININGS])
    parser.add_argument("--steps", type=int, default=6, help="of each training")
    parser.add_argument("--keep", type=Path, help="a new folder in which the outputs stay")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home, rng = Path(options.keep or scratch).absolute(), np.random.default_rng(0)
        make_singing(home / "MIR-1K", rng)
        make_pieces(home / "pieces", rng)
        lines = commands(options, home)
        run_all(options.release, list(lines.values()), home / "old")
        run_all(options.checkout, list(lines.values()), home / "new")
        same = [compare(name, home / "old" / name, home / "new" / name) for name in lines]
    return 0 if all(same) else 1


if __name__ == "__main__":
    sys.exit(main())
