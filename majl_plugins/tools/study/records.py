"""One small file for each finished run, so that a study goes on without its run folders."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from majl_plugins.core.errors import MajlError
from majl_plugins.core.track import Track
from majl_plugins.data.datasets import beside, open_dataset
from majl_plugins.models.tensor_file import check_version
from majl_plugins.storage.atomic import read_json, write_json
from majl_plugins.tools.study import measuring
from majl_plugins.tools.study.hard_cases import HARD_CASES, hard_tracks
from majl_plugins.tools.study.runs import Trial
from majl_plugins.tools.study.statistics import Row
from majl_plugins.training.config import run_options
from majl_plugins.training.config.hparams import load_hparams
from majl_plugins.training.config.settings import Settings
from majl_plugins.training.corpus import gather_corpus
from majl_plugins.training.run_folder import resuming

FORMAT_VERSION = 1
MAIN = "main"
_FIELDS = {"split", "settings", "rows", "curve"}


@dataclass(frozen=True)
class Records:
    """A plan's records in `folder`, with scores on one `split` of the main data and of others."""

    folder: Path
    split: str
    also_score: Sequence[str]

    def path(self, trial: Trial) -> Path:
        """Where the trial's record is, or will be."""
        return self.folder / f"{trial.arm}-{trial.seed}.json"

    def write(self, trial: Trial) -> None:
        """Score a finished run, unless another process has done so."""
        if self.path(trial).exists():
            return
        settings, rows = measuring.settings_of(trial), {MAIN: measuring.rows_of(trial, self.split)}
        for name in self.also_score:
            with tempfile.TemporaryDirectory(prefix="majl-study-") as scratch:
                tracks = self.tracks(name, settings, Path(scratch))
                rows[name] = measuring.rows_on(trial, tracks)
        record = {
            "format_version": FORMAT_VERSION,
            "split": self.split,
            "rows": rows,
            "curve": _weight_curve(trial),
            "settings": read_json(trial.folder / "run.json")["settings"],
        }
        write_json(self.path(trial), record)

    def read(self, trial: Trial) -> dict[str, Any]:
        """The record, if it is that of the run which the trial would make today."""
        path = self.path(trial)
        record = read_json(path)
        check_version(path, record.get("format_version"), FORMAT_VERSION)
        if missing := _FIELDS - record.keys():
            raise MajlError(f"{path}: damaged: it lacks {', '.join(sorted(missing))}.")
        hparams = load_hparams(trial.hparams, trial.all_overrides, run_options.NAMES)
        tracks = gather_corpus(hparams.settings).fingerprint()
        changed = resuming.changed_keys(record, hparams, tracks)
        changed += ["split"] * (record["split"] != self.split)
        changed += ["also_score"] * (not set(self.also_score) <= record["rows"].keys())
        if changed:
            raise MajlError(
                f"{path}: records a run with another {', '.join(changed)}. Choose another "
                "--records folder and --output_folder, or delete the record and its run."
            )
        return record

    def tracks(self, name: str, settings: Settings, scratch: Path) -> Sequence[Track]:
        """Those of a hard case or a dataset that `also_score` names."""
        tracks: Sequence[Track]
        if name in HARD_CASES:
            main = getattr(gather_corpus(settings), self.split)
            tracks = hard_tracks(name, main, settings.sample_rate, scratch)
        else:
            splits = open_dataset(name, beside(name, settings.data_folder), {}, scratch)
            tracks = getattr(splits, self.split)
        if not tracks:
            raise MajlError(f"also_score: '{name}' has no {self.split} tracks.")
        return tracks


def rows_in(records: Sequence[dict[str, Any]], name: str = MAIN) -> list[Row]:
    """All the records' rows for one set of tracks."""
    return [row for record in records for row in record["rows"][name]]


def _weight_curve(trial: Trial) -> list[dict[str, float]]:
    """The last stage's case shares and weights over training, if its method has cases."""
    curve = measuring.read_records(max(trial.folder.glob("stage*/curve.json")))
    points = [{k: round(v, 3) for k, v in point.items() if k.startswith("case")} for point in curve]
    steps = [{"steps": point["steps"]} for point in curve]
    return [step | point for step, point in zip(steps, points, strict=True)] if any(points) else []
