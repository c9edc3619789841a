"""A song's folder: what to keep, make and remove there, so that its outputs belong together."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from majl_plugins.audio.writer import FORMATS
from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS
from majl_plugins.inference.plan import FileSettings, OutputPlan
from majl_plugins.inference.task import LYRICS_OPTIONS
from majl_plugins.storage.atomic import folder_lock, move_into
from majl_plugins.storage.fingerprint import file_state, fingerprint
from majl_plugins.storage.record import RECORD_NAME, Record, Written, set_aside

logger = logging.getLogger(__name__)

# A song's figures, by the names of the index's columns.
Summary = dict[str, float]

_BLOCK_BYTES = 1 << 20
_ADVICE = "Choose another folder with -o, or replace them with --overwrite."


class SongFolder:
    """Decides which of a plan's files are `to_make`, or refuses a folder that holds other ones.

    The song is read from `path`, and came from `source`. Messages call it `name`. Outputs that
    have been `edited` since they were written are never lost.
    """

    def __init__(self, folder: Path, path: Path, source: Path, name: str, plan: OutputPlan) -> None:
        self._folder, self._path, self._name = folder, path, name
        self._record = Record.read(folder)
        self._song = {"song": source.name, "source": str(source)}
        self._song |= _identify(path, self._record.about)
        self.summary: Summary = dict(self._record.about.get("summary", {}))
        self._decide(plan)

    def keep(self) -> None:
        """With nothing to make. The record may learn what spares reading the files next time."""
        self._warn()
        record = self._record
        is_current = self._song.items() <= record.about.items() and not self._had_to_read
        if not is_current and not self.edited:
            with suppress(MajlError, OSError), folder_lock(self._folder):
                if Record.read(self._folder) == record:
                    record.about |= self._song
                    for name in self._had_to_read:
                        modified_ns = (self._folder / name).stat().st_mtime_ns
                        record.files[name] = record.files[name]._replace(modified_ns=modified_ns)
                    record.save()

    def commit(self, staging: Path, plan: OutputPlan, summary: Summary) -> bool:
        """Move the files that `plan` gave from `staging` to the folder. False if it needs none."""
        folder, now = self._folder, _identify(self._path, self._song)
        if now["fingerprint"] != self._song["fingerprint"]:
            raise MajlError(f"{self._name}: changed while it was read. Try again.")
        # A plugin's task may write more than it says.
        names = [file.name for file in staging.iterdir() if file.is_file()]
        staged = {name: Written.of(staging / name, plan.settings_of(name)) for name in names}
        with folder_lock(folder):
            songs = None, now["fingerprint"], self._record.about.get("fingerprint")
            record = self._record = Record.read(folder)
            if record.about.get("fingerprint") not in songs:
                raise MajlError(
                    f"{self._name}: another command has meanwhile put another song in {folder}. "
                    "Choose another folder with -o."
                )
            extra = staged.keys() - plan.unasked - set(plan.names)
            self._refuse_foreign(extra)
            self._decide(plan)
            if missing := ", ".join(sorted(set(self.to_make) - staged.keys())):
                raise MajlError(f"{self._name}: {missing} went missing meanwhile. Try again.")
            made = self._make_room(staging, {*self.to_make, *extra}, plan)
            if made:
                self.summary = summary
                record.about |= self._song | now | {"summary": summary}
                if made.intersection(plan.stem_files):
                    record.about["stems"] = plan.stems
                # The newest files come last.
                record.files = {n: w for n, w in record.files.items() if (folder / n).exists()}
                record.files |= {name: staged[name] for name in sorted(made)}
                record.save(staging)
                move_into(staging, folder)
                # No file of a folder that is as it was written is newer than its record.
                os.utime(folder / RECORD_NAME)
        self._warn()
        return bool(made)

    def _decide(self, plan: OutputPlan) -> None:
        folder, record, outputs = self._folder, self._record, _outputs(self._record)
        is_this_song = record.about.get("fingerprint") == self._song["fingerprint"]
        differing = {name: plan.differences(name, then) for name, then in outputs.items()}
        # Words are added to finished notes as a score is, without --overwrite.
        wordless = {
            name
            for name, keys in differing.items()
            if keys and keys <= set(LYRICS_OPTIONS) and "lyrics_text" not in outputs[name]
        }
        clashing = {name for name in outputs.keys() - wordless if differing[name]}
        self._stale = clashing if is_this_song else set(outputs)
        for name in {*plan.names, *self._stale}:
            if os.path.exists(folder / name) and self._path.samefile(folder / name):
                raise MajlError(
                    f"{self._name}: its own output would replace it. Choose another folder."
                )
        if self._stale and not plan.options.overwrite:
            raise self._refusal(is_this_song, set().union(*map(differing.__getitem__, clashing)))
        self._refuse_foreign(set(plan.names))
        present = {name for name in plan.names if _size(folder / name)}
        self._had_to_read = {name for name in present if not record.is_untouched(name)}
        self.edited = sorted(name for name in self._had_to_read if not record.proves(name))
        cut_off = {name for name in self.edited if self._may_be_cut_off(name)}
        done = set() if plan.options.overwrite else present - cut_off - wordless
        self.to_make = [name for name in plan.names if name not in done]

    def _refusal(self, is_this_song: bool, changed: set[str]) -> MajlError:
        start = f"{self._name}: {self._folder} holds"
        if not is_this_song:
            return MajlError(
                f"{start} the outputs of another song, or of another version of "
                f"{self._record.about.get('song')}. {_ADVICE} "
                "With --tree, songs of one name from different folders stay apart."
            )
        keys = sorted(key.removesuffix("_text").replace("_", "-") for key in changed)
        flags = [key if " " in key else f"--{key}" for key in keys]
        causes = [flag for flag in flags if flag.startswith(("--separator", "--estim", "--stems"))]
        listed = ", ".join((causes or ["--model"]) if "--model" in flags else flags)
        return MajlError(f"{start} outputs made with other settings ({listed}). {_ADVICE}")

    def _refuse_foreign(self, names: set[str]) -> None:
        """An empty file holds nothing to lose."""
        unlisted = sorted(names - _outputs(self._record).keys())
        if foreign := ", ".join(name for name in unlisted if _size(self._folder / name)):
            raise MajlError(
                f"{self._folder} holds {foreign}, which MAJL did not write, or has no record of. "
                "Move that away, or choose another folder with -o."
            )

    def _may_be_cut_off(self, name: str) -> bool:
        """Only the whole file can then tell. A table that ends with a whole row was edited."""
        path, size = self._folder / name, self._record.files[name].size
        if path.is_symlink() or not path.is_file() or _size(path) >= size:
            return False
        return path.suffix != ".csv" or not path.read_bytes().endswith(b"\n")

    def _make_room(self, staging: Path, needed: set[str], plan: OutputPlan) -> set[str]:
        """Clear the places of the staged files that will move in, and drop the others."""
        folder, removed = self._folder, []
        # Old files go first, so that a crash cannot leave them under the new record.
        for name in sorted(needed | self._stale):
            path = folder / name
            is_part = name in needed and _is_cut_from(path, staging / name)
            if not _size(path) or is_part or self._record.proves(name):
                path.unlink(missing_ok=True)
                removed += [name] * (name not in needed)
            elif plan.options.overwrite:
                set_aside(path)
            else:
                needed.remove(name)
        if removed:
            listed = ", ".join(removed)
            logger.warning("%s: removed %s, of another song or other settings.", folder, listed)
        for name in set(os.listdir(staging)) - needed:
            (staging / name).unlink()
        self.edited = [name for name in self.edited if name not in needed]
        return needed

    def _warn(self) -> None:
        if listed := ", ".join(self.edited):
            folder = self._folder
            logger.warning("%s: %s changed since MAJL wrote it, and was left so.", folder, listed)


class SongOutputs(NamedTuple):
    """The files of a song's folder that belong together.

    Args:
        source: Where the song was when it was last separated.
        stems: The audio file of each source that has one.
        is_whole: Whether those stems add up to the song, in its new key and speed.
        curves: The pitch table of each source that has one.
        transpose, speed: How the files differ from the song.
    """

    source: Path
    stems: dict[str, Path]
    is_whole: bool
    curves: dict[str, Path]
    transpose: float
    speed: float


def read_outputs(folder: Path) -> SongOutputs | None:
    """None without a record. Where an earlier release mixed two runs' files, the later run's."""
    record = Record.read(folder)
    if not (outputs := _outputs(record)):
        return None
    newest, shaping = list(outputs.values())[-1], ("model", "stems", "transpose", "speed")
    names = [n for n, own in outputs.items() if all(own.get(k) == newest.get(k) for k in shaping)]
    targets = newest.get("stems") or [VOCALS]
    sources = record.about.get("stems") or [*targets, ACCOMPANIMENT]
    audio = [(Path(name).stem, folder / name) for name in names if name.endswith(tuple(FORMATS))]
    # A lossless file is preferred.
    audio.sort(key=lambda pair: pair[1].suffix != ".mp3")
    stems = {source: path for source, path in audio if source in sources}
    curves = {
        name.removesuffix("f0.csv")[:-1] or targets[0]: folder / name
        for name in names
        if name == "f0.csv" or name.endswith(".f0.csv")
    }
    source, is_whole = Path(record.about.get("source", "")), len(stems) == len(sources)
    changes = newest.get("transpose", 0.0), newest.get("speed", 1.0)
    return SongOutputs(source, stems, is_whole, curves, *changes)


def finished_summary(folder: Path, source: Path) -> Summary | None:
    """None unless the folder holds outputs of the song that is at `source`, or that was there."""
    with suppress(MajlError):
        record = Record.read(folder)
        now = _identify(source, record.about) if source.is_file() else {"source": str(source)}
        now.pop("state", None)
        if _outputs(record) and now.items() <= record.about.items():
            return dict(record.about.get("summary", {}))
    return None


def _outputs(record: Record) -> dict[str, FileSettings]:
    """The song's files that are still there. A score table, say, has no settings."""
    files = record.files.items()
    return {n: w.settings for n, w in files if w.settings and os.path.lexists(record.folder / n)}


def _identify(song: Path, known: FileSettings) -> dict[str, str]:
    """A song need not be read again while it is in the state in which it is `known`."""
    state = file_state(song)
    digest = known.get("fingerprint") if state and known.get("state") == state else None
    return {"fingerprint": digest or fingerprint(song), "state": state}


def _size(path: Path) -> int:
    """0 if there is nothing. A link or a folder is something."""
    if path.is_file() and not path.is_symlink():
        return path.stat().st_size
    return int(os.path.lexists(path))


def _is_cut_from(old: Path, new: Path) -> bool:
    """Whether `old` is the start of `new`, and no table whose last rows someone has deleted."""
    if old.is_symlink() or not old.is_file():
        return False
    with old.open("rb") as first, new.open("rb") as second:
        end = b""
        while block := first.read(_BLOCK_BYTES):
            if block != second.read(len(block)):
                return False
            end = block[-1:]
        following = second.read(1)
    return old.suffix != ".csv" or not following or b"\n" not in (end, following)
