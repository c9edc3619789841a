"""What to keep, make and remove in a song's folder, by the record of what made its files."""

import json
import logging
import os
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from majl_plugins.audio.reader import AudioReader
from majl_plugins.audio.writer import FORMATS
from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import VOICE_STEMS, ModelInfo
from majl_plugins.inference.options import Options
from majl_plugins.inference.song_files import output_names
from majl_plugins.inference.task import NOTE_OPTIONS
from majl_plugins.storage.fingerprint import fingerprint

logger = logging.getLogger(__name__)

RECORD_NAME = ".majl.json"
FORMAT_VERSION = 1
_MOST_RECORD_BYTES = 1 << 20
# What was written, besides stems, before folders had a record.
_UNRECORDED_OUTPUTS = ("f0.csv", "multi_f0.csv", "notes.mid", "plot.png", "report.html")
# The share of a song's energy by which its stems may miss it. MP3 loses the most.
_LARGEST_ERROR = {"wav": 1e-6, "flac": 1e-2, "mp3": 0.25}

# By file name: the model and options, or None for a file that is older than the record.
Recipes = dict[str, dict[str, Any] | None]


# These choose which files are written, and change nothing inside them.
_CHOICES_OF_FILES = (
    "format",
    "plot",
    "report",
    "score",
    "polyphonic",
    "notes_only",
    "overwrite",
    "all_stems",
)
_CURVE_FILES = ("f0.csv", "multi_f0.csv")
_ADVICE = "Choose another folder with -o, or replace them with --overwrite."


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


class Request:
    """The model and options of one command, and the `names` of the files that they give."""

    def __init__(self, model: ModelInfo, options: Options) -> None:
        self.model, self.options = model, options
        self.names = output_names(model, options)
        self._model_fingerprint = model.fingerprint()

    def recipe(self, name: str) -> dict[str, Any]:
        """What decides a file's content. Defaults are left out, so a new option changes nothing."""
        chosen = {
            field.name: getattr(self.options, field.name)
            for field in fields(self.options)
            if _shapes(field.name, name) and getattr(self.options, field.name) != field.default
        }
        if self.model.eval_precision != "auto":
            chosen["precision"] = self.model.eval_precision
        # As the record will give it back, whatever kind of number a caller has passed.
        chosen = json.loads(json.dumps(chosen, default=float))
        return {"model": self._model_fingerprint, **self.model.swapped, **chosen}


def _shapes(option: str, name: str) -> bool:
    suffix = Path(name).suffix
    if option == "bitrate" or suffix in (".wav", ".flac", ".mp3"):
        return suffix == ".mp3" if option == "bitrate" else option == "quality"
    if option == "pitch_bends":
        return suffix == ".mid" or name == "report.html"
    if option == "quality":
        return name == "report.html"
    if option == "step_ms":
        return name in _CURVE_FILES
    return option not in (*_CHOICES_OF_FILES, *NOTE_OPTIONS * (name in _CURVE_FILES))


class FolderUpdate:
    """Decides which outputs are `to_make`, or refuses a folder that holds other ones."""

    def __init__(self, folder: Path, source: Path, name: str, request: Request) -> None:
        self._folder, self._source, self._name, self._request = folder, source, name, request
        self._fingerprint = fingerprint(source)
        self._decide()

    def prepare(self, staging: Path) -> None:
        """Given all outputs in `staging`, leave the two folders such that they can be merged."""
        if self._look() != self._seen:
            # Another command has written here meanwhile.
            self._decide()
        for name in set(self._request.names) - set(self.to_make):
            (staging / name).unlink(missing_ok=True)
        made = {name: self._request.recipe(name) for name in self.to_make}
        if made:
            Record(self._source.name, self._fingerprint, self._kept | made).write(staging)
        # Old files go first, so that a crash cannot leave them under the new record.
        for name in self._to_remove:
            (self._folder / name).unlink(missing_ok=True)
        if removed := sorted(self._to_remove - made.keys()):
            logger.warning("%s: removed %s, of an earlier song.", self._folder, ", ".join(removed))
        if stale := sorted(name for name in self._kept if self._differences(name)):
            listed = ", ".join(stale)
            logger.warning("%s: kept %s, made with other settings.", self._folder, listed)

    def _look(self) -> tuple[set[str], Record | None]:
        try:
            return set(os.listdir(self._folder)), read_record(self._folder)
        except OSError:
            return set(), None

    def _decide(self) -> None:
        present, record = self._seen = self._look()
        request, wanted = self._request, self._request.names
        old, is_ours = self._old_outputs(present, record)
        replaced = {*wanted, *(old if request.options.overwrite else ())}
        if any(_is_same_file(self._folder / name, self._source) for name in replaced):
            raise MajlError(
                f"{self._name}: its own output would replace it. Choose another folder."
            )
        self._kept, self._to_remove = old if is_ours else {}, set[str]()
        # A notes.mid that is older than the record gets no table, which would hold other notes.
        present = present | ({"notes.csv"} if old.get("notes.mid", {}) is None else set())
        self.to_make = [name for name in wanted if name not in present]
        if request.options.overwrite:
            self._kept = {name: made for name, made in self._kept.items() if name not in wanted}
            self.to_make, self._to_remove = wanted, old.keys() - self._kept.keys()
        elif is_ours is False:
            was = f", or of another version of {record.song}" if record else ""
            raise MajlError(
                f"{self._name}: {self._folder} holds the outputs of another song{was}. {_ADVICE}"
            )
        elif is_ours is None and self.to_make != wanted:
            self.to_make = []
            logger.warning("%s: nothing tells which song these outputs are of.", self._folder)
        elif changed := sorted({key for name in wanted for key in self._differences(name)}):
            flags = ", ".join(f"--{key.replace('_', '-')}" for key in changed)
            raise MajlError(
                f"{self._name}: {self._folder} holds outputs made with other settings ({flags}). "
                + _ADVICE
            )

    def _old_outputs(self, present: set[str], record: Record | None) -> tuple[Recipes, bool | None]:
        """The outputs in the folder, and whether they are this song's, if that can be told."""
        if record and present & record.files.keys():
            old = {name: made for name, made in record.files.items() if name in present}
            return old, record.fingerprint == self._fingerprint
        model = self._request.model
        names = unrecorded_outputs(present, model) | present.intersection(self._request.names)
        is_ours = stems_match(self._source, self._folder, names, model) if names else True
        return dict.fromkeys(sorted(names)), is_ours

    def _differences(self, name: str) -> set[str]:
        then, now = self._kept.get(name), self._request.recipe(name)
        return {key for key in then | now if then.get(key) != now.get(key)} if then else set()


def _is_same_file(first: Path, second: Path) -> bool:
    return os.path.exists(first) and first.samefile(second)
