"""A dataset's audit on disk: `audit.json`, and a picture for each of the first findings."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import one_line
from majl_plugins.core.track import Track
from majl_plugins.nn.model import MelodyModel, Model
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import atomic_folder, folder_lock, read_json, write_json
from majl_plugins.storage.authorship import Seal, is_drawn
from majl_plugins.tools.audit.findings import Findings, audit_track

_RECORD = "audit.json"
_CONTEXT_SECONDS = 1.5
_WHOLE_FILE_SECONDS = 30.0


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Refuse to replace an `audit.json` unasked."""
    path = folder / _RECORD
    require(folder.is_dir() or not os.path.lexists(folder), f"{folder}: is not a folder.")
    require(not path.is_dir(), f"{path}: is a folder.")
    require(
        overwrite or not os.path.lexists(path),
        f"{folder}: holds an {_RECORD}, which was kept; --overwrite replaces it.",
    )


def write_audit(
    model: Model, tracks: Sequence[Track], folder: Path, top: int, *, overwrite: bool = False
) -> dict[str, Any]:
    """Return what is written: the flagged `files`, and all doubted `stretches`, worst first."""
    if not isinstance(model, MelodyModel) or not model.gives_pitch:
        raise MajlError("An audit needs a model that gives a pitch curve.")
    files: list[dict[str, Any]] = []
    stretches: list[dict[str, Any]] = []
    by_name = {track.name: track for track in tracks}
    with folder_lock(folder, wait=False):
        check_folder(folder, overwrite=overwrite)
        for track in tqdm(tracks, "Auditing", disable=None, leave=False):
            findings = audit_track(model, track)
            if findings.problem:
                files.append({"track": track.name, "problem": findings.problem})
            stretches += [{"track": track.name, **item._asdict()} for item in findings.stretches]
        stretches.sort(key=lambda item: -item["score"])
        earlier = _earlier_pictures(folder)
        with atomic_folder(folder) as staging:
            for prefix, items in (("file", files), ("stretch", stretches)):
                for rank, item in enumerate(items[:top], 1):
                    # Running again keeps no more than one track's curves in memory.
                    if picture := _draw(item, audit_track(model, by_name[item["track"]])):
                        item["picture"] = _free_name(folder, f"{prefix}_{rank:03d}", earlier)
                        (staging / item["picture"]).write_bytes(picture)
                        item["picture_seal"] = Seal.of(staging / item["picture"])[:2]
            drawn = os.listdir(staging)
            content = {"tracks": len(tracks), "files": files, "stretches": stretches}
            write_json(staging / _RECORD, content)
        for name in earlier - set(drawn):
            (folder / name).unlink()
    return content


def _earlier_pictures(folder: Path) -> set[str]:
    """Those that the audit in the folder lists, and that are still as it drew them."""
    with suppress(MajlError, LookupError, TypeError, AttributeError):
        old = read_json(folder / _RECORD)
        present = os.listdir(folder)
        items = [i for i in (*old["files"], *old["stretches"]) if i.get("picture") in present]
        return {item["picture"] for item in items if _is_as_drawn(folder / item["picture"], item)}
    return set()


def _is_as_drawn(path: Path, item: dict[str, Any]) -> bool:
    """An older audit sealed no picture."""
    seal = item.get("picture_seal")
    return Seal(*seal).holds(path) if seal else is_drawn(path, (1000, 400))


def _free_name(folder: Path, stem: str, ours: Collection[str]) -> str:
    """A picture never takes the place of a user's file."""
    names = (f"{stem}.png" if number == 1 else f"{stem}-{number}.png" for number in count(1))
    return next(name for name in names if name in ours or not os.path.lexists(folder / name))


def _draw(item: dict[str, Any], findings: Findings) -> bytes | None:
    labels, estimate = findings.labels, findings.estimate
    if labels is None or estimate is None:
        return None
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    if "start" in item:
        start, end = item["start"] - _CONTEXT_SECONDS, item["end"] + _CONTEXT_SECONDS
        axes.axvspan(item["start"], item["end"], color="#ffb00033", label="Doubted")
    else:
        start = float(estimate.times[np.argmax(estimate.frequencies > 0)]) - _CONTEXT_SECONDS
        end = start + _WHOLE_FILE_SECONDS
    shown = (estimate.times >= start) & (estimate.times <= end)
    times = estimate.times[shown]
    for name, hz, colour, width in (
        ("Model", estimate.frequencies[shown], "#56b4e9", 4),
        ("Labels", labels.at(times), "#b02000", 1.2),
    ):
        axes.plot(times, np.where(hz > 0, hz, np.nan), color=colour, linewidth=width, label=name)
    axes.set(xlabel="Time (s)", ylabel="Pitch (Hz)")
    title = one_line(f"{item['track']}: {item.get('kind') or item['problem']}")[:120]
    axes.set_title(title.encode(errors="replace").decode(), parse_math=False, fontsize=10)
    figure.legend(loc="outside lower right", ncols=3)
    return png_bytes(figure)
