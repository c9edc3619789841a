"""Score files: what `evaluate` returns, as JSON or as a table with a row for each clip."""

import csv
import io
import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import one_line, table_cell
from majl_plugins.labels.text_table import read_text
from majl_plugins.storage.atomic import folder_lock, write_bytes, write_json
from majl_plugins.storage.versions import check_version

# Version 1, which states no version, has only the summary, the clips and the note.
FORMAT_VERSION = 2
CLIP_FACTS = ("name", "singer", "song")
_ORIGIN = ("model", "dataset", "dataset_args", "split", "protocol", "version", "format_version")
_KEYS = {*_ORIGIN, "model_fingerprint", "summary", "clips", "note", "missing"}
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse a place that holds anything but earlier scores, unless it is to be overwritten."""
    if not os.path.exists(path):
        return
    require(path.is_file(), f"{path}: is not a file. Give -o a name such as scores.json.")
    require(
        overwrite or _holds_scores(path),
        f"{path}: exists, and is not as majl evaluate writes it. --overwrite replaces it.",
    )


def _holds_scores(path: Path) -> bool:
    """A table that a user has added a column or a row to is theirs."""
    with suppress(MajlError, ValueError, TypeError, LookupError, RecursionError, csv.Error):
        text = read_text(path)
        if text.startswith("{"):
            return {"summary", "clips", "note"} <= read_scores(path).keys() <= _KEYS
        delimiter = _DELIMITERS.get(path.suffix.lower(), ",")
        header, *rows = csv.reader(io.StringIO(text), delimiter=delimiter)
        is_ours = (*header[:3], *header[-len(_ORIGIN) :]) == (*CLIP_FACTS, *_ORIGIN)
        return is_ours and all(len(row) == len(header) and row[-1].isdigit() for row in rows)
    return False


def write_scores(path: Path, scores: Mapping[str, Any], *, overwrite: bool = False) -> None:
    """A table if the name ends in `.csv` or `.tsv`, and else JSON."""
    with folder_lock(path):
        check_destination(path, overwrite=overwrite)
        if delimiter := _DELIMITERS.get(path.suffix.lower()):
            write_bytes(path, _table(scores, delimiter).encode(errors="backslashreplace"))
        else:
            write_json(path, scores)


def _table(scores: Mapping[str, Any], delimiter: str) -> str:
    def cell(value: Any) -> Any:
        value = json.dumps(value) if isinstance(value, dict) else value
        return table_cell(one_line(value)) if isinstance(value, str) else value

    names = list(dict.fromkeys([*CLIP_FACTS, *(key for clip in scores["clips"] for key in clip)]))
    # Text is quoted, so that no spreadsheet splits it at a semicolon into a cell that is a formula.
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerow(
        map(cell, [*names, *_ORIGIN])
    )
    for clip in scores["clips"]:
        values = [*(clip.get(name, "") for name in names), *(scores[key] for key in _ORIGIN)]
        writer.writerow(map(cell, values))
    return text.getvalue()


def read_scores(path: Path) -> dict[str, Any]:
    """A JSON score file of any version, or the `scores.json` of a training's stage."""
    try:
        scores = json.loads(read_text(path))
        check_version(path, scores.get("format_version", 1), FORMAT_VERSION)
        clips, protocol = scores["clips"], dict(scores.get("protocol", {}))
        names = [clip["name"] for clip in clips]
        facts = [clip.get(key, "") for clip in clips for key in CLIP_FACTS]
        values = [clip[key] for clip in clips for key in clip if key not in CLIP_FACTS]
        are_numbers = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as e:
        raise MajlError(
            f"{path}: not a score file as `majl evaluate -o FILE.json` writes it."
        ) from e
    is_sound = are_numbers and all(isinstance(fact, str) for fact in facts)
    require(is_sound, f"{path}: damaged: a score is no number, or a name is no text.")
    require(len(set(names)) == len(names), f"{path}: damaged: it lists a clip twice.")
    return dict(scores) | ({"protocol": protocol} if protocol else {})
