"""Score files: what `evaluate` returns, as JSON or as a table with a row for each clip."""

import csv
import io
import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError, explained, require
from majl_plugins.core.targets import VOCALS, parse_targets
from majl_plugins.core.text import one_line, table_cell
from majl_plugins.evaluation.metrics import CLIP_FACTS
from majl_plugins.storage.record import Record, record_written, replacing
from majl_plugins.storage.text import read_text
from majl_plugins.storage.versions import check_version

# Version 1, which states no version, has only the summary, the clips and the note. Version 3 added
# the tracks that `trained` the model, and the `labellers`.
FORMAT_VERSION = 3
# Raise it when a score's definition changes, so that older scores no longer compare.
PROTOCOL_REVISION = 1
_ORIGIN = ("model", "dataset", "dataset_args", "split", "protocol")
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse a place that holds anything but scores, unless it is to be overwritten."""
    if not os.path.exists(path):
        return
    require(path.is_file(), f"{path}: is not a file. Give -o a name such as scores.json.")
    require(
        overwrite or path.name in Record.read(path.parent).files or _holds_scores(path),
        f"{path}: exists, and holds no scores of majl evaluate. --overwrite replaces it.",
    )


def _holds_scores(path: Path) -> bool:
    """Earlier releases kept no record of their score files."""
    with suppress(MajlError):
        is_table = path.suffix.lower() in _DELIMITERS
        return "format_version" in read_text(path) if is_table else "summary" in read_scores(path)
    return False


def write_scores(path: Path, scores: Mapping[str, Any], *, overwrite: bool = False) -> None:
    """A table if the name ends in `.csv` or `.tsv`, and else JSON. Edited scores are set aside."""
    check_destination(path, overwrite=overwrite)
    if overwrite and path.is_file():
        record_written(path.parent, [path.name])
    delimiter = _DELIMITERS.get(path.suffix.lower())
    text = _table(scores, delimiter) if delimiter else json.dumps(scores, indent=2) + "\n"
    with replacing(path.parent, path.name) as staged:
        staged.write_bytes(text.encode(errors="backslashreplace"))


def _table(scores: Mapping[str, Any], delimiter: str) -> str:
    def cell(value: Any) -> Any:
        value = json.dumps(value) if isinstance(value, dict) else value
        return table_cell(one_line(value)) if isinstance(value, str) else value

    origin = [*_ORIGIN, *["labellers"] * bool(scores.get("labellers")), "version", "format_version"]
    names = list(dict.fromkeys([*CLIP_FACTS, *(key for clip in scores["clips"] for key in clip)]))
    # Text is quoted, so that no spreadsheet splits it at a semicolon into a cell that is a formula.
    text = io.StringIO()
    writer = partial(csv.writer, text, delimiter=delimiter, lineterminator="\n")
    writer().writerow(map(cell, [*names, *origin]))
    for clip in scores["clips"]:
        values = [*(clip.get(name, "") for name in names), *(scores[key] for key in origin)]
        writer(quoting=csv.QUOTE_NONNUMERIC).writerow(map(cell, values))
    return text.getvalue()


def read_scores(path: Path) -> dict[str, Any]:
    """A JSON score file of any version, or the test scores of a run or of one of its stages."""
    path = _scores_in(path) if path.is_dir() else path
    with explained(f"{path}: not a score file of `majl evaluate -o FILE.json`", Exception):
        scores = json.loads(read_text(path))
        if "training" in scores and "protocol" not in scores:
            scores |= _of_older_run(path)
        check_version(path, scores.get("format_version", 1), FORMAT_VERSION)
        clips, protocol = scores["clips"], dict(scores.get("protocol", {}))
        names = [clip["name"] for clip in clips]
        scores |= {"trained": list(map(str, scores.get("trained", ())))}
        scores |= {"labellers": dict(scores.get("labellers", {}))}
        protocol |= {"targets": dict(protocol["targets"])} if protocol.get("targets") else {}
        facts = [clip.get(key, "") for clip in clips for key in CLIP_FACTS]
        values = [clip[key] for clip in clips for key in clip if key not in CLIP_FACTS]
        are_numbers = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    is_sound = are_numbers and all(isinstance(fact, str) for fact in facts)
    require(is_sound, f"{path}: damaged: a score is no number, or a name is no text.")
    require(len(set(names)) == len(names), f"{path}: damaged: it lists a clip twice.")
    return dict(scores) | ({"protocol": protocol} if protocol else {})


def _scores_in(folder: Path) -> Path:
    """Those of the last stage that has been tested."""
    stages = sorted(folder.glob("stage*/scores.json"), key=lambda path: (len(str(path)), path))
    found = stages or list(folder.glob("scores.json"))
    require(found, f"{folder}: is no run with a tested stage. Give a score file or such a run.")
    return found[-1]


def _of_older_run(path: Path) -> dict[str, Any]:
    """Earlier releases wrote no protocol into a stage's scores, but the run's record has most."""
    if not (record := path.absolute().parent.parent / "run.json").is_file():
        return {}
    settings = json.loads(read_text(record))["settings"]
    targets = {t.name: list(t.patterns) for t in parse_targets(settings.get("targets") or VOCALS)}
    facts = {"dataset": settings["dataset"], "dataset_args": settings.get("dataset_args") or {}}
    return facts | {"split": "test", "protocol": {"revision": 1, "targets": targets}}
