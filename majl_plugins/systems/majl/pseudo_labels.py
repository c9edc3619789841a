"""A teacher's labels for what a track lacks, with a confidence per frame, kept on disk."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid, is_correct
from majl_plugins.core.model_info import AudioFormat
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import is_voice
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track, with_length
from majl_plugins.data.prepared import FrameLabels
from majl_plugins.evaluation.metrics import separation_scores
from majl_plugins.inference.options import PASSES, Options
from majl_plugins.inference.stream import separate
from majl_plugins.models.tensor_file import read_tensors, write_tensors
from majl_plugins.nn.joint import JointModel
from majl_plugins.storage.fingerprint import fingerprint_bytes
from majl_plugins.systems.majl.confidence import (
    Calibration,
    frame_confidence,
    is_trusted,
    task_confidences,
)
from majl_plugins.tasks.melody.scoring import load_for, on_clock, run_on_stem

# Version 2 added targets with channels.
FORMAT_VERSION = 2
_KIND = "pseudo-label"
# Of a stem's usual level: 32 and 20 dB under it.
_FAINT_SHARE, _LOUD_SHARE = 0.025, 0.1


def label_path(folder: Path, track: Track) -> Path:
    """The track's file. The digest keeps apart names that differ only in unsafe characters."""
    digest = hashlib.sha256(ascii(track.name).encode()).hexdigest()[:8]
    return folder / f"{re.sub(r'[^A-Za-z0-9-]', '_', track.name)[:100]}-{digest}.safetensors"


def is_labelled(folder: Path, track: Track, audio: str, teachers: Sequence[str] = ()) -> bool:
    """Whether the track's file was made from that audio and, if any are given, by such a teacher.

    Both are fingerprints, which the oldest files lack.
    """
    path = label_path(folder, track)
    if not path.exists():
        return False
    made_from = read_tensors(path, _KIND, FORMAT_VERSION)[1].get("made_from", {})
    is_theirs = not teachers or made_from.get("teacher", teachers[0]) in teachers
    return is_theirs and made_from.get("audio", audio) == audio


def older_fingerprint(teacher: JointModel) -> str:
    """How earlier releases' files name their teacher. It is only ever compared, never stored."""
    state = (t for t in teacher.state_dict().values() if isinstance(t, Tensor) and t.numel())
    return fingerprint_bytes(t.cpu().ravel().view(torch.uint8).numpy().data for t in state)


def write_pseudo_labels(
    model: JointModel,
    track: Track,
    folder: Path,
    student: AudioFormat,
    calibration: Calibration | None = None,
    origin: Mapping[str, str] | None = None,
    quality: str = "fast",
) -> None:
    """Label a track for a model that hears the `student` format, and record its `origin`.

    Where the true stem is known, the pitch comes from it.
    """
    loaded = load_for(model, track)
    separated, activations = run_on_stem(model, loaded, PASSES[quality])
    target = separated.numpy()
    if student != model.audio_format:
        mixture = load_track(track, student.rate, student.channels).mixture
        if student.channels and not track.has_stems:
            found = separate(mixture, student.rate, model, Options(quality=quality))
            target = found.stems[model.target]
        else:
            target = with_length(on_clock(model, target), len(mixture))
        frames = torch.arange(len(mixture) // student.hop + 1)
        activations = activations[frames.clamp_max(len(activations) - 1)]
    sure = frame_confidence(activations)
    if calibration:
        sure = calibration.confidence(activations, track.has_stems)
    tensors = {}
    if not track.has_pitch:
        tensors["hz"] = model.grid.decode(activations)[0]
        if loaded.target is not None and model.gives_pitch and not is_voice(model.target):
            levels = _frame_levels(loaded.target, model.audio_format.hop, len(activations))
            tensors["hz"], sure = by_level(tensors["hz"], sure, levels)
    tensors["confidence"] = sure
    if not track.has_stems:
        tensors["target"] = torch.from_numpy(target)
    details = {"track": track.name, "sample_rate": student.rate, "hop": student.hop}
    details["made_from"] = dict(origin or {})
    write_tensors(label_path(folder, track), _KIND, FORMAT_VERSION, tensors, details)


def by_level(hz: Tensor, confidence: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """An instrument's clean stem has a pitch where it sounds, and none where it only hums.

    So a loud frame that the teacher calls unvoiced is not trusted, and a faint one is unvoiced.
    """
    usual = levels.quantile(0.95)
    is_faint, is_loud = levels <= _FAINT_SHARE * usual, levels > _LOUD_SHARE * usual
    confidence = torch.where(is_faint, 1.0, confidence * ~(is_loud & (hz == 0)))
    return hz * ~is_faint, confidence


def _frame_levels(stem: Floats, hop: int, frames: int) -> Tensor:
    energy = np.square(stem).reshape(len(stem), -1).mean(1)
    padded = np.pad(energy, (hop, (frames + 1) * hop))
    halves = padded[: (frames + 1) * hop].reshape(-1, hop).mean(1)
    return torch.from_numpy(np.sqrt((halves[:-1] + halves[1:]) / 2))


def read_pseudo_labels(folder: Path, track: Track) -> dict[str, Tensor]:
    """`confidence` per frame, and `hz` per frame or `target` per sample, or both."""
    return read_tensors(label_path(folder, track), _KIND, FORMAT_VERSION)[0]


def pseudo_pitch(folder: Path, track: Track, step: float) -> PitchCurve:
    """The teacher's curve for a track that has none, whose frames are `step` seconds apart."""
    hz = read_pseudo_labels(folder, track)["hz"].double().numpy()
    return PitchCurve(np.arange(len(hz)) * step, hz)


def fill_from_pseudo_labels(
    folder: Path, track: Track, target: Floats, hz: Floats
) -> tuple[Floats, FrameLabels]:
    """Join the track's true `target` or `hz` with the pseudo-labels for what it lacks."""
    pseudo = read_pseudo_labels(folder, track)
    filled = target if track.has_stems else pseudo["target"].numpy()
    if len(pseudo["confidence"]) != len(hz) or filled.shape != target.shape:
        path = label_path(folder, track)
        raise MajlError(f"{path}: the audio has changed since this was made. Delete it.")
    separation, pitch = task_confidences(pseudo["confidence"], track.has_stems, track.has_pitch)
    hz = hz if track.has_pitch else pseudo["hz"].numpy()
    return filled, FrameLabels(hz, separation.numpy(), pitch.numpy())


def measure_pseudo_labels(
    track: Track,
    whole: Track | None,
    folder: Path,
    student: AudioFormat,
    threshold: float,
    grid: PitchGrid,
) -> dict[str, Tensor]:
    """The frames kept, those off the student's `grid` and, given the `whole` track, the errors."""
    labels, (rate, hop, channels) = read_pseudo_labels(folder, track), student
    kept = is_trusted(labels["confidence"], threshold)
    measures, truth = {"frames_kept": 100.0 * kept}, whole and load_track(whole, rate, channels)
    if "hz" in labels:
        measures["labels_off_grid"] = ~grid.covers(labels["hz"])
    if truth and "hz" in labels and truth.pitch is not None:
        true_hz = torch.from_numpy(truth.pitch.at(np.arange(len(kept)) * hop / rate))
        right = 100.0 * is_correct(labels["hz"], true_hz)
        measures |= {"pitch_accuracy": right, "pitch_accuracy_kept": right[kept]}
    if truth and "target" in labels and truth.target is not None:
        scores = separation_scores(truth.mixture, truth.target, labels["target"].numpy())
        measures["vocals_sdr"] = torch.tensor([scores["sdr"]] if "sdr" in scores else [])
    return measures


def quality_report(measures: Sequence[dict[str, Tensor]]) -> dict[str, float]:
    """The means of `measure_pseudo_labels` in percent and dB, and the count off the grid."""
    report: dict[str, float] = {"tracks": len(measures)}
    for name in dict.fromkeys(name for track in measures for name in track):
        values = torch.cat([track[name] for track in measures if name in track])
        if name == "labels_off_grid" and values.any():
            report[name] = int(values.sum())
        elif name != "labels_off_grid" and len(values):
            report[name] = float(values.double().mean())
    return report
