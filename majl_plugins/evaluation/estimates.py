"""Scoring another tool's files, from a folder for each track that is laid out as MAJL's are."""

import logging
from collections import ChainMap, Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from majl_plugins.audio.reader import read_channels, read_mono, stored_format
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import VOCALS, family_of, is_voice
from majl_plugins.core.text import one_line
from majl_plugins.core.track import AudioSource, Track
from majl_plugins.data.loading import LoadedTrack, fitted_labels, load_track, with_length
from majl_plugins.data.readers.files import audio_files, visible
from majl_plugins.data.stems import SLACK_SECONDS, fit_to
from majl_plugins.evaluation import metrics
from majl_plugins.evaluation.trained_tracks import song_name
from majl_plugins.inference.inputs import portable_name
from majl_plugins.inference.song_folder import read_outputs
from majl_plugins.labels.midi import read_midi
from majl_plugins.labels.note_table import read_note_parts
from majl_plugins.labels.pitch_table import read_pitch_table

logger = logging.getLogger(__name__)

# Moving a stem in time must gain this much, so that no move is by chance.
_DELAY_GAIN_DB = 1.0
_UNPITCHED = ("", "other", "drums")

# A track's files to score, by their kind: `stem`, `curve` or `notes`.
Files = Mapping[str, Path]


def find_estimates(
    folder: Path, tracks: Sequence[Track], *, several: bool
) -> tuple[dict[str, Files], list[str]]:
    """By name, the files of the tracks that have them all; and what each of the others lacks.

    A kind of file that the tool gave for any track is wanted for every track that has such labels.
    """
    visible(folder)
    songs = [song_name(track) if several else track.name for track in tracks]
    last_names = Counter(song.rpartition("/")[2] for song in set(songs))
    homes = [_home(folder, song, last_names) for song in songs]
    wanted = [_file_names(track, several) for track in tracks]
    found = [_files_in(*each) for each in zip(homes, tracks, wanted, strict=True)]
    given = {kind for files in found for kind in files}
    if not given and tracks:
        raise MajlError(
            f"{folder}: holds nothing to score. Each track needs a folder, such as "
            f"{one_line(homes[0])} with any of: {', '.join(wanted[0].values())}. --stems names "
            "another source."
        )
    for kind, name in ChainMap(*wanted).items():
        if kind not in given:
            logger.warning("%s: no track has a file such as %s, so none is scored.", folder, name)
    whole, missing = dict[str, Files](), []
    for track, home, names, files in zip(tracks, homes, wanted, found, strict=True):
        if lacking := ", ".join(names[kind] for kind in names if kind in given - files.keys()):
            missing.append(one_line(f"{track.name} (no {lacking if home.is_dir() else 'folder'})"))
        elif files:
            whole[track.name] = files
    return whole, missing


def _home(folder: Path, song: str, last_names: Mapping[str, int]) -> Path:
    """`valid/song` may also lie in `song`, unless another track has that last name."""
    parts = [part for part in song.split("/") if part not in ("", "..")]
    choices = [parts, parts[-1:]] if last_names[song.rpartition("/")[2]] == 1 else [parts]
    homes = [folder.joinpath(*map(spell, c)) for c in choices for spell in (str, portable_name)]
    return next((home for home in homes if home.is_dir()), homes[0])


def _file_names(track: Track, several: bool) -> dict[str, str]:
    """The usual name of each kind of file for which the track has labels."""
    target = track.target_name or VOCALS
    names = {
        "stem": track.has_stems and f"{target}.wav",
        "curve": track.has_pitch and (f"{target}.f0.csv" if several else "f0.csv"),
        "notes": bool(track.parts) and "notes.mid",
    }
    return {kind: name for kind, name in names.items() if name}


def _files_in(home: Path, track: Track, wanted: Mapping[str, str]) -> dict[str, Path]:
    if not home.is_dir():
        return {}
    target, own = (track.target_name or VOCALS).casefold(), read_outputs(home)
    if own and (own.transpose, own.speed) != (0, 1):
        raise MajlError(f"{home}: is in another key or at another speed than its song.")
    stems = {name.casefold(): path for name, path in audio_files(home).items()}
    named = {path.name.casefold(): path for path in visible(home)}
    files = {
        "stem": stems.get(target),
        "curve": named.get(f"{target}.f0.csv") or named.get(wanted.get("curve", "")),
        "notes": named.get("notes.mid") or named.get("notes.midi") or named.get("notes.csv"),
    }
    found = {kind: path for kind in wanted if (path := files[kind])}
    if track.parts and not (track.target_name or is_voice(track.parts[0].instrument)):
        return found
    # A file such as f0.csv does not say whose it is, but the folder's stems or record do.
    unnamed = [path for path in found.values() if not path.name.casefold().startswith(target)]
    sources = [
        name for name in (*stems, *(own.curves if own else ())) if _kind(name) not in _UNPITCHED
    ]
    if unnamed and sources and _kind(target) not in map(_kind, sources):
        raise MajlError(
            f"{unnamed[0]}: belongs to the {sources[0]} stem, and not to the {target}. To score "
            f"it, give --stems {sources[0]}."
        )
    return found


def _kind(source: str) -> str:
    return VOCALS if is_voice(source) else family_of(source)


def score_estimate(track: Track, files: Files) -> dict[str, float]:
    """The track's length, and the scores of each file."""
    in_full = track.full_stems and "stem" in files
    rate, channels = stored_format(track.mixture_sources) if in_full else (metrics.MONO_RATE, None)
    truth = load_track(track, rate, channels)
    scores = {"seconds": len(truth.mixture) / rate}
    if "stem" in files and truth.target is not None:
        signals = truth.mixture, truth.target, _read_stem(files["stem"], truth, rate, channels)
        scores |= metrics.separation_scores(*signals) | metrics.bss_eval_scores(*signals, rate)
    if "notes" in files:
        scores |= _note_scores(track, files["notes"], scores["seconds"])
    if "curve" in files:
        # Only its length is checked as labels' is. Singing that it misses is the tool's failure.
        curve = partial(read_pitch_table, files["curve"])
        found = fitted_labels(replace(track, pitch=curve), curve(), scores["seconds"])
        assert truth.pitch is not None
        scores |= metrics.melody_scores(truth.pitch, _closed(found))
    return scores


def _read_stem(path: Path, truth: LoadedTrack, rate: int, channels: int | None) -> Floats:
    """In time with the true stem: a lossy encoder's delay is no fault of the separation."""
    sources, length = [AudioSource(path)], len(truth.mixture)
    stem = read_channels(sources, rate, channels) if channels else read_mono(sources, rate)
    require(
        abs(len(stem) - length) <= SLACK_SECONDS * rate,
        f"{path}: lasts {len(stem) / rate:.2f} s, but its song lasts {length / rate:.2f} s.",
    )
    unmoved, delay = with_length(stem, length), round(fit_to(stem, truth.mixture, rate).delay)
    if not delay or truth.target is None or not truth.target.any():
        return unmoved
    moved = with_length(stem, length, delay)
    before, after = (metrics.sdr(truth.target, signal) for signal in (unmoved, moved))
    if after < before + _DELAY_GAIN_DB:
        return unmoved
    how = f"{1000 * abs(delay) / rate:.1f} ms {'late' if delay > 0 else 'early'}"
    logger.warning("%s: is %s, and was moved into time before scoring.", path, how)
    return moved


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
        not notes or notes[-1].onset <= seconds + SLACK_SECONDS,
        f"{path}: notes go on past the audio's end at {seconds:.2f} s. Check the time unit.",
    )
    scores = {"note_f1": metrics.sung_note_f1(track.parts[0], notes)} if is_one_part else {}
    if any(part.rough for part in track.parts):
        return scores
    truth = [note for part in track.parts for note in part.notes()]
    return scores | metrics.note_scores(truth, notes, np.arange(0, seconds, 0.01))
