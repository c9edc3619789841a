"""A dataset's audit on disk: `audit.json`, and a picture for each of the first findings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from majl_plugins.core.errors import MajlError
from majl_plugins.core.text import one_line
from majl_plugins.core.track import Track
from majl_plugins.nn.model import MelodyModel, Model
from majl_plugins.outputs.plot import png_bytes
from majl_plugins.storage.atomic import write_json
from majl_plugins.storage.record import Record, replacing_files
from majl_plugins.tools.audit.findings import Findings, audit_track

AUDIT_NAME = "audit.json"
_PICTURE = re.compile(r"(file|stretch)_\d+\.png")
_CONTEXT_SECONDS = 1.5
_WHOLE_FILE_SECONDS = 30.0


def write_audit(model: Model, tracks: Sequence[Track], folder: Path, top: int) -> dict[str, Any]:
    """Return what is written: the flagged `files`, and all doubted `stretches`, worst first."""
    if not isinstance(model, MelodyModel) or not model.gives_pitch:
        raise MajlError("An audit needs a model that gives a pitch curve.")
    files: list[dict[str, Any]] = []
    stretches: list[dict[str, Any]] = []
    by_name = {track.name: track for track in tracks}
    for track in tqdm(tracks, "Auditing", disable=None, leave=False):
        findings = audit_track(model, track)
        if findings.problem:
            files.append({"track": track.name, "problem": findings.problem})
        stretches += [{"track": track.name, **item._asdict()} for item in findings.stretches]
    stretches.sort(key=lambda item: -item["score"])
    earlier = [name for name in Record.read(folder).files if _PICTURE.fullmatch(name)]
    with replacing_files(folder, earlier) as staging:
        for prefix, items in (("file", files), ("stretch", stretches)):
            for rank, item in enumerate(items[:top], 1):
                # Running again keeps no more than one track's curves in memory.
                if picture := _draw(item, audit_track(model, by_name[item["track"]])):
                    item["picture"] = f"{prefix}_{rank:03d}.png"
                    (staging / item["picture"]).write_bytes(picture)
        content = {"tracks": len(tracks), "files": files, "stretches": stretches}
        write_json(staging / AUDIT_NAME, content)
    return content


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
