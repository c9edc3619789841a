"""Finding a user's songs in folders: loose, a folder for each song, or a folder for each stem."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from pathlib import Path

from majl_plugins.audio.reader import AudioReader
from majl_plugins.core.errors import MajlError
from majl_plugins.core.targets import ACCOMPANIMENT, VOCALS, Target, family_of, is_a_role, is_voice
from majl_plugins.core.track import Stem
from majl_plugins.data.readers.files import audio_files, audio_under, is_loop, subfolders, visible
from majl_plugins.data.readers.moisesdb import describe
from majl_plugins.data.readers.song_files import (
    LABEL_SUFFIXES,
    SPLITS,
    SongFiles,
    difference,
    stem_of,
)
from majl_plugins.data.stems import SLACK_SECONDS
from majl_plugins.data.targets import stems_of
from majl_plugins.labels.pitch_table import holds_labels
from majl_plugins.storage import reading_log

_NUMBER = re.compile(r"^\d+[ _.-]*")
_MIXTURES = ("mixture", "mix", "mixtures", "mixes")
# What CREPE, Sonic Annotator and people add to a recording's name for its labels.
_ENDING = re.compile(r"[._ -](f0|pitch|melody|ref|vamp_.*(pitchtrack|melody|f0))$")
_UNTIMED = "a .pv file has no times, and datasets time it differently; write seconds and Hz"

# By the name of a file without its extension, or by that of the files' folder.
Files = dict[str, list[Path]]


@dataclass(frozen=True)
class SongFinder:
    """Without `targets`, the target is the stem named `voice`.

    With `earlier`, it finds only the songs that it did when `run.json` had version 2.
    """

    voice: str = VOCALS
    targets: Sequence[Target] = ()
    earlier: bool = False

    def find(self, folder: Path, split: str = "") -> list[SongFiles]:
        """The songs in a dataset's own folder, or in that of a split."""
        loose, labels, stems = _own_files(folder), _label_files(folder), self._stem_folders(folder)
        if stems and self._is_one_song(folder, stems, may_share_names=False):
            return [self._song(folder, stems | loose, labels, split)]
        if self._are_exports(loose):
            songs = [self._song(folder, loose, labels, split)]
        else:
            songs = [
                SongFiles(name, split, mixture=audio, pitch=_choose(labels, [name.lower()]))
                for name, audio in loose.items()
            ]
        if stems:
            return songs + self._paired(folder, stems, (), split)
        for home in subfolders(folder):
            if not split and home.name.lower() in SPLITS:
                songs += self.find(home, SPLITS[home.name.lower()])
            else:
                songs += self._under(home, (), split)
        return songs

    def _under(self, home: Path, groups: tuple[str, ...], split: str) -> list[SongFiles]:
        """A folder without audio groups the songs under it, and is taken for their singer."""
        if is_loop(home):
            return []
        is_split = not split and home.name.lower() in SPLITS
        below = (groups, SPLITS[home.name.lower()]) if is_split else ((*groups, home.name), split)
        loose = _own_files(home)
        if _named(loose, _MIXTURES) and (home / "stems").is_dir() and not self.earlier:
            loose = _own_files(home / "stems") | loose
        stems = self._stem_folders(home, beside_audio=bool(loose))
        if not (loose or stems):
            return [song for inner in subfolders(home) for song in self._under(inner, *below)]
        if not (loose or self._is_one_song(home, stems, may_share_names=True)):
            return self._paired(home, stems, *below)
        if groups and any(home.glob("*f0.csv")) and (home / "notes.mid").is_file():
            reading_log.pass_over(home, "the output of `majl separate`, which is no ground truth")
            return []
        try:
            song = self._song(home, stems | loose, _label_files(home), split)
        except MajlError:
            if not (groups or stems) or self.targets:
                raise
            reading_log.pass_over(home, f"its folder has no mixture or '{self.voice}' stem")
            return []
        song.name, song.singer = "/".join((*groups, home.name)), "".join(groups[-1:])
        if stems:
            with suppress(MajlError):
                song.singer, song.song, _ = describe(home)
        return [song]

    def _stem_folders(self, home: Path, beside_audio: bool = False) -> Files:
        """Its subfolders' audio, if they are named as stems are and none holds a song."""
        inner = [] if self.earlier else subfolders(home)
        named = [folder for folder in inner if self._is_role(folder.name)]
        if not named:
            return {}
        found = {folder.name: audio_under(folder) for folder in named}
        if not beside_audio:
            others = (folder for folder in inner if folder not in named)
            found |= {folder.name: list(audio_files(folder).values()) for folder in others}
        found = {name: paths for name, paths in found.items() if paths}
        has_songs = any(self._is_misplaced(p, name) for name, own in found.items() for p in own)
        return {} if has_songs or len(found) + beside_audio < 2 else found

    def _is_role(self, name: str) -> bool:
        is_wanted = any(name.lower() == target.name.lower() for target in self._wanted)
        return is_wanted or is_a_role(_NUMBER.sub("", name))

    def _is_misplaced(self, path: Path, folder: str) -> bool:
        """Whether the file's name gives it another role than its folder's name would."""
        if path.stem.lower() in (*_MIXTURES, ACCOMPANIMENT):
            return not folder.lower().startswith(path.stem.lower())
        is_telling = self._is_role(path.stem) or not self._is_role(folder)
        return is_telling and any(
            target.matches(path.stem, path.name) and not target.matches(folder)
            for target in self._wanted
        )

    def _is_one_song(self, home: Path, stems: Files, may_share_names: bool) -> bool:
        """Or else each folder has a stem of many songs, which go by their files' names."""
        if any(len(stems[name]) > 1 for name in (*_named(stems, _MIXTURES), *self._rests(stems))):
            return False
        if all(len(files) == 1 for files in _by_song(home, stems).values()):
            return True
        is_alone = all(len(paths) == 1 for paths in stems.values())
        return may_share_names and (is_alone or _are_equally_long(stems))

    def _paired(
        self, home: Path, stems: Files, groups: tuple[str, ...], split: str
    ) -> list[SongFiles]:
        """Files of one name in the stems' folders are one song. So are its labels in any folder."""
        songs, folders, labels_in = [], subfolders(home), cache(_label_files)
        for (*place, _), files in sorted(_by_song(home, stems).items()):
            if twice := [files[name] for name in _named(files, _MIXTURES) if len(files[name]) > 1]:
                raise MajlError(f"{twice[0][0]}: has almost the name of {twice[0][1].name}.")
            names = sorted((path.stem for paths in files.values() for path in paths), key=len)
            places = {folder.name.lower(): folder.joinpath(*place) for folder in folders}
            labels = {
                role: [path for name in names for path in labels_in(own).get(name.lower(), ())]
                for role, own in places.items()
                if own.is_dir()
            }
            is_split = not split and place and place[0].lower() in SPLITS
            own_split = SPLITS[place.pop(0).lower()] if is_split else split
            song = self._song(home / names[0], files, labels, own_split)
            above = (*groups, *place)
            song.name, song.singer = "/".join((*above, names[0])), "".join(above[-1:])
            songs.append(song)
        return songs

    @property
    def _wanted(self) -> Sequence[Target]:
        return self.targets or [Target(self.voice)]

    def _rests(self, files: Files, target: Target | None = None) -> list[str]:
        """The names that speak of all but the target, such as `instrumental`."""
        if self.earlier:
            return _named(files, [ACCOMPANIMENT])
        targets = [target] if target else self.targets or [Target(self.voice), Target(VOCALS)]
        return [name for name in files if any(t.is_all_that_lacks_in(name) for t in targets)]

    def _are_exports(self, files: Files) -> bool:
        """Whether loose files are one song's: some are targets, and some are not."""
        stems = _stems(files)
        wanted = self.targets if self.earlier else self._wanted
        owners = {tuple(bool(stems_of(t, [stem])) for t in wanted) for stem in stems}
        is_telling = bool(self.targets) or any(map(self._is_role, files))
        return len(owners) > 1 and is_telling and _are_equally_long(files)

    def _song(self, home: Path, files: Files, labels: Files, split: str) -> SongFiles:
        build = self._with_named_stems if self.targets else self._with_a_voice
        return build(home, dict(files), labels, split)

    def _with_a_voice(self, home: Path, files: Files, labels: Files, split: str) -> SongFiles:
        def take(names: Iterable[str]) -> list[Path]:
            return [path for name in names for path in files.pop(name)]

        own = _named(files, (self.voice.lower(), "target"))[:1]
        if not (own or self.earlier):
            own = [name for name in files if is_voice(name) and _ends_in_a_role(name, files)]
        song = SongFiles(home.absolute().name, split, take(_named(files, _MIXTURES)[:1]), take(own))
        song.accompaniment = take(_named(files, [ACCOMPANIMENT]))
        if song.target:
            song.accompaniment = song.accompaniment or take(list(files))
        elif files:
            song.accompaniment = song.accompaniment or take(self._rests(files)[:1])
            if song.accompaniment and not (song.mixture or self.earlier) and len(files) == 1:
                song.mixture = take([name for name in files if not is_a_role(name)])
            if files and (self.earlier or not song.accompaniment):
                raise MajlError(
                    f"{home}: holds {next(iter(files.values()))[0].name} but no '{self.voice}' "
                    f"stem. Name the files mixture, {self.voice} and accompaniment, or set the key "
                    "`targets`."
                )
        names = ["pitch", "f0", self.voice.lower(), "target", *map(str.lower, own), "melody"]
        song.pitch = _choose(labels, [*names, home.name.lower(), *_MIXTURES])
        return song

    def _with_named_stems(self, home: Path, files: Files, labels: Files, split: str) -> SongFiles:
        """Every file is a stem under its own name, but for the mixture."""
        wholes = _named(files, _MIXTURES)
        unclaimed = [
            s.name for s in _stems(files) if not any(stems_of(t, [s]) for t in self.targets)
        ]
        if len(files) == 1 and not self._rests(files):
            wholes = wholes or unclaimed
        mixture = files.pop(wholes[0]) if wholes else []
        stems, pitched = _stems(files), [target for target in self.targets if target.pitch_range]
        is_summed = files.keys() & unclaimed and any(stems_of(t, stems) for t in self.targets)
        for target in self.targets:
            names = [stem.name.lower() for stem in stems_of(target, stems)]
            rests = [] if names or self.earlier else self._rests(files, target)
            if mixture and rests and (len(self.targets) == 1 or rests[0].lower() != ACCOMPANIMENT):
                stems.append(Stem(target.name, difference(mixture, files[rests[0]])))
                is_summed = False
            names.append(target.name.lower())
            if [target] == pitched:
                names += ["pitch", "f0", "melody", home.name.lower(), *_MIXTURES]
            if path := _choose(labels, names):
                stems.append(stem_of(target.name, (), path))
        mixture, mixdown = ([], mixture) if is_summed else (mixture, [])
        return SongFiles(home.absolute().name, split, mixture, stems=stems, mixdown=mixdown)


def _own_files(folder: Path) -> Files:
    return {name: [path] for name, path in audio_files(folder).items()}


def _named(files: Files, names: Iterable[str]) -> list[str]:
    """Those of the lower-case `names` that are there, as they are spelt there."""
    return [found for name in names for found in files if found.lower() == name]


def _stems(files: Files) -> list[Stem]:
    return [stem_of(name, paths) for name, paths in files.items()]


def _by_song(home: Path, stems: Files) -> dict[tuple[str, ...], Files]:
    """By the folders under the stem's own, and the words of the name.

    A name that no other folder has may end in its role, as `Hello (Instrumental)` does.
    """
    listed = [(role, path, _words(path.stem)) for role, paths in stems.items() for path in paths]
    uses = Counter(words for _, _, words in listed)
    songs: dict[tuple[str, ...], Files] = defaultdict(dict)
    for role, path, words in listed:
        endings = {end: " ".join(words[end:]) for end in range(1, len(words)) if uses[words] == 1}
        ends = (end for end, ending in endings.items() if _is_same_role(ending, role))
        key = (*path.parent.relative_to(home / role).parts, " ".join(words[: next(ends, None)]))
        songs[key].setdefault(role, []).append(path)
    return songs


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", name).casefold()))


def _ends_in_a_role(name: str, files: Files) -> bool:
    """Whether it is a role, after any track number or title that all the files start with."""
    columns = zip(*map(_words, files), strict=False)
    title = list(takewhile(lambda words: len(set(words)) == 1 < len(words), columns))
    rest = _words(name)[len(title) :]
    return is_a_role(name) or is_a_role(_NUMBER.sub("", " ".join(rest)))


def _is_same_role(ending: str, role: str) -> bool:
    return is_a_role(ending) and family_of(ending) == family_of(role)


def _are_equally_long(files: Files) -> bool:
    """Whether the files' headers give one length, as a song's exported tracks have."""
    seconds = []
    for path in (path for paths in files.values() for path in paths):
        with suppress(MajlError), AudioReader(path, quiet=True) as reader:
            seconds.append(reader.frames / reader.rate)
    return bool(seconds) and max(seconds) - min(seconds) < SLACK_SECONDS


def _label_files(folder: Path) -> Files:
    """By the name of what they label, in lower case. `a.csv` comes before `a.f0.csv`."""
    files = [path for path in visible(folder) if path.suffix.lower() in LABEL_SUFFIXES]
    files.sort(key=lambda path: LABEL_SUFFIXES.index(path.suffix.lower()))
    found = defaultdict(list)
    for path in files:
        found[path.stem.lower()].append(path)
    for path in files:
        if (name := _ENDING.sub("", path.stem.lower())) != path.stem.lower():
            found[name].append(path)
    for path in (path for path in visible(folder) if path.suffix.lower() == ".pv"):
        reading_log.pass_over(path, _UNTIMED)
    return found


def _choose(labels: Files, names: list[str]) -> Path | None:
    """The first file of those names. Text by a recording's name may be its lyrics instead."""
    found = []
    for path in dict.fromkeys(path for name in names for path in labels.get(name, ())):
        is_named = path.stem.lower() in ("pitch", "f0") or _ENDING.search(path.stem.lower())
        if is_named or path.suffix.lower() not in (".txt", ".lab") or holds_labels(path):
            found.append(path)
        else:
            reading_log.pass_over(path, "text with no rows of times and pitches")
    for path in found[1:]:
        reading_log.pass_over(path, "the song has other pitch labels, which are used instead")
    return next(iter(found), None)
