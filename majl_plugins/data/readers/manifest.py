"""A CSV manifest: a header, then one row a song, with paths relative to the file."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

from majl_plugins.audio.reader import AUDIO_SUFFIXES
from majl_plugins.core.errors import MajlError, unknown_name
from majl_plugins.core.notes import NAMES
from majl_plugins.core.text import path_spellings
from majl_plugins.data.readers.song_files import LABEL_SUFFIXES, SPLITS, SongFiles
from majl_plugins.labels.columns import Column, Vocabulary, name_columns, words_of
from majl_plugins.storage import reading_log
from majl_plugins.storage.tables import Row, read_rows

AUDIO_ROLES = ("mixture", "target", "accompaniment", "stem")
FILE_ROLES = (*AUDIO_ROLES, "pitch")
_EMPTY = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_PLAIN_WORDS = r"paths?|files?|filenames?|filepaths?|wav|audio|stems?|tracks?|csv|ids?|names?|\d+"
_VOICE = "vocals?|voices?|vox|singing|aca?pp?ella"
_STEMS = "|".join(f"{''.join(words_of(name))}s?" for name in NAMES)

MAX_ROWS, MAX_COLUMNS = 200_000, 200
_MAX_TITLE_ROWS = 4
_AUDIO_CELL = re.compile(rf"({'|'.join(map(re.escape, AUDIO_SUFFIXES))})[,;|\t]", re.IGNORECASE)


def is_empty(cell: str) -> bool:
    """Whether a cell says that there is nothing."""
    return cell.lower() in _EMPTY


def is_header(row: Row, target: str) -> bool:
    """Whether a row names a column of audio, and is not itself a row of files."""
    return any(c.role in AUDIO_ROLES and not _kind([c.name]) for c in _by_name(row, target))


def manifest_columns(path: Path, header: Row, rows: list[Row], target: str) -> list[Column]:
    """The role is empty for a column of the user's own, and `unused` if that one names files."""
    named = _by_name(header, target)
    cells: list[list[str]] = [[] for _ in named]
    for row in rows:
        for own, cell in zip(cells, row.fields, strict=False):
            if not is_empty(cell):
                own.append(cell)
    kinds = [_kind(own) for own in cells]
    fitting = [c for c in named if c.role and (not c.rank or _fits(c.role, kinds[c.index]))]
    surest = {c.role: c.rank for c in sorted(fitting, key=lambda column: -column.rank)}
    columns = []
    for column, kind in zip(named, kinds, strict=True):
        if column not in fitting or (column.rank > surest[column.role] and column.role != "stem"):
            if not column.role:
                _refuse_misspelt(path, header, column, kind, set(surest), target)
            role = "unused" if kind in ("audio", "labels") else ""
            column = replace(
                column, role="split" if kind == "split" and kind not in surest else role
            )
        columns.append(column)
    return columns


def _vocabulary(target: str) -> Vocabulary:
    """A role's first pattern is taken at its word. Later ones need cells of the right kind."""
    own = re.escape("".join(words_of(target)))
    is_voice = bool(re.fullmatch(_VOICE, own))
    others = "drums?|percussion|others?|rest|keys|keyboards?|synths?|strings|fx"
    return {
        "target": (f"target|{own}", f"{own}s?|{_VOICE}" if is_voice else f"{own}s?"),
        "mixture": ("mixture|mix|audio", "mixed|mixdown|mixtures", "recording|clip|path|file|wav"),
        "accompaniment": (
            "accompaniment",
            f"accompaniments|accomp|acc|instrumentals?|backing|background|karaoke|music|no{own}",
        ),
        "stem": ("(?!)", f"{_STEMS}|{others}" if is_voice else f"{_STEMS}|{others}|{_VOICE}"),
        "pitch": (
            "pitch|f0",
            f"({own}|{_VOICE if is_voice else own})?(pitch|f0|melody)(labels?|annotations?)?",
            "labels?|annotations?",
        ),
        "name": ("name", "id"),
        "singer": ("singer", "vocalist|performer|speaker|spk", "artist"),
        "song": ("song",),
        "split": ("split", "subset|set|partition|fold"),
    }


def _by_name(header: Row, target: str) -> list[Column]:
    """`f0_path` and `Vocals (file) 2` are `f0` and `vocals`, but `pitch_range` is nothing."""
    vocabulary, columns = _vocabulary(target), []
    for index, name in enumerate(header.fields):
        words = words_of(name)
        unnumbered = [word for word in words if not word.isdigit()]
        core = [word for word in words if not re.fullmatch(_PLAIN_WORDS, word)]
        is_location = any(re.match("path|file|wav|audio", word) for word in words)
        spellings = [
            "".join(words),
            "".join(unnumbered),
            "".join(core) or ("file" if is_location else ""),
        ]
        found = name_columns(spellings, vocabulary, whole=True)
        column = next((column for column in found if column.role), found[0])
        # A longer name is a step less sure than the word that it holds.
        rank = column.rank + (column.index == 2)
        columns.append(Column(index, name, column.role, rank=rank))
    return columns


def _kind(cells: list[str]) -> str:
    """What most of a column's cells are: `audio`, `labels`, `split`, `flag`, or nothing special."""
    sample = [cell.lower() for cell in cells[:200]]
    suffixes = [os.path.splitext(cell)[1] for cell in sample]
    counts = {
        "audio": sum(suffix in AUDIO_SUFFIXES for suffix in suffixes),
        "labels": sum(suffix in (*LABEL_SUFFIXES, ".pv") for suffix in suffixes),
        "flag": sum(cell in ("yes", "no", "y", "n", "true", "false") for cell in sample),
    }
    if any(cell in SPLITS for cell in sample) and len(set(sample)) <= len(SPLITS):
        # One is enough, so that a misspelt split is refused and does not hide the column.
        return "split" if set(sample) <= SPLITS.keys() else "partly split"
    return next((kind for kind, count in counts.items() if 2 * count > len(sample)), "")


def _fits(role: str, kind: str) -> bool:
    if role in AUDIO_ROLES:
        return kind == "audio"
    if role == "pitch":
        return kind == "labels"
    if role == "split":
        return kind in ("split", "partly split")
    return kind in ("", "partly split") or role == "name"


def _refuse_misspelt(
    path: Path, header: Row, column: Column, kind: str, present: set[str], target: str
) -> None:
    """A near miss would drop labels. It is one only if its cells suit a role that has no column."""
    roles = {name: name for name in ("mixture", "target", "accompaniment", "pitch")}
    roles |= {
        "name": "name",
        "singer": "singer",
        "split": "split",
        "song": "song",
        target.lower(): "target",
    }
    open_names = [name for name, role in roles.items() if role not in present and _fits(role, kind)]
    word = "".join(word for word in words_of(column.name) if not re.fullmatch(_PLAIN_WORDS, word))
    if len(words_of(column.name)) <= 2 and get_close_matches(
        word, open_names, cutoff=0.7 if kind else 0.8
    ):
        error = unknown_name("column", " ".join(column.name.lower().split()), open_names)
        raise MajlError(f"{path}, line {header.line}: {error}")


def read_manifest(path: Path, target: str) -> list[SongFiles]:
    """Audio columns may repeat, as `accompaniment_1` and `accompaniment_2`; their files add up."""
    rows: list[Row] = []
    for row in read_rows(path, numeric=False):
        if len(rows) == MAX_ROWS or len(row.fields) > MAX_COLUMNS:
            raise MajlError(
                f"{path}, line {row.line}: past the limit of {MAX_ROWS:,} rows of {MAX_COLUMNS} "
                "columns."
            )
        rows.append(row)
    for index, header in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        if is_header(header, target):
            columns = manifest_columns(path, header, rows[index + 1 :], target)
            if any(column.role in AUDIO_ROLES for column in columns):
                _report(path, columns)
                return _songs(path, columns, rows[index + 1 :])
    raise MajlError(f"{path}: needs a header row with a mixture, {target} or accompaniment column.")


def _report(path: Path, columns: list[Column]) -> None:
    used = [f"{column} as {column.role}" for column in columns if column.role not in ("", "unused")]
    ignored = [str(column) for column in columns if column.name and column.role in ("", "unused")]
    how = f"a manifest, with {', '.join(used)}"
    if ignored:
        how += f"; not used: {', '.join(ignored)}"
    reading_log.understood(path, how, notable=any(column.role == "unused" for column in columns))


def _songs(path: Path, columns: list[Column], rows: Iterable[Row]) -> list[SongFiles]:
    songs: dict[tuple[str, str], SongFiles] = {}
    for row in rows:
        try:
            song = _song(path.parent, columns, row.fields)
            if songs.setdefault((song.name, song.split), song) is not song:
                raise MajlError(f"a second song named {song.name[:80]!r}.")
        except MajlError as error:
            raise MajlError(f"{path}, line {row.line}: {error}") from error
    return list(songs.values())


def _song(home: Path, columns: list[Column], fields: list[str]) -> SongFiles:
    if any(fields[len(columns) :]):
        raise MajlError("more fields than the header has. Put quotes around text with commas.")
    if any(_AUDIO_CELL.search(field.partition("\n")[2] + ",") for field in fields):
        raise MajlError("a quotation mark is not closed until a later song's row.")
    pairs = zip(columns, fields, strict=False)
    cells = [(column, " ".join(text.split("\n"))) for column, text in pairs if not is_empty(text)]
    files = {
        role: [_file(home, text) for column, text in cells if column.role == role]
        for role in FILE_ROLES
    }
    audio = [file for role in AUDIO_ROLES for file in files[role]]
    if not audio:
        raise MajlError("the row names no audio file.")
    text = {column.role: text for column, text in cells}
    split = text.get("split", "").lower()
    if split and split not in SPLITS:
        raise unknown_name("split", split[:40], SPLITS)
    name = text.get("name") or Path(os.path.relpath(audio[0], home)).with_suffix("").as_posix()
    song = SongFiles(
        name,
        SPLITS.get(split, ""),
        files["mixture"],
        files["target"],
        files["accompaniment"],
        next(iter(files["pitch"]), None),
        text.get("singer", ""),
        text.get("song", ""),
    )
    if song.mixture or song.accompaniment:
        for stem in files["stem"]:
            reading_log.pass_over(stem, "the row's mixture or accompaniment is used instead")
    else:
        song.accompaniment = files["stem"]
    for labels in files["pitch"][1:]:
        reading_log.pass_over(labels, "the row's first pitch column is used instead")
    for column, cell in cells:
        if column.role == "unused":
            reading_log.pass_over(home / cell, f"the manifest's column {column} has no known role")
    return song


def _file(home: Path, text: str) -> Path:
    typed = text if "\0" in text else os.path.expanduser(text)
    for spelling in (text, *path_spellings(typed)):
        if os.path.isfile(home / spelling):
            return home / spelling
    raise MajlError(f"{home / typed[:300]}: no such file.")
