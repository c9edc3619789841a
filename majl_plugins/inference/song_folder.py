"""What to keep, make and remove in a song's folder, by the record of what made its files."""

import json
import logging
import os
import stat
from collections.abc import Collection
from contextlib import suppress
from dataclasses import MISSING, Field, asdict, dataclass, field, fields, replace
from itertools import count
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.core.targets import VOCALS
from majl_plugins.inference.old_folders import ADDED_LATER, recognise
from majl_plugins.inference.options import Options
from majl_plugins.inference.song_files import Summary, ignored_options
from majl_plugins.storage.atomic import folder_lock, move_into, write_json
from majl_plugins.storage.authorship import Seal, refuse_foreign
from majl_plugins.storage.fingerprint import file_state, fingerprint

logger = logging.getLogger(__name__)

RECORD_NAME = ".majl.json"
FORMAT_VERSION = 2
_MOST_RECORD_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 20
# Version 1 renamed a folder's files after its record, within this time.
_RENAMING_NS = 2_000_000_000
_EIGHT_BITS, _UNKNOWN = "8-bit weights", "?"
_ADVICE = "Choose another folder with -o, or replace them with --overwrite."

# The model and options that decide a file's content.
Recipe = dict[str, Any]


@dataclass(frozen=True)
class Record:
    """A song's name, fingerprint and `source` path, and the recipe and seal of each file.

    A recipe is None for a file that is older than the record. The song need not be read again
    while it is in the same `state`, nor a file while it has the time that is its seal's state.
    """

    song: str
    fingerprint: str
    files: dict[str, Recipe | None]
    seals: dict[str, Seal] = field(default_factory=dict)
    source: str = ""
    state: str = ""
    summary: Summary = field(default_factory=dict)
    version: int = FORMAT_VERSION


def read_record(folder: Path) -> Record | None:
    """None if it is missing or damaged. One of a later version is refused."""
    try:
        with open(os.path.join(folder, RECORD_NAME), "rb") as file:
            content = json.loads(file.read(_MOST_RECORD_BYTES))
        if (version := content["version"]) > FORMAT_VERSION:
            raise MajlError(f"{folder} was written by a newer MAJL. Upgrade, or choose another -o.")
        untold = {_EIGHT_BITS: _UNKNOWN} if version == 1 else {}
        return Record(
            str(content["song"]),
            str(content["fingerprint"]),
            {name: made and dict(made) | untold for name, made in content["files"].items()},
            {
                name: Seal(int(size), str(digest), str(state))
                for name, (size, digest, state) in content.get("seals", {}).items()
            },
            str(content.get("source", "")),
            str(content.get("state", "")),
            {name: float(value) for name, value in content.get("summary", {}).items()},
            version,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


@dataclass(frozen=True)
class Request:
    """The files that one command asks for, with their `recipes`. It holds no model."""

    options: Options
    recipes: dict[str, Recipe]
    stems: tuple[str, ...]

    @classmethod
    def of(cls, model: ModelInfo, options: Options) -> "Request":
        """Every option counts unless a file is known to ignore it, or it is at its default."""
        made_by = {"model": model.fingerprint(), **model.swapped}
        if model.eval_precision != "auto":
            made_by["precision"] = model.eval_precision
        if eight_bits := model.quantization + "".join(m.quantization for m in model.members):
            made_by[_EIGHT_BITS] = eight_bits
        # What counts is which sources the model gives, and not whether the user has named them.
        values = vars(options) | {"stems": () if model.targets == (VOCALS,) else model.targets}
        usual = {item.name: _default(item) for item in fields(options)}
        chosen = {name: values[name] for name in usual if values[name] != usual[name]}
        recipes = {
            name: made_by | {key: value for key, value in chosen.items() if key not in ignored}
            for name, ignored in ignored_options(model, options).items()
        }
        # As the record will give them back, whatever kind of value a caller has passed.
        return cls(options, json.loads(json.dumps(recipes, default=_plain)), tuple(model.stems))


def _default(item: Field[Any]) -> Any:
    return item.default if item.default_factory is MISSING else item.default_factory()


def _plain(value: Any) -> float | str:
    try:
        return float(value)
    except TypeError:
        return str(value)


class FolderUpdate:
    """Decides which outputs are `to_make`, or refuses a folder that holds other ones.

    The song is read from `path`, and came from `source`. Messages call it `name`. Outputs that
    have been `edited` since they were written are never lost.
    """

    def __init__(self, folder: Path, path: Path, source: Path, name: str, request: Request) -> None:
        self._folder, self._path, self._source = folder, path, source
        self._name, self._request, self._overwrites = name, request, request.options.overwrite
        record = self._record = read_record(folder)
        self._modified_ns = path.stat().st_mtime_ns
        self._song = self._seal_song(record)
        self.summary = record.summary if record else {}
        self._decide()

    def keep(self, remember: bool) -> None:
        """With nothing to make. To `remember` what had to be read spares reading it next time."""
        self._warn()
        record = self._record
        if not (remember and record and self._is_this_song) or self.edited:
            return
        place = str(self._source), self._song.state
        if self._has_read or (record.source, record.state) != place:
            with suppress(MajlError), folder_lock(self._folder):
                if read_record(self._folder) == record:
                    self._decide()
                    write_json(self._folder / RECORD_NAME, asdict(self._new_record({})))

    def commit(self, staging: Path, summary: Summary) -> bool:
        """Move the files in `staging` into the folder. False if none of them was needed."""
        song = self._seal_song(self._song)
        if song[:2] != self._song[:2] or self._path.stat().st_mtime_ns != self._modified_ns:
            raise MajlError(f"{self._name}: changed while it was read. Try again.")
        self._song = song
        seals = {file.name: _sealed(file) for file in staging.iterdir() if file.is_file()}
        with folder_lock(self._folder):
            before, self._record = self._record, read_record(self._folder)
            songs = self._song.fingerprint, before and before.fingerprint
            if self._record and self._record.fingerprint not in songs:
                raise MajlError(
                    f"{self._name}: another command has meanwhile put another song in "
                    f"{self._folder}. Choose another folder with -o."
                )
            self._decide()
            if not seals.keys() >= set(self.to_make):
                missing = ", ".join(sorted(set(self.to_make) - seals.keys()))
                raise MajlError(f"{self._name}: {missing} went missing meanwhile. Try again.")
            self._make_room(staging)
            made = {name: seal for name, seal in seals.items() if (staging / name).exists()}
            if made:
                self.summary = summary
                write_json(staging / RECORD_NAME, asdict(self._new_record(made)))
                move_into(staging, self._folder)
                # No file of a folder that is as it was written is newer than its record.
                os.utime(self._folder / RECORD_NAME)
        self._warn()
        return bool(made)

    def _seal_song(self, known: Record | Seal | None) -> Seal:
        state = file_state(self._path, trusts_fine_times=True)
        is_known = known and state and known.state == state
        digest = known.fingerprint if known and is_known else fingerprint(self._path)
        return Seal(self._path.stat().st_size, digest, state)

    def _decide(self) -> None:
        folder, wanted = self._folder, list(self._request.recipes)
        self._survey()
        present, listed = self._present, self._listed
        replaced = {*wanted, *(self._proved if self._overwrites else ())} & present.keys()
        song = self._path.stat()
        if any(os.path.samestat(song, _followed(folder, n, present[n])) for n in replaced):
            raise MajlError(
                f"{self._name}: its own output would replace it. Choose another folder."
            )
        if not self._overwrites:
            self._refuse_other_outputs()
        # An empty file holds nothing to lose.
        empty = {n for n in wanted if n in present and not present[n].st_size}
        advice = "Move that away, or choose another folder with -o."
        refuse_foreign(folder, replaced, listed.keys() | empty, advice)
        self.edited = sorted((listed.keys() & wanted) - self._intact - empty)
        if self._overwrites:
            self.to_make = wanted
            return
        # Only the whole file can tell whether a shorter one was cut off or edited.
        shorter = {
            name
            for name in self.edited
            if name not in self._seals or present[name].st_size < self._seals[name].size
        }
        spared = {name for name, beside in ADDED_LATER.items() if listed.get(beside, {}) is None}
        lacking = set(wanted) - present.keys() - spared
        if self._is_this_song is None and listed.keys() & wanted and lacking:
            raise MajlError(
                f"{self._name}: nothing tells which song the outputs in {folder} are of. {_ADVICE}"
            )
        self.to_make = [name for name in wanted if name in lacking | empty | shorter]

    def _survey(self) -> None:
        """Find which files are `listed` as outputs, look `intact`, and are `proved` ours."""
        folder, record, request = self._folder, self._record, self._request
        present = self._present = _statuses(folder)
        listed = {n: made for n, made in record.files.items() if n in present} if record else {}
        self._seals = {n: seal for n, seal in record.seals.items() if n in listed} if record else {}
        self._has_read = False
        self._proved = {name for name in listed if self._is_proved(name)}
        self._intact = set(self._proved)
        self._is_this_song: bool | None = True
        if record and listed:
            self._is_this_song = record.fingerprint == self._song.fingerprint
        unknown = listed.keys() - self._seals.keys() - self._proved
        if present and (unknown or not record):
            only_stems = all(Path(name).stem in request.stems for name in request.recipes)
            found = recognise(folder, present, self._path, request.stems, only_stems)
            self._intact |= found.intact & (unknown if record else found.listed)
            if record:
                written = present[RECORD_NAME].st_mtime_ns
                is_old = record.version == 1
                self._proved |= {
                    n for n in self._intact if is_old and present[n].st_mtime_ns <= written
                }
            elif found.listed:
                listed, self._proved = dict.fromkeys(found.listed), set(found.proved)
                self._is_this_song = found.is_this_song
        self._listed = listed

    def _is_proved(self, name: str) -> bool:
        """Times can show that a file is untouched. One that is to be replaced is read even so."""
        assert self._record is not None
        status, recorded = self._present[name], self._present[RECORD_NAME]
        if seal := self._seals.get(name):
            is_untouched = (status.st_size, str(status.st_mtime_ns)) == (seal.size, seal.state)
            if is_untouched and status.st_ctime_ns <= recorded.st_ctime_ns and not self._overwrites:
                return True
            self._has_read = True
            return seal._replace(state="").holds(self._folder / name)
        return (
            self._record.version == 1
            and self._record.files[name] is not None
            and status.st_size > 0
            and status.st_mtime_ns <= recorded.st_mtime_ns
            and status.st_ctime_ns <= recorded.st_ctime_ns + _RENAMING_NS
        )

    def _refuse_other_outputs(self) -> None:
        if self._is_this_song is False:
            was = f", or of another version of {self._record.song}" if self._record else ""
            raise MajlError(
                f"{self._name}: {self._folder} holds the outputs of another song{was}. {_ADVICE} "
                "With --tree, songs of one name from different folders stay apart."
            )
        changed = set()
        for name, now in self._request.recipes.items():
            then = self._listed.get(name) or now
            changed |= {k for k in then | now if then.get(k) not in (now.get(k), _UNKNOWN)}
        if "model" not in changed:
            # Its digest covers the halves, whose own digests earlier releases took otherwise.
            changed -= {"separator_weights", "estimator_weights"}
        if changed:
            flags = [k if k == _EIGHT_BITS else f"--{k.replace('_', '-')}" for k in sorted(changed)]
            halves = [flag for flag in flags if flag.startswith(("--separator", "--estimator"))]
            listed = ", ".join((halves or ["--model"]) if "--model" in flags else flags)
            raise MajlError(
                f"{self._name}: {self._folder} holds outputs made with other settings ({listed}). "
                + _ADVICE
            )

    def _make_room(self, staging: Path) -> None:
        """Drop what is not needed from `staging`, and clear the rest's places in the folder."""
        folder, staged = self._folder, set(os.listdir(staging))
        # A plugin's task may write more than it says.
        extra = staged - self._request.recipes.keys()
        refuse_foreign(folder, extra, self._listed, "Move that away.")
        needed = {*self.to_make, *extra}
        old = {
            name
            for name in needed & self._present.keys()
            if name in self._proved or _is_start_of(folder / name, staging / name)
        }
        in_the_way = needed & self._present.keys() - old
        if self._overwrites:
            for name in sorted(in_the_way):
                _set_aside(folder / name)
        else:
            needed -= in_the_way
        self.edited = [name for name in self.edited if name not in needed]
        for name in staged - needed:
            (staging / name).unlink()
        if self._overwrites and not self._is_this_song:
            if removed := sorted(self._proved - needed if self._is_this_song is False else ()):
                logger.warning("%s: removed %s, of an earlier song.", folder, ", ".join(removed))
            old.update(removed)
        # Old files go first, so that a crash cannot leave them under the new record.
        for name in old:
            (folder / name).unlink()

    def _new_record(self, made: dict[str, Seal]) -> Record:
        kept = self._listed.keys() - made.keys() if self._is_this_song else set()
        recipes = {name: self._listed[name] for name in sorted(kept)}
        recipes |= {name: self._request.recipes.get(name) for name in made}
        seals = dict(made)
        for name in kept:
            if seal := self._seals.get(name):
                time = str(self._present[name].st_mtime_ns) if name in self._proved else ""
                seals[name] = seal._replace(state=time)
            elif name in self._proved:
                seals[name] = _sealed(self._folder / name)
        record = Record(self._source.name, self._song.fingerprint, recipes, seals)
        return replace(
            record, source=str(self._source), state=self._song.state, summary=self.summary
        )

    def _warn(self) -> None:
        folder, recipes = self._folder, self._request.recipes
        if self.edited:
            listed = ", ".join(self.edited)
            logger.warning("%s: %s changed since MAJL wrote it, and was left so.", folder, listed)
        if self._is_this_song is None and not self.to_make:
            logger.warning("%s: nothing tells which song these outputs are of.", folder)
        model = next(iter(recipes.values()), {}).get("model")
        others = {n: made for n, made in self._listed.items() if made and n not in recipes}
        stale = sorted(name for name, made in others.items() if made.get("model") != model)
        if stale and self._is_this_song:
            logger.warning("%s: kept %s, made with another model.", folder, ", ".join(stale))


def recorded_outputs(folder: Path, names: Collection[str]) -> set[str] | None:
    """Those of the files that still have the size that their record gives. None without one."""
    with suppress(MajlError, OSError):
        if RECORD_NAME in names and (record := read_record(folder)):
            sizes = {name: seal.size for name, seal in record.seals.items()}
            found = {name: (folder / name).stat().st_size for name in record.files.keys() & names}
            return {RECORD_NAME, *(n for n, size in found.items() if sizes.get(n, size) == size)}
    return None


def _statuses(folder: Path) -> dict[str, os.stat_result]:
    found = {}
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                found[entry.name] = entry.stat(follow_symlinks=False)
    return found


def _followed(folder: Path, name: str, status: os.stat_result) -> os.stat_result:
    is_link = stat.S_ISLNK(status.st_mode) and os.path.exists(folder / name)
    return (folder / name).stat() if is_link else status


def _sealed(path: Path) -> Seal:
    return Seal.of(path)._replace(state=str(path.stat().st_mtime_ns))


def _is_start_of(old: Path, new: Path) -> bool:
    """Whether replacing `old` with `new` loses nothing."""
    if old.is_symlink() or not old.is_file():
        return False
    with old.open("rb") as first, new.open("rb") as second:
        while block := first.read(_BLOCK_BYTES):
            if block != second.read(len(block)):
                return False
    return True


def _set_aside(path: Path) -> None:
    places = (path.with_name(f"{path.stem}.old{number}{path.suffix}") for number in count(1))
    place = next(place for place in places if not os.path.lexists(place))
    path.rename(place)
    logger.warning("%s may hold changes of yours, and is now %s.", path, place.name)
