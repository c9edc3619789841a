"""Scoring another tool's files, from a folder for each track that is laid out as MAJL's are."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from majl_plugins.audio.reader import stored_format
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import VOCALS
from majl_plugins.core.text import one_line
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.loading import load_track
from majl_plugins.data.readers.files import audio_files, visible
from majl_plugins.evaluation import metrics
from majl_plugins.inference.inputs import portable_name
from majl_plugins.labels.midi import read_midi
from majl_plugins.labels.note_table import read_note_parts
from majl_plugins.labels.pitch_table import read_pitch_table

logger = logging.getLogger(__name__)

# The rate at which MAJL's own models are scored by default.
RATE = 16000
_LATEST_ONSET_SECONDS = 0.25


@dataclass(frozen=True)
class Estimate:
    """A track, and the `files` to score on it by their kind: `stem`, `curve` or `notes`."""

    track: Track
    files: Mapping[str, Path]


def find_estimates(
    folder: Path, tracks: Sequence[Track], *, several: bool
) -> tuple[list[Estimate], list[str]]:
    """The tracks that have all their files, and a description of what each of the others lacks.

    A kind of file that the tool gave for any track is wanted for every track that has such labels.
    """
    visible(folder)
    songs = [song_name(track, several=several) for track in tracks]
    last_names = Counter(song.rpartition("/")[2] for song in set(songs))
    homes = [_home(folder, song, last_names) for song in songs]
    found = [_files_in(home, track, several) for home, track in zip(homes, tracks, strict=True)]
    given = {kind for files in found for kind in files}
    if not given and tracks:
        wanted = ", ".join(_file_names(tracks[0], several)[k] for k in _labels_of(tracks[0]))
        raise MajlError(
            f"{folder}: holds nothing to score. Each track needs a folder, such as "
            f"{one_line(homes[0])} with any of: {wanted}. --stems names another source."
        )
    for kind in {kind for track in tracks for kind in _labels_of(track)} - given:
        name = _file_names(tracks[0], several)[kind]
        logger.warning("%s: no track has a file such as %s, so none is scored.", folder, name)
    whole, missing = [], []
    for track, home, files in zip(tracks, homes, found, strict=True):
        lacking = [kind for kind in _labels_of(track) if kind in given and kind not in files]
        if lacking:
            names = ", ".join(_file_names(track, several)[kind] for kind in lacking)
            missing.append(one_line(f"{track.name} (no {names if home.is_dir() else 'folder'})"))
        elif files:
            whole.append(Estimate(track, files))
    return whole, missing


def song_name(track: Track, *, several: bool) -> str:
    """Where a song has a track for each of `several` targets, the name that they share."""
    return track.name.removesuffix(f" ({track.target_name})") if several else track.name


def _home(folder: Path, song: str, last_names: Mapping[str, int]) -> Path:
    """`valid/song` may also lie in `song`, unless another track has that last name."""
    parts = [part for part in song.split("/") if part not in ("", "..")]
    choices = [parts, parts[-1:]] if last_names[song.rpartition("/")[2]] == 1 else [parts]
    homes = [folder.joinpath(*map(spell, c)) for c in choices for spell in (str, portable_name)]
    return next((home for home in homes if home.is_dir()), homes[0])


def _labels_of(track: Track) -> list[str]:
    known = {"stem": track.has_stems, "curve": track.has_pitch, "notes": bool(track.parts)}
    return [kind for kind, is_known in known.items() if is_known]


def _file_names(track: Track, several: bool) -> dict[str, str]:
    target = track.target_name or VOCALS
    curve = f"{target}.f0.csv" if several else "f0.csv"
    return {"stem": f"{target}.wav", "curve": curve, "notes": "notes.mid"}


def _files_in(home: Path, track: Track, several: bool) -> dict[str, Path]:
    if not home.is_dir():
        return {}
    target = (track.target_name or VOCALS).casefold()
    stems = {name.casefold(): path for name, path in audio_files(home).items()}
    named = {path.name.casefold(): path for path in visible(home)}
    files = {
        "stem": stems.get(target),
        "curve": named.get(f"{target}.f0.csv") or (None if several else named.get("f0.csv")),
        "notes": named.get("notes.mid") or named.get("notes.midi") or named.get("notes.csv"),
    }
    return {kind: path for kind in _labels_of(track) if (path := files[kind])}


def score_estimate(estimate: Estimate) -> dict[str, float]:
    """The track's length, and the scores of each file."""
    track, files = estimate.track, estimate.files
    in_full = track.full_stems and "stem" in files
    rate, channels = stored_format(track.mixture_sources) if in_full else (RATE, None)
    truth = load_track(track, rate, channels)
    # Read as a track of its own, the estimate has its lengths checked as labels have.
    own = Track(track.name, track.mixture_sources)
    if "stem" in files:
        own = replace(own, target=(AudioSource(files["stem"]),))
    if "curve" in files:
        own = replace(own, pitch=partial(read_pitch_table, files["curve"]))
    found, scores = load_track(own, rate, channels), {"seconds": len(truth.mixture) / rate}
    if truth.target is not None and found.target is not None:
        signals = truth.mixture, truth.target, found.target
        scores |= metrics.separation_scores(*signals) | metrics.bss_eval_scores(*signals, rate)
    if "notes" in files:
        scores |= _note_scores(track, files["notes"], scores["seconds"])
    if truth.pitch is not None and found.pitch is not None:
        scores |= metrics.melody_scores(truth.pitch, _closed(found.pitch))
    return scores


def _closed(curve: PitchCurve) -> PitchCurve:
    """mir_eval holds a curve's first pitch back to 0 s, however late the curve begins."""
    step = float(np.median(np.diff(curve.times))) if len(curve.times) > 1 else 0.01
    if not len(curve.times) or curve.times[0] < 1.5 * step:
        return curve
    return PitchCurve(np.r_[curve.times[0] - step, curve.times], np.r_[0, curve.frequencies])


def _note_scores(track: Track, path: Path, seconds: float) -> dict[str, float]:
    """Of the file's part that is named after the target, or else of all its parts together."""
    parts: list[tuple[str, list[Note]]]
    if path.suffix.lower() == ".csv":
        parts = list(read_note_parts(path).items())
    else:
        parts = [(part.name, part.notes) for part in read_midi(path)]
    target, is_one_part = (track.target_name or VOCALS).casefold(), len(track.parts) == 1
    own = [part for part in parts if is_one_part and part[0].casefold() == target] or parts
    notes = sorted(note for _, played in own for note in played)
    require(
        not notes or notes[-1].onset <= seconds + _LATEST_ONSET_SECONDS,
        f"{path}: notes go on past the audio's end at {seconds:.2f} s. Check the time unit.",
    )
    scores = {"note_f1": metrics.sung_note_f1(track.parts[0], notes)} if is_one_part else {}
    if any(part.rough for part in track.parts):
        return scores
    truth = [note for part in track.parts for note in part.notes()]
    return scores | metrics.note_scores(truth, notes, np.arange(0, seconds, 0.01))
