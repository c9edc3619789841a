"""A track's audio, labels and notes in memory, checked against each other."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from majl_plugins.audio.reader import read_each, read_mono
from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.model_info import KEYS, LOWEST_KEY
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.targets import VOCALS, is_voice
from majl_plugins.core.track import Track
from majl_plugins.data.inventory import bound_paths
from majl_plugins.data.stems import SLACK_SECONDS, is_silent, read_stems, stem_in

logger = logging.getLogger(__name__)

_SLACK_SHARE = 0.005
_MOST_OFF_GRID = 0.2
# Of a voice's energy. Breaths and talk may follow the last label.
_MOST_UNLABELLED = 0.2

# Sound may go on after the last note for this share of the track, as applause or talk does.
_TAIL_SHARE = 0.3
# The last notes may outlast the audio by this much, as they do in a cut-off recording.
_OVERHANG_SECONDS, _OVERHANG_SHARE = 4.0, 0.25
_AUDIBLE_SHARE = 0.1
_MOST_OFF_KEYBOARD = 0.2


@dataclass(frozen=True)
class LoadedTrack:
    """Float32 signals of one shape. `target` and `pitch` are None when unknown."""

    mixture: Floats
    target: Floats | None
    pitch: PitchCurve | None


def load_track(track: Track, rate: int, channels: int | None = None) -> LoadedTrack:
    """Read a track, with its files checked against each other and against its labels.

    A file that is the sum of others is left out, a stem is aligned and levelled to a given mixture,
    a short stem is padded, and a silent target is all zeros. What cannot fit raises `MajlError`.

    Args:
        track: The track.
        rate: The sample rate to give, in Hz.
        channels: How many channels to give, or None for mono with no channel axis.

    Returns:
        Its `mixture` and `target` in float32, shaped (samples,) or (samples, channels), and its
        `pitch`. What the track lacks is None.
    """
    require(track.mixture_sources, f"{track.name}: needs a mixture, a target or an accompaniment.")
    sources = (*track.target, *track.mixture_sources, *track.mixdown)
    read = read_each(sources, rate, channels or 1)
    signals = {source: read[source] if channels else read[source][:, 0] for source in sources}
    mixture, target, target_samples = read_stems(track, signals, rate)
    if track.pitch is None:
        return LoadedTrack(mixture, target, None)
    pitch = track.pitch()
    end = pitch.times[-1] if len(pitch.times) else 0.0
    ends_with_its_stem = target is not None and abs(end - target_samples / rate) <= SLACK_SECONDS
    if ends_with_its_stem and end < len(mixture) / rate - SLACK_SECONDS:
        pitch = replace(pitch, open_ended=True)
    if pitch.open_ended:
        _refuse_unlabelled_rest(track, mixture, target, round(end * rate), rate)
    return LoadedTrack(mixture, target, fitted_labels(track, pitch, len(mixture) / rate))


def _refuse_unlabelled_rest(
    track: Track, mixture: Floats, target: Floats | None, end: int, rate: int
) -> None:
    """Labels that list only voiced frames may end early, but only if the singing does."""
    ending = f"{label_origin(track.pitch, track.name)}: labels end at {end / rate:.2f} s, but"
    is_one_stem = sum(source.gain > 0 for source in track.target) == 1
    if target is not None and is_one_stem and is_voice(track.target_name or VOCALS):
        if np.square(target[end:]).sum() > _MOST_UNLABELLED * np.square(target).sum():
            raise MajlError(f"{ending} much of {track.target[0].path.name} is sung after that.")
    elif target is None and len(track.mixture) == 1 and end < len(mixture) / 2:
        raise MajlError(
            f"{ending} the audio lasts {len(mixture) / rate:.2f} s. If nobody sings after that, "
            "add a last row with that time and 0 Hz."
        )
    elif end < len(mixture) / 2 and (
        target is None or not is_silent(target[end + rate :], mixture)
    ):
        logger.warning("%s its source may play on. The rest counts as unvoiced.", ending)


def with_length(signal: Floats, length: int, start: int = 0) -> Floats:
    """That many samples from `start` along the first axis, with zeros past either end."""
    padding = max(-start, 0), max(start + length - len(signal), 0)
    return np.pad(signal, [padding] + [(0, 0)] * (signal.ndim - 1))[max(start, 0) :][:length]


def fitted_labels(track: Track, pitch: PitchCurve, seconds: float) -> PitchCurve:
    """Check the labels' length; open-ended ones are continued as unvoiced to the audio's end."""
    end = float(pitch.times[-1]) if len(pitch.times) else 0.0
    slack = max(SLACK_SECONDS, _SLACK_SHARE * seconds)
    if end > seconds + slack or (end < seconds - slack and not pitch.open_ended):
        raise MajlError(
            f"{label_origin(track.pitch, track.name)}: labels end at {end:.2f} s, but the audio "
            f"lasts {seconds:.2f} s. Check the time unit, and that the two belong together."
        )
    if not pitch.open_ended:
        return pitch
    step = float(np.median(np.diff(pitch.times))) if len(pitch.times) > 1 else 0.01
    rest = np.arange(end + step, seconds, step)
    return PitchCurve(np.append(pitch.times, rest), np.pad(pitch.frequencies, (0, len(rest))))


def check_track(track: Track, rate: int, grid: PitchGrid, labels_only: bool = False) -> int:
    """Raise on anything that would stop training later; count the labels that lie off the grid."""
    pitch = (track.pitch and track.pitch()) if labels_only else load_track(track, rate).pitch
    return _count_off_grid(track, pitch, grid) if pitch else 0


def check_labels(track: Track, pitch: PitchCurve, seconds: float, grid: PitchGrid) -> None:
    """Raise if labels that are already read do not fit that much audio, or the grid."""
    _count_off_grid(track, fitted_labels(track, pitch, seconds), grid)


def _count_off_grid(track: Track, pitch: PitchCurve, grid: PitchGrid) -> int:
    voiced = pitch.frequencies[pitch.frequencies > 0]
    outside = voiced[~grid.covers(torch.from_numpy(voiced)).numpy()]
    if len(outside) > _MOST_OFF_GRID * len(voiced):
        origin = label_origin(track.pitch, track.name)
        raise MajlError(
            f"{origin}: {len(outside)} of {len(voiced)} voiced labels, such as "
            f"{outside[0]:.1f} Hz, lie outside the estimator's pitch grid of {grid.lowest_hz:.0f} "
            f"to {grid.highest_hz:.0f} Hz. Check their unit, or choose a wider grid."
        )
    return len(outside)


def label_origin(reader: object, name: str) -> Path | str:
    """The label file, where a dataset bound one to its `reader`, and else the track's name."""
    return next(iter(bound_paths(reader)), name)


@dataclass(frozen=True)
class LoadedScore:
    """Mono float32 audio, the notes of each part, and stems (parts, samples) if all are known."""

    mixture: Floats
    notes: list[list[Note]]
    stems: Floats | None


def load_score(track: Track, rate: int, instruments: Sequence[str]) -> LoadedScore:
    """Read a track, with one part for each of `instruments`, or without any with one in all."""
    require(track.parts, f"{track.name}: has no notes, which this model needs.")
    for part in track.parts:
        if instruments and part.instrument not in instruments:
            raise MajlError(
                f"{label_origin(part.notes, track.name)}: has the unknown instrument "
                f"'{part.instrument}'. The model's are {', '.join(instruments)}."
            )
    groups = [[part for part in track.parts if part.instrument == name] for name in instruments]
    notes = [
        sorted(note for part in group for note in part.notes())
        for group in groups or [list(track.parts)]
    ]
    mixture = read_mono(track.mixture_sources, rate)
    origin = label_origin(track.parts[0].notes, track.name)
    _check_notes(origin, [note for part in notes for note in part], mixture, rate)
    if not groups or not all(part.audio for part in track.parts):
        return LoadedScore(mixture, notes, None)
    stems = np.zeros((len(groups), len(mixture)), np.float32)
    for stem, group in zip(stems, groups, strict=True):
        if sources := [source for part in group for source in part.audio]:
            audio = read_mono(sources, rate)
            if not set(sources) <= set(track.mixture_sources):
                audio = stem_in(mixture, audio, sources[0], rate, has_labels=True)
            stem[: len(audio)] = audio
    return LoadedScore(mixture, notes, stems)


def _check_notes(origin: Path | str, notes: list[Note], audio: Floats, rate: int) -> None:
    require(notes, f"{origin}: holds no notes.")
    off = [note.pitch for note in notes if not 0 <= round(note.pitch) - LOWEST_KEY < KEYS]
    if len(off) > _MOST_OFF_KEYBOARD * len(notes):
        raise MajlError(
            f"{origin}: {len(off)} of {len(notes)} notes, such as {off[0]:g}, lie outside MIDI "
            f"{LOWEST_KEY} to {LOWEST_KEY + KEYS - 1}. Check their unit."
        )
    seconds, end = len(audio) / rate, max(note.offset for note in notes)
    audible = np.flatnonzero(np.abs(audio) > _AUDIBLE_SHARE * np.abs(audio).max())
    sounding = audible[-1] / rate if len(audible) else 0.0
    latest = seconds + min(_OVERHANG_SECONDS, _OVERHANG_SHARE * seconds)
    starts_late = max(note.onset for note in notes) > seconds + SLACK_SECONDS
    if starts_late or not sounding - _TAIL_SHARE * seconds <= end <= latest:
        raise MajlError(
            f"{origin}: the score ends at {end:.2f} s, but the audio lasts {seconds:.2f} s. Check "
            "that the two belong together and are aligned."
        )
