"""Time and memory of the readers at ten times the usual size, and of refusals past each limit.

python recipes/benchmarks/limits.py
"""

import hashlib
import json
import logging
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from processes import run_python

from majl_plugins.core.notes import Note
from majl_plugins.data.datasets import survey_dataset
from majl_plugins.labels.midi import midi_bytes, read_midi
from majl_plugins.labels.note_table import read_note_table
from majl_plugins.labels.pitch_table import read_pitch_table
from majl_plugins.labels.yaml_guard import parse_tagged_yaml

Job = Callable[[], object]


def written(path: Path, content: str | bytes) -> Path:
    """A new file with that content."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def piece(count: int) -> list[Note]:
    """Twenty notes a second."""
    return [Note(n / 20, n / 20 + 0.3, 40 + 7 * n % 48) for n in range(count)]


def curve_rows(count: int) -> Iterator[str]:
    """As CREPE writes them."""
    yield "time,frequency,confidence\n"
    yield from (f"{n / 100:.3f},{200 + n % 97:.3f},{n % 10 / 10:.6f}\n" for n in range(count))


def pitch_table(folder: Path, rows: int) -> Job:
    """Reading a curve."""
    return partial(read_pitch_table, written(folder / "a.csv", "".join(curve_rows(rows))))


def note_table(folder: Path, notes: int) -> Job:
    """Reading a table of notes."""
    text = "".join(f"{note.onset:.3f},{note.offset:.3f},{note.pitch}\n" for note in piece(notes))
    return partial(read_note_table, written(folder / "a.csv", text))


def midi_file(folder: Path, notes: int) -> Job:
    """Reading MIDI."""
    return partial(read_midi, written(folder / "a.mid", midi_bytes({"piano": piece(notes)})))


def manifest(folder: Path, rows: int) -> Job:
    """Opening a dataset by its manifest."""
    written(folder / "a.wav", "")
    text = "name,mixture,notes\n" + "".join(f'{n},a.wav,"some, words"\n' for n in range(rows))
    return partial(survey_dataset, "custom", str(written(folder / "list.csv", text)), {})


def song_folders(folder: Path, songs: int) -> Job:
    """Opening a dataset of one folder a song."""
    for number in range(songs):
        for name in ("vocals.wav", "drums.wav", "pitch.csv", "cover.jpg"):
            written(folder / str(number) / name, "")
    return partial(survey_dataset, "custom", str(folder), {})


def yaml_file(folder: Path, values: int) -> Job:
    """Parsing settings."""
    return partial(parse_tagged_yaml, "".join(f"k{n}: {n}\n" for n in range(values // 2)), "")


def model_file(folder: Path, layers: int) -> Job:
    """Loading a model."""
    from majl_plugins.models.building import build_network
    from majl_plugins.models.model_file import load_model, save_model
    from majl_plugins.nn.model import NetworkSpec

    spec = NetworkSpec(
        "score_tcn", {"instruments": ["violin", "oboe"], "blocks": 4, "repeats": layers // 4}
    )
    save_model(build_network(spec), folder / "a.safetensors")
    return partial(load_model, folder / "a.safetensors")


def scoring(folder: Path, notes: int) -> Job:
    """Scoring a transcription."""
    from majl_plugins.evaluation.metrics import note_scores

    truth = piece(notes)
    return partial(note_scores, truth, truth[::2], np.arange(0, notes / 20, 0.032))


def measure(job: Job) -> tuple[float, float]:
    """Processor seconds, and the peak megabytes that Python and NumPy allocate, after a warm-up."""
    job()
    start = time.process_time()
    job()
    seconds = time.process_time() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def refusals(folder: Path) -> Iterator[tuple[str, list[object]]]:
    """Inputs past a limit, each with the command that meets it."""

    def model(settings: str) -> list[object]:
        # The checksum is that of no tensors at all.
        about = '"kind": "model", "format_version": 1, "sha256": "{}", "model": {}'
        metadata = "{" + about.format(hashlib.sha256().hexdigest(), settings) + "}"
        header = json.dumps({"__metadata__": {"majl": metadata}}).encode()
        path = written(folder / "a.safetensors", len(header).to_bytes(8, "little") + header)
        return ["separate", "song.wav", "--model", path]

    def labels(content: str) -> list[object]:
        written(folder / "songs" / "a.wav", "")
        return ["check", written(folder / "songs" / "a.csv", content).parent, "--labels-only"]

    for title, separator, settings in (
        ("Model file: an LSTM of 9,000 units", "compact", {"separator_args": {"lstm_size": 9000}}),
        ("Model file: 4,000 blocks", "resunet_small", {"separator_args": {"blocks": 4000}}),
        ("Model file: a hop of 1", "compact", {"hop": 1}),
    ):
        yield title, model(json.dumps({"separator": separator, "estimator": "compact"} | settings))
    yield "Model file: 100,000 levels", model("[" * 100_000 + "]" * 100_000)
    aliases = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(10))
    yield "YAML: aliases for billions of values", ["train", written(folder / "a.yaml", aliases)]
    yield "YAML: 2,000 levels", ["train", written(folder / "a.yaml", "a: " + "[" * 2000)]
    text = 'name,mixture,notes\na,a.wav,"open\n' + "b,b.wav,some words\n" * 20_000
    yield "Manifest: an open quote, then 20,000 rows", ["check", written(folder / "a.csv", text)]
    yield "Labels: 44 MB", labels("0.010,220.0\n" * 3_700_000)
    yield "Labels: a fault on line 1,000,000", labels("".join(curve_rows(999_998)) + "oops")


def main() -> None:
    """Print both tables. Refusals come first: a child's peak memory starts from its parent's."""
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        for title, words in refusals(Path(scratch)):
            before = sum(os.times()[2:4])
            usage = run_python("-m", "majl_plugins", *words, exit_code=1)
            seconds = sum(os.times()[2:4]) - before
            print(f"| {title} | {seconds:.1f} s | {usage.megabytes:.0f} MB |", flush=True)
    usual_sizes = {
        **{pitch_table: 24_000, note_table: 5000, midi_file: 5000, manifest: 2000},
        **{song_folders: 200, yaml_file: 500, model_file: 8, scoring: 16_000},
    }
    for prepare, usual in usual_sizes.items():
        cells = []
        for size in (usual, 10 * usual):
            with tempfile.TemporaryDirectory() as scratch:
                cells.append("{:.2f} s, {:.1f} MB".format(*measure(prepare(Path(scratch), size))))
        print(f"| {prepare.__name__} | {usual:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
