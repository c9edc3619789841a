"""The songs that wait, the one under way, and the results, each in a folder of its own."""

import logging
import re
import shutil
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from threading import Lock
from typing import BinaryIO

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.errors import MajlError, on_warning, refuse_unknown
from majl_plugins.core.model_info import ModelInfo
from majl_plugins.inference.inputs import portable_name
from majl_plugins.inference.options import Options
from majl_plugins.inference.song import TooLongForReport, separate_song
from majl_plugins.inference.stream import ready_model
from majl_plugins.storage.atomic import clear_leftovers, read_json, write_json
from majl_plugins.storage.record import RECORD_NAME, remove_written, written_by_majl
from majl_plugins.tools.app.purposes import fitted_format, offered_purposes

logger = logging.getLogger(__name__)

_ENTRY_NAME, _ORIGINAL = ".app.json", "original"
# The page has no flags, so a sentence that advises one is left out.
_ADVICE = re.compile(r"(?<=[.;]) (?:[^.]|\.\S)*?--[a-z](?:[^.]|\.\S)*\.?")


@dataclass
class Entry:
    """What was asked of a song, and what came of it. It is unfinished without files or an error."""

    song: str
    purpose: str
    transpose: int
    speed: float
    format: str
    words: str
    # Which browser added it. Empty in version 1, or without a cookie: every browser then lists it.
    browser: str = ""
    main: str | None = None
    files: dict[str, int] = field(default_factory=dict)
    error: str = ""
    remarks: list[str] = field(default_factory=list)
    created: float = field(default_factory=time.time)
    version: int = 2

    @property
    def title(self) -> str:
        """Names the folder and the downloads, as in `Song (karaoke, key -2)`."""
        name = Path(self.song).stem.lstrip(". ").encode()[:120].decode(errors="ignore")
        key = f"key {self.transpose:+}" if self.transpose else "original key"
        speed = f", speed {self.speed:.0%}" if self.speed != 1 else ""
        return portable_name(f"{name or 'Song'} ({self.purpose.lower()}, {key}{speed})")


class Library:
    """Separates one song at a time, into a folder of its own under `root`.

    `shares` tells how much is done of each unfinished song, and holds None for one that waits.
    """

    def __init__(self, root: Path, model: ModelInfo | None, lyrics_model: str | None) -> None:
        self.root, self._model, self._lyrics_model = root, model, lyrics_model
        self.purposes = offered_purposes(model)
        self.shares: dict[Path, float | None] = {}
        self._worker, self._lock = ThreadPoolExecutor(1), Lock()
        clear_leftovers(root)

    def entries(self) -> dict[Path, Entry]:
        """By folder. They are read from the disk, where the user may have moved some away."""
        found = {}
        for path in self.root.glob(f"*/{_ENTRY_NAME}"):
            with suppress(MajlError):
                found[path.parent] = read_json(path, lambda content: Entry(**content))
        return found

    def add(self, song: BinaryIO, entry: Entry) -> Path:
        """Queue the song, and give its folder. A copy of the song stays there."""
        refuse_unknown("purpose", [entry.purpose], self.purposes)
        purpose = self.purposes[entry.purpose]
        entry.main = purpose.main
        entry.words = entry.words if purpose.takes_words else ""
        options = Options(
            stems=purpose.stems,
            transpose=entry.transpose,
            speed=entry.speed,
            format=entry.format,
            report=purpose.has_notes,
            score=purpose.has_notes,
            lyrics_text=entry.words or None,
            lyrics_model=self._lyrics_model if entry.words else None,
        )
        for number in count(1):
            folder = self.root / (entry.title + f" {number}" * (number > 1))
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        try:
            original_of(folder, entry).parent.mkdir()
            with original_of(folder, entry).open("xb") as copy:
                shutil.copyfileobj(song, copy)
            self.shares[folder] = None
            write_json(folder / _ENTRY_NAME, asdict(entry))
        except (OSError, MajlError):
            _clear(folder, entry)
            raise
        self._worker.submit(self._work, folder, entry, options)
        return folder

    def remove(self, folder: Path, entry: Entry) -> None:
        """Cancel a song, or delete its result. Files that the user has added or edited stay."""
        with self._lock:
            (folder / _ENTRY_NAME).unlink(missing_ok=True)
            # The worker clears away what it has been given, so that the name is not used meanwhile.
            if folder not in self.shares:
                _clear(folder, entry)

    def close(self) -> None:
        """Stop the work. Unfinished songs stay listed, and can be started again."""
        with self._lock:
            self.shares.clear()
        self._worker.shutdown()

    def _work(self, folder: Path, entry: Entry, options: Options) -> None:
        try:
            with on_warning((warnings := list[str]()).append):
                self._separate(folder, entry, options)
            entry.remarks += [_for_the_page(warning, entry) for warning in warnings]
        except CancelledError:
            pass
        except (MajlError, OSError) as error:
            entry.error = _for_the_page(error, entry)
        # The page must hear of the song's end, whatever went wrong.
        except Exception as error:
            logger.exception("%s failed.", entry.song)
            entry.error = f"Something went wrong inside MAJL: {error!r}"
        with self._lock:
            try:
                if (folder / _ENTRY_NAME).exists():
                    write_json(folder / _ENTRY_NAME, asdict(entry))
                else:
                    _clear(folder, entry)
            finally:
                self.shares.pop(folder, None)

    def _separate(self, folder: Path, entry: Entry, options: Options) -> None:
        def progress(share: float) -> None:
            with self._lock:
                if folder not in self.shares or not (folder / _ENTRY_NAME).exists():
                    raise CancelledError
                self.shares[folder] = share

        progress(0)
        song, model = original_of(folder, entry), ready_model(self._model, options)
        run = partial(separate_song, song, folder, model, name=entry.song, progress=progress)
        with AudioReader(song, name=entry.song, quiet=True) as reader:
            options = fitted_format(options, reader.rate, reader.channels)
        if options.format != entry.format:
            entry.remarks.append(f"It is WAV: {entry.format.upper()} cannot hold all its channels.")
            entry.format = options.format
        try:
            outcome = run(options)
        except TooLongForReport:
            entry.remarks.append("This song is too long for the player that shows the notes.")
            outcome = run(replace(options, report=False))
        entry.error = _for_the_page(outcome.error or "", entry)
        entry.files = {name: (folder / name).stat().st_size for name in written_by_majl(folder)}


def original_of(folder: Path, entry: Entry) -> Path:
    """The copy of the song as it was dropped."""
    return folder / _ORIGINAL / portable_name(Path(entry.song).name)


def _clear(folder: Path, entry: Entry) -> None:
    remove_written(folder, written_by_majl(folder))
    for path in (folder / RECORD_NAME, original_of(folder, entry), folder / _ORIGINAL, folder):
        with suppress(OSError):
            path.rmdir() if path.is_dir() else path.unlink()


def _for_the_page(message: object, entry: Entry) -> str:
    text = _ADVICE.sub("", str(message).removeprefix(f"{entry.song}: "))
    return text[:1].upper() + text[1:]
