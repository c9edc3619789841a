"""Auditing one track: stretches that the model disputes, and files that are wrong throughout."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from majl_plugins.core.arrays import Floats, stretches
from majl_plugins.core.errors import MajlError
from majl_plugins.core.grid import PitchGrid
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, midi_to_hz
from majl_plugins.core.track import Track
from majl_plugins.data.loading import check_labels
from majl_plugins.nn.model import MelodyModel
from majl_plugins.systems.majl.dwhs_plus import is_contradicted, local_share
from majl_plugins.tasks.melody.scoring import decode_pitch, load_for, run_on_stem

_REACH_SECONDS = 0.25
_LEAST_SHARE = 0.25
# Chosen on the validation singers of MIR-1K, by recipes/benchmarks/audit.py.
LEAST_SCORE = 0.4

_LONGEST_SHIFT = 5.0
# Milliseconds, minutes, a hop halved or doubled, 32 against 20 ms, and 48 against 44.1 kHz.
_TIME_FACTORS = (1e-3, 1e3, 60, 0.5, 2, 0.25, 4, 1.6, 0.625, 48 / 44.1, 44.1 / 48)
# A correction must mend this share of the disagreement, and leave this much agreement.
_LEAST_MENDED, _LEAST_AGREEMENT = 0.5, 0.6
_LEAST_GAIN = 0.1
_LEAST_VOICED_SECONDS = 0.5


class Stretch(NamedTuple):
    """Times in seconds. `score` is the seconds of disagreement, weighted by the model's certainty.

    `kind` is what most of them are: the wrong `octave`, another `pitch`, or the wrong `voicing`.
    """

    start: float
    end: float
    score: float
    kind: str


def doubted_stretches(
    grid: PitchGrid, activations: Tensor, label_hz: Floats, step: float, least: float = LEAST_SCORE
) -> list[Stretch]:
    """From activations (frames, bins) and labels (frames), `step` seconds apart."""
    labels = torch.from_numpy(label_hz).float()
    hz, peak = grid.decode(activations, threshold=0)
    wrong = is_contradicted(labels, hz, peak) & grid.covers(labels)
    certainty = (2 * peak - 1).abs() * wrong
    is_dense = local_share(wrong[None], round(_REACH_SECONDS / step))[0] >= _LEAST_SHARE
    octaves = torch.log2(hz / labels.clamp_min(1e-6))
    voiced = (labels > 0) & (peak >= 0.5)
    is_octave = voiced & ((octaves - octaves.round()).abs() < 1 / 12) & (octaves.abs() > 0.5)
    kinds = {"octave": is_octave, "pitch": voiced & ~is_octave, "voicing": ~voiced}
    doubted = []
    for first, last in stretches(is_dense.numpy()).tolist():
        own = certainty[first:last]
        if (score := float(own.sum()) * step) >= max(least, 1e-9):
            frames = first + own.nonzero().flatten()
            kind = max(
                kinds, key=lambda name: float(certainty[frames] @ kinds[name][frames].float())
            )
            doubted.append(
                Stretch(int(frames[0]) * step, (int(frames[-1]) + 1) * step, score, kind)
            )
    return doubted


def whole_file_problem(labels: PitchCurve, estimate: PitchCurve) -> str | None:
    """What is wrong with all of `labels`, judged by the model's `estimate`."""
    step = float(estimate.times[1]) if len(estimate.times) > 1 else 1.0
    if np.count_nonzero(estimate.frequencies) * step < _LEAST_VOICED_SECONDS:
        return None
    pitch = hz_to_midi(estimate.frequencies)
    as_given = agreement(labels.at(estimate.times), pitch)
    if as_given > 1 - _LEAST_GAIN:
        return None
    trials = (
        (agreement(corrected.at(estimate.times), pitch), problem)
        for problem, corrected in _corrections(labels, estimate, step)
    )
    best, problem = max(trials, key=lambda trial: trial[0])
    needed = as_given + max(_LEAST_MENDED * (1 - as_given), _LEAST_GAIN)
    if best >= max(needed, _LEAST_AGREEMENT):
        return f"{problem} (agreement {as_given:.0%} as given, {best:.0%} corrected)"
    if as_given < _LEAST_GAIN:
        return f"the labels do not fit this audio (agreement {as_given:.0%})"
    return None


def agreement(label_hz: Floats, pitch: Floats) -> float:
    """Of the frames that either calls voiced, the share within 50 cents. `pitch` is in MIDI."""
    labelled, voiced = label_hz > 0, pitch != 0
    same = labelled & voiced & (np.abs(hz_to_midi(label_hz) - pitch) <= 0.5)
    return float(same.sum() / max((labelled | voiced).sum(), 1))


def _corrections(
    labels: PitchCurve, estimate: PitchCurve, step: float
) -> Iterator[tuple[str, PitchCurve]]:
    times, values, given = labels.times, labels.frequencies, labels.at(estimate.times)
    lag = _best_lag(given, estimate.frequencies, round(_LONGEST_SHIFT / step)) * step
    side = "late" if lag > 0 else "early"
    yield f"the labels are {abs(lag):.2f} s {side}", replace(labels, times=times - lag)
    for factor in _TIME_FACTORS:
        problem = f"the times are in the wrong unit: multiply them by {factor:.4g}"
        yield problem, replace(labels, times=times * factor)
    units = {"MIDI numbers": midi_to_hz(values.clip(max=135))}
    units["cents above 10 Hz"] = np.where(values > 0, 10 * 2 ** (values.clip(max=2e4) / 1200), 0)
    for unit, hz in units.items():
        yield f"the pitches are {unit}, not Hz", replace(labels, frequencies=hz)
    if (both := (given > 0) & (estimate.frequencies > 0)).any():
        ratio = float(np.median(given[both] / estimate.frequencies[both]))
        semitones = 12 * np.log2(ratio)
        problem = f"the pitches are {abs(semitones):.1f} semitones {'high' if ratio > 1 else 'low'}"
        yield problem, replace(labels, frequencies=values / ratio)


def _best_lag(label_hz: Floats, hz: Floats, reach: int) -> int:
    """The frames by which the labels come after the audio."""
    labelled = np.pad(
        np.where(label_hz > 0, hz_to_midi(label_hz), np.inf), reach, constant_values=np.inf
    )
    pitch = np.where(hz > 0, hz_to_midi(hz), -np.inf)
    matches = [
        np.count_nonzero(np.abs(labelled[start : start + len(pitch)] - pitch) <= 0.5)
        for start in range(2 * reach + 1)
    ]
    return int(np.argmax(matches)) - reach


@dataclass(frozen=True)
class Findings:
    """A `problem` with the whole file, or else doubted stretches; and the curves that loaded."""

    problem: str | None = None
    stretches: list[Stretch] = field(default_factory=list)
    labels: PitchCurve | None = None
    estimate: PitchCurve | None = None


def audit_track(model: MelodyModel, track: Track, least: float = LEAST_SCORE) -> Findings:
    """The model runs on the true stem where there is one, and else on the mixture."""
    assert track.pitch is not None
    try:
        loaded, labels = load_for(model, replace(track, pitch=None)), track.pitch()
    except MajlError as error:
        return Findings(str(error))
    activations = run_on_stem(model, loaded).activations.nan_to_num()
    estimate = decode_pitch(model, activations)
    problem = whole_file_problem(labels, estimate)
    try:
        check_labels(track, labels, len(loaded.mixture) / model.audio_format.rate, model.grid)
    except MajlError as error:
        problem = problem or str(error)
    if problem:
        return Findings(problem, [], labels, estimate)
    step = model.hop / model.sample_rate
    doubted = doubted_stretches(model.grid, activations, labels.at(estimate.times), step, least)
    return Findings(None, doubted, labels, estimate)
