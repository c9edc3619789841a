"""A study's table of results, from which it goes on without its run folders."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import cell_text, table_cell
from majl_plugins.storage.atomic import folder_lock, read_json, write_bytes
from majl_plugins.storage.record import set_aside
from majl_plugins.storage.tables import parse_number, read_rows
from majl_plugins.storage.versions import check_version

# Version 1 was a JSON file for each run. Rows of version 2 have that time's default splits.
FORMAT_VERSION, _EARLIER_VERSION = 3, 2
MAIN = "main"
_BEFORE = ("arm", "seed", "split", "stage", "scored_on", "steps")
_AFTER = ("format", "data", "settings")

Row = dict[str, Any]


class Result(NamedTuple):
    """One stage's scores on one set of tracks."""

    stage: int
    scored_on: str
    steps: int
    scores: Mapping[str, float]


@dataclass(frozen=True)
class FinishedRun:
    """A finished run. `data` is the fingerprint of its tracks, or empty if that is not known.

    `settings` are those that differ from the keys' defaults, or None if they are not known. An
    `earlier` run has the default splits of the releases that wrote version 2.
    """

    arm: str
    seed: int
    split: str
    data: str
    settings: Mapping[str, Any] | None
    results: list[Result]
    earlier: bool = False

    @property
    def key(self) -> tuple[str, int, str, str]:
        """What a table holds only once."""
        return self.arm, self.seed, self.split, self.data


def rows_in(records: Sequence[FinishedRun], scored_on: str = MAIN) -> list[Row]:
    """The scores on one set of tracks. The `method` is the arm, with the stage if it has more."""
    rows = []
    for record in records:
        own = [result for result in record.results if result.scored_on == scored_on]
        for stage, _, steps, scores in own:
            method = record.arm if len(own) == 1 else f"{record.arm}_stage{stage}"
            rows.append({"method": method, "seed": record.seed, "steps": steps, **scores})
    return rows


def read_table(path: Path) -> list[FinishedRun]:
    """Its records, oldest first. There are none before the file exists."""
    if not path.exists():
        return []
    rows = read_rows(path, numeric=False)
    while rows and not {*_BEFORE, *_AFTER} <= set(rows[0].fields):
        del rows[0]
    require(rows, f"{path}: not a study's table of results. Choose another --records folder.")
    header, records = rows[0].fields, dict[object, FinishedRun]()
    named = list(filter(None, header))
    require(len(set(named)) == len(named), f"{path}: two columns have one name.")
    for line, fields in rows[1:]:
        try:
            if any(fields[len(header) :]):
                raise ValueError("it has more cells than the header")
            cells = dict(zip(header, [*map(cell_text, fields), *[""] * len(header)], strict=False))
            check_version(path, version := _whole(cells, "format"), FORMAT_VERSION)
            if cells["split"] not in ("valid", "test"):
                raise ValueError(f"split must be valid or test, not {cells['split']!r}")
            settings = dict(json.loads(cells["settings"])) if cells["settings"] else None
            run = cells["arm"], _whole(cells, "seed"), cells["split"], cells["data"]
            record = FinishedRun(*run, settings, [], version <= _EARLIER_VERSION)
            results = records.setdefault(run, record).results
            result = _result_in(cells)
            if any(result[:2] == other[:2] for other in results):
                raise ValueError("an earlier row has the same run")
            results.append(result)
        except (ValueError, TypeError) as error:
            raise MajlError(f"{path}, line {line}: {error}.") from error
    return list(records.values())


def _whole(cells: Mapping[str, str], name: str) -> int:
    if not (digits := cells[name].removesuffix(".0")).isdecimal():
        raise ValueError(f"{name} must be a whole number, not {cells[name]!r}")
    return int(digits)


def _result_in(cells: Mapping[str, str]) -> Result:
    scores = {}
    for name, cell in cells.items():
        if cell and name not in (*_BEFORE, *_AFTER):
            if (number := parse_number(cell)) is None:
                raise ValueError(f"{name} must be a number, not {cell!r}")
            scores[name] = number
    return Result(_whole(cells, "stage"), cells["scored_on"], _whole(cells, "steps"), scores)


def append(path: Path, record: FinishedRun) -> None:
    """Add a run's rows at the end, in place of any earlier ones of the same run.

    Edited figures are kept. A table that holds more, such as a title, is set aside as well.
    """
    with folder_lock(path):
        records = read_table(path)
        if path.exists() and path.read_bytes() != _as_csv(records):
            set_aside(path)
        write_bytes(path, _as_csv([*(old for old in records if old.key != record.key), record]))


def _as_csv(records: Sequence[FinishedRun]) -> bytes:
    names = list({name: 0 for run in records for row in run.results for name in row.scores})
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*_BEFORE, *map(table_cell, names), *_AFTER])
    for run in records:
        settings = "" if run.settings is None else json.dumps(run.settings, separators=(",", ":"))
        version = _EARLIER_VERSION if run.earlier else FORMAT_VERSION
        for stage, scored_on, steps, scores in run.results:
            figures = [round(scores[name], 3) if name in scores else "" for name in names]
            where = table_cell(run.arm), run.seed, run.split, stage, table_cell(scored_on)
            writer.writerow([*where, steps, *figures, version, table_cell(run.data), settings])
    return text.getvalue().encode()


def read_first_version(path: Path, arm: str, seed: int) -> FinishedRun:
    """The file `ARM-SEED.json` that held one run."""
    old = read_json(path)
    check_version(path, old.get("format_version"), 1)
    try:
        results = []
        for scored_on, rows in old["rows"].items():
            for row in rows:
                stage = row["method"].removeprefix(arm).removeprefix("_stage") or 1
                scores = {k: float(row[k]) for k in row if k not in ("method", "seed", "steps")}
                results.append(Result(int(stage), scored_on, row["steps"], scores))
        settings = dict(old["settings"])
        return FinishedRun(arm, seed, old["split"], settings.pop("data"), settings, results, True)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise MajlError(f"{path}: damaged: it is no record of a run ({error!r}).") from error
