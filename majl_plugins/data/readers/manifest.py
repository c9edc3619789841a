"""A CSV manifest: a header, then one row a song, with paths relative to the file."""

import os
import re
from difflib import get_close_matches
from pathlib import Path

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError, require, unknown_name
from majl_plugins.core.notes import NAMES
from majl_plugins.core.text import path_spellings
from majl_plugins.data.readers.song_files import LABEL_SUFFIXES, SPLITS, SongFiles
from majl_plugins.labels.columns import words_of
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import Row, read_rows

MAX_ROWS, MAX_COLUMNS = 200_000, 200
_MAX_TITLE_ROWS = 4
_AUDIO_ROLES = ("mixture", "target", "accompaniment", "stem")
_SUFFIXES = dict.fromkeys(_AUDIO_ROLES, AUDIO_SUFFIXES) | {"pitch": (*LABEL_SUFFIXES, ".pv")}
_EMPTY = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_PLAIN_WORDS = r"paths?|files?|filenames?|filepaths?|wav|audio|stems?|tracks?|csv|ids?|names?"
_VOICE = "vocals?|voices?|vox|singing|aca?pp?ella"
_STEMS = "|".join(f"{''.join(words_of(name))}s?" for name in NAMES)
_STEMS += "|drums?|percussion|others?|rest|keys|keyboards?|synths?|strings|fx"
_AUDIO_CELL = re.compile(rf"({'|'.join(map(re.escape, AUDIO_SUFFIXES))})[,;|\t]", re.IGNORECASE)


def read_manifest(path: Path, target: str) -> list[SongFiles]:
    """Audio columns may repeat, as `accompaniment_1` and `accompaniment_2`; their files add up."""
    rows = read_rows(path, numeric=False)
    if len(rows) > MAX_ROWS or any(len(row.fields) > MAX_COLUMNS for row in rows):
        raise MajlError(f"{path}: past the limit of {MAX_ROWS:,} rows of {MAX_COLUMNS} columns.")
    header, roles = _find_header(path, rows, target)
    named = [f"'{name}' as {role}" for name, role in zip(header.fields, roles, strict=True) if role]
    reading_log.understood(path, f"a manifest, with {', '.join(named)}", notable=False)
    songs: dict[tuple[str, str], SongFiles] = {}
    for row in rows[rows.index(header) + 1 :]:
        try:
            song = _song(path.parent, header.fields, roles, row.fields)
            if songs.setdefault((song.name, song.split), song) is not song:
                raise MajlError(f"a second song named {song.name[:80]!r}.")
        except MajlError as error:
            raise MajlError(f"{path}, line {row.line}: {error}") from error
    return list(songs.values())


def _find_header(path: Path, rows: list[Row], target: str) -> tuple[Row, list[str]]:
    """The first row that names a column of audio, and its columns' roles. Titles may precede it."""
    for number, header in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        columns = [
            [cell.lower() for row in rows[number + 1 :] for cell in row.fields[index : index + 1]]
            for index in range(len(header.fields))
        ]
        cells = [[cell for cell in column if cell not in _EMPTY] for column in columns]
        found = [_role(name, own, target) for name, own in zip(header.fields, cells, strict=True)]
        surest = dict(sorted(found, reverse=True))
        roles = [role if rank == surest[role] or role == "stem" else "" for role, rank in found]
        if set(roles) & set(_AUDIO_ROLES):
            for name, own, (role, _) in zip(header.fields, cells, found, strict=True):
                if not role and (error := _misspelling(name, own, roles, target)):
                    raise MajlError(f"{path}, line {header.line}: {error}")
            return header, roles
    raise MajlError(f"{path}: needs a header row with a mixture, {target} or accompaniment column.")


def _vocabulary(target: str) -> dict[str, tuple[str, ...]]:
    """Each role's names, from the surest to the weakest."""
    own = re.escape("".join(words_of(target)))
    is_voice = bool(re.fullmatch(_VOICE, own))
    synonyms = f"{own}s?|{_VOICE}" if is_voice else f"{own}s?"
    return {
        "target": (f"target|{own}", synonyms),
        "mixture": ("mixture|mix|audio", "mixed|mixdown|mixtures", "recording|clip|path|file|wav"),
        "accompaniment": (
            "accompaniment",
            f"accompaniments|accomp|acc|instrumentals?|backing|background|karaoke|music|no{own}",
        ),
        "stem": ("(?!)", f"{_STEMS}|{_VOICE}"),
        "pitch": (
            "pitch|f0",
            f"({synonyms})?(pitch|f0|melody)(labels?|annotations?)?",
            "labels?|annotations?",
        ),
        "name": ("name", "id"),
        "singer": ("singer", "vocalist|performer|speaker|spk", "artist"),
        "song": ("song",),
        "split": ("split", "subset|set|partition|fold"),
    }


def _role(name: str, cells: list[str], target: str) -> tuple[str, int]:
    """A column's role, if any, and a rank that is 0 for the role's own name.

    Any other name needs cells that suit the role. So `f0_path` and `Vocals (file) 2` are `f0` and
    `vocals`, but a column `vocal` of yes and no is the user's own.
    """
    words = [] if name.lower().endswith(AUDIO_SUFFIXES) else words_of(name)
    whole = "".join(word for word in words if not word.isdigit())
    core = _core(words) or ("file" if re.search("path|file|wav|audio", whole) else "")
    for longer, spelling in enumerate((whole, core)):
        for role, patterns in _vocabulary(target).items():
            for rank, pattern in enumerate(patterns, longer):
                if re.fullmatch(pattern, spelling) and (not rank or _suit(cells, role)):
                    return role, rank
    return ("split", 9) if cells and set(cells) <= SPLITS.keys() else ("", 0)


def _core(words: list[str]) -> str:
    return "".join(word for word in words if not re.fullmatch(rf"{_PLAIN_WORDS}|\d+", word))


def _suit(cells: list[str], role: str) -> bool:
    if role in _SUFFIXES:
        return 2 * sum(cell.endswith(_SUFFIXES[role]) for cell in cells) > len(cells)
    if role == "split":
        # One is enough, so that a misspelt split is refused and does not hide the column.
        return any(cell in SPLITS for cell in cells)
    is_flag = bool(cells) and set(cells) <= {"yes", "no", "y", "n", "true", "false"}
    return role == "name" or not (is_flag or _suit(cells, "mixture") or _suit(cells, "pitch"))


def _misspelling(name: str, cells: list[str], roles: list[str], target: str) -> MajlError | None:
    """A near miss would drop labels. It is one only if its cells suit a role that has no column."""
    lacking = [r for r in _vocabulary(target) if r not in (*roles, "stem") and _suit(cells, r)]
    names = lacking + [target.lower()] * ("target" in lacking)
    cutoff = 0.7 if set(lacking) & {*_SUFFIXES, "split"} else 0.8
    if len(words := words_of(name)) <= 2 and get_close_matches(_core(words), names, cutoff=cutoff):
        return unknown_name("column", " ".join(name.lower().split()), names)
    return None


def _song(home: Path, names: list[str], roles: list[str], fields: list[str]) -> SongFiles:
    if any(fields[len(roles) :]):
        raise MajlError("more fields than the header has. Put quotes around text with commas.")
    if any(_AUDIO_CELL.search(field.partition("\n")[2] + ",") for field in fields):
        raise MajlError("a quotation mark is not closed until a later song's row.")
    files, text = {role: list[Path]() for role in _SUFFIXES}, dict[str, str]()
    for name, role, field in zip(names, roles, fields, strict=False):
        if (cell := field.replace("\n", " ")).lower() in _EMPTY:
            continue
        text[role] = cell
        if role in files:
            files[role].append(_file(home, cell))
        elif not role and cell.lower().endswith((*AUDIO_SUFFIXES, *_SUFFIXES["pitch"])):
            reading_log.pass_over(home / cell, f"the manifest's column '{name}' has no known role")
    audio = [file for role in _AUDIO_ROLES for file in files[role]]
    require(audio, "the row names no audio file.")
    if (split := text.get("split", "").lower()) and split not in SPLITS:
        raise unknown_name("split", split[:40], SPLITS)
    for unused in (*files["stem"], *files["pitch"][1:]):
        if unused in files["pitch"] or files["mixture"] or files["accompaniment"]:
            reading_log.pass_over(unused, "another column of its row is used instead")
    return SongFiles(
        text.get("name") or Path(os.path.relpath(audio[0], home)).with_suffix("").as_posix(),
        SPLITS.get(split, ""),
        files["mixture"],
        files["target"],
        files["accompaniment"] or ([] if files["mixture"] else files["stem"]),
        next(iter(files["pitch"]), None),
        text.get("singer", ""),
        text.get("song", ""),
    )


def _file(home: Path, text: str) -> Path:
    typed = text if "\0" in text else os.path.expanduser(text)
    for spelling in (text, *path_spellings(typed)):
        if os.path.isfile(home / spelling):
            return home / spelling
    raise MajlError(f"{home / typed[:300]}: no such file.")
