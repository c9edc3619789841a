"""The record in a song's folder of what made its files, and what to go by where there is none."""

import json
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.core.errors import MajlError
from majl_plugins.core.melody_info import VOICE_STEMS
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.files import output_names
from majl_plugins.inference.options import Options
from majl_plugins.io.audio_reader import AudioReader
from majl_plugins.io.audio_writer import FORMATS

RECORD_NAME = ".majl.json"
FORMAT_VERSION = 1
_MOST_RECORD_BYTES = 1 << 20
# What was written, besides stems, before folders had a record.
_UNRECORDED_OUTPUTS = ("f0.csv", "multi_f0.csv", "notes.mid", "plot.png", "report.html")
# The share of a song's energy by which its stems may miss it. MP3 loses the most.
_LARGEST_ERROR = {"wav": 1e-6, "flac": 1e-2, "mp3": 0.25}

# By file name: the model and options, or None for a file that is older than the record.
Recipes = dict[str, dict[str, Any] | None]


@dataclass(frozen=True)
class Record:
    """The song's name and fingerprint, and what made each file."""

    song: str
    fingerprint: str
    files: Recipes

    def write(self, folder: Path) -> None:
        """Write it into a staging folder."""
        content = {"version": FORMAT_VERSION, **asdict(self)}
        (folder / RECORD_NAME).write_text(json.dumps(content, indent=2) + "\n", "ascii")


def read_record(folder: Path) -> Record | None:
    """None if it is missing or damaged. One of a later version is refused."""
    try:
        with (folder / RECORD_NAME).open("rb") as file:
            content = json.loads(file.read(_MOST_RECORD_BYTES))
        if content["version"] > FORMAT_VERSION:
            raise MajlError(f"{folder} was written by a newer MAJL. Upgrade, or choose another -o.")
        files = {
            name: made if made is None else dict(made) for name, made in content["files"].items()
        }
        return Record(str(content["song"]), str(content["fingerprint"]), files)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def outputs_in(folder: Path, names: Collection[str], model: ModelInfo) -> set[str]:
    """Which of a folder's files are earlier outputs, and so no songs."""
    record = None
    with suppress(MajlError):
        record = read_record(folder) if RECORD_NAME in names else None
    return {RECORD_NAME, *record.files} if record else unrecorded_outputs(names, model)


def unrecorded_outputs(names: Collection[str], model: ModelInfo) -> set[str]:
    """Files named as outputs are, beside a MIDI file or all the stems of a model that writes none.

    Elsewhere, a `vocals.wav` is the user's own.
    """
    if "notes.mid" not in names and (
        not _stem_sets(names, model) or "notes.mid" in output_names(model, Options())
    ):
        return set()
    stems = {f"{stem}.{suffix}" for stem in (*VOICE_STEMS, *model.stems) for suffix in FORMATS}
    return {*stems, *_UNRECORDED_OUTPUTS}.intersection(names)


def stems_match(
    source: Path, folder: Path, names: Collection[str], model: ModelInfo
) -> bool | None:
    """Stems add up to their song, which tells whose they are. None if there are none to read."""
    verdicts = []
    for stems in _stem_sets(names, model):
        with suppress(MajlError):
            verdicts.append(_add_up(source, [folder / stem for stem in stems]))
    return all(verdicts) if verdicts else None


def _stem_sets(names: Collection[str], model: ModelInfo) -> list[list[str]]:
    kinds = filter(None, {VOICE_STEMS, tuple(model.stems)})
    sets = [[f"{stem}.{suffix}" for stem in stems] for stems in kinds for suffix in FORMATS]
    return [stems for stems in sets if set(stems) <= set(names)]


def _add_up(source: Path, stems: list[Path]) -> bool:
    with ExitStack() as stack:
        readers = [stack.enter_context(AudioReader(path, quiet=True)) for path in (source, *stems)]
        if len({(reader.rate, reader.channels) for reader in readers}) > 1:
            return False
        streams = [reader.blocks() for reader in readers]
        waiting = [np.zeros((0, readers[0].channels), np.float32)] * len(readers)
        energy = error = 0.0
        while True:
            waiting = [w if len(w) else next(s, w) for w, s in zip(waiting, streams, strict=True)]
            if not (count := min(map(len, waiting))):
                break
            song, *parts = (block[:count] for block in waiting)
            energy += float(np.square(song).sum())
            error += float(np.square(song - sum(parts)).sum())
            waiting = [block[count:] for block in waiting]
    return not any(map(len, waiting)) and error <= _LARGEST_ERROR[stems[0].suffix[1:]] * energy
