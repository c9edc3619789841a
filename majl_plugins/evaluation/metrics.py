"""One clip's scores: stems in dB, and pitch and notes in percent, as mir_eval defines them."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from threading import Lock
from typing import Any

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, midi_to_hz
from majl_plugins.core.track import Part
from majl_plugins.data.stems import is_silent

# Stems are scored in mono at this rate, or at a model's own if that is higher.
MONO_RATE = 16000
# How the name of a score starts if a model made its labels.
MODEL_LABELLED = "model_labelled_"
# What a clip holds beside its scores and its `seconds`.
CLIP_FACTS = ("name", "singer", "song")

_BEST_RATIO = 1e12
_MELODY_NAMES = {
    "rpa": "Raw Pitch Accuracy",
    "rca": "Raw Chroma Accuracy",
    "oa": "Overall Accuracy",
    "vr": "Voicing Recall",
    "vfa": "Voicing False Alarm",
}

MAX_PAIRS = 10_000_000

_ROUGH_SECONDS = 0.1
_ROUGH_DELAYS = np.arange(8) * 0.02
_MIDDLE_C = 60
# All threads have one list of warning filters.
_FILTERING = Lock()


def sdr(reference: Floats, estimate: Floats) -> float:
    """The signal-to-distortion ratio: 10 log10 of the reference's energy over the error's.

    Args:
        reference: The true stem, (samples,) or (samples, channels). It must not be silent.
        estimate: The separated stem, of the same shape and on the same scale.

    Returns:
        The ratio in dB, at most 120.

    Example:
        >>> round(sdr(np.ones(100), np.full(100, 0.9)), 1)
        20.0
    """
    _check_signals(reference, estimate, is_sounding=True)
    energy = np.square(reference, dtype=np.float64).sum()
    error = np.square(np.subtract(reference, estimate, dtype=np.float64)).sum()
    return float(10 * np.log10(energy / max(error, energy / _BEST_RATIO)))


def si_sdr(reference: Floats, estimate: Floats) -> float:
    """The SDR against the best-fitting multiple of the reference (Le Roux et al. 2019).

    Args:
        reference: The true stem, (samples,) or (samples, channels). It must not be silent.
        estimate: The separated stem, of the same shape and at any level.

    Returns:
        The ratio in dB, from -120 for a silent estimate to 120.

    Example:
        >>> round(si_sdr(np.array([1.0, 0.0]), np.array([5.0, 0.5])), 1)
        20.0
    """
    _check_signals(reference, estimate, is_sounding=True)
    reference = np.asarray(reference, np.float64)
    fitted = reference * np.vdot(reference, estimate) / np.vdot(reference, reference)
    return sdr(fitted, estimate) if fitted.any() else -10 * float(np.log10(_BEST_RATIO))


def _check_signals(reference: Floats, *others: Floats, is_sounding: bool = False) -> None:
    shapes = [np.shape(signal) for signal in (reference, *others)]
    if len(set(shapes)) > 1 or len(shapes[0]) not in (1, 2):
        raise MajlError(f"Signals need one shape, (samples,) or (samples, channels), not {shapes}.")
    if is_sounding and not np.any(reference):
        raise MajlError("A silent reference has no signal-to-distortion ratio.")


def separation_scores(mixture: Floats, reference: Floats, estimate: Floats) -> dict[str, float]:
    """A stem's SDR, and its gain over that of the untouched mixture.

    Args:
        mixture: The song, (samples,) or (samples, channels).
        reference: The true stem, of the same shape.
        estimate: The separated stem, of the same shape.

    Returns:
        `sdr` and `nsdr` in dB. A silent reference has neither.

    Example:
        >>> round(separation_scores(np.full(9, 2.0), np.ones(9), np.full(9, 1.1))["nsdr"], 1)
        20.0
    """
    _check_signals(reference, mixture, estimate)
    if is_silent(reference, mixture):
        return {}
    ratio = sdr(reference, estimate)
    return {"sdr": ratio, "nsdr": ratio - sdr(reference, mixture)}


def bss_eval_scores(
    mixture: Floats, reference: Floats, estimate: Floats, rate: int
) -> dict[str, float]:
    """BSS Eval v4 for a stem against the rest of the mixture, as museval defines it.

    Args:
        mixture: The song, (samples,) or (samples, channels), as floats.
        reference: The true stem, of the same shape.
        estimate: The separated stem, of the same shape.
        rate: Their sample rate in Hz.

    Returns:
        `bss_sdr`, `bss_isr`, `bss_sir` and `bss_sar` in dB, as medians over one-second windows.
        There are none if the true stem, or what it leaves of the mixture, is silent. A silent
        estimate has 0 dB for the first two, and -120 dB for the others.
    """
    from majl_plugins.evaluation.bss_eval import window_scores

    _check_signals(reference, mixture, estimate)
    if is_silent(reference, mixture):
        return {}
    signals = reference, np.subtract(mixture, reference, dtype=np.float32), estimate
    stem, rest, found = (np.reshape(signal, (len(signal), -1)) for signal in signals)
    windows = window_scores(stem, rest, found, rate)
    names = ("bss_sdr", "bss_isr", "bss_sir", "bss_sar")
    return dict(zip(names, np.median(windows, 0).tolist(), strict=True)) if len(windows) else {}


def melody_scores(reference: PitchCurve, estimate: PitchCurve) -> dict[str, float]:
    """mir_eval's melody measures, at the reference's own times.

    Args:
        reference: The labels, in seconds and Hz, with 0 Hz in unvoiced frames.
        estimate: The curve to score, at any step. A frame at 0 Hz misses a voiced label.

    Returns:
        `rpa`, `rca`, `roa`, `oa`, `vr` and `vfa` in percent. Without voiced labels, only `oa` and
        `vfa`.

    Example:
        >>> times = np.arange(4) / 100
        >>> truth = PitchCurve(times, np.full(4, 220.0))
        >>> melody_scores(truth, PitchCurve(times, np.array([220.0, 221, 440, 0])))["rpa"]
        50.0
    """
    import mir_eval

    curves = reference.times, reference.frequencies, estimate.times, estimate.frequencies
    with _FILTERING, warnings.catch_warnings(action="ignore", category=UserWarning):
        scores = mir_eval.melody.evaluate(*curves)
    defined = _MELODY_NAMES if reference.frequencies.any() else ("oa", "vfa")
    measures = {name: 100 * float(scores[_MELODY_NAMES[name]]) for name in defined}
    return measures | ({"roa": octave_accuracy(reference, estimate)} if "rpa" in defined else {})


def octave_accuracy(reference: PitchCurve, estimate: PitchCurve) -> float:
    """ROA (Chen et al. 2022): the share of voiced labels with a key in the right octave."""
    voiced = reference.frequencies > 0
    pair = np.stack([reference.frequencies, estimate.at(reference.times)])[:, voiced]
    octaves = hz_to_midi(pair).round() // 12
    return 100 * float(np.mean((octaves[0] == octaves[1]) & (pair[1] > 0)))


def note_scores(
    reference: Sequence[Note], estimate: Sequence[Note], times: Floats
) -> dict[str, float]:
    """F1 scores of notes, by mir_eval's definitions.

    Pitches match within 50 cents and onsets within 50 ms. Offsets match within 50 ms or a fifth
    of the note.

    Args:
        reference: The true notes.
        estimate: The notes to score.
        times: The frames to compare, in rising seconds from the clip's start to its end.

    Returns:
        `frame_f1`, `onset_f1`, `offset_f1` (of onsets with offsets) and `vfa`, in percent. `vfa` is
        left out where no frame is silent.

    Example:
        >>> scores = note_scores([Note(0, 1, 60)], [Note(0, 0.5, 60)], np.arange(100) / 100)
        >>> scores["onset_f1"], scores["offset_f1"]
        (100.0, 0.0)
    """
    tables = [np.array(notes, float).reshape(-1, 4) for notes in (reference, estimate)]
    frames = [_sounding(table, times) for table in tables]
    false_alarms = [len(found) > 0 for true, found in zip(*frames, strict=True) if not len(true)]
    return {
        "frame_f1": multi_pitch_scores(*frames)["f1"],
        "onset_f1": 100 * note_f1(*tables, offsets=False),
        "offset_f1": 100 * note_f1(*tables, offsets=True),
        **({"vfa": 100 * float(np.mean(false_alarms))} if false_alarms else {}),
    }


def note_f1(
    reference: Floats, estimate: Floats, *, offsets: bool, onset_seconds: float = 0.05
) -> float:
    """mir_eval's F1, from 0 to 1, of rows of onset, offset and MIDI pitch.

    mir_eval compares every note with every other. Here only those that start together are
    compared, by its rules, so that memory follows the length of the piece.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    if not len(reference) or not len(estimate):
        return 0.0
    estimate = estimate[np.argsort(estimate[:, 0])]
    reach = onset_seconds + 1e-3
    firsts, lasts = (np.searchsorted(estimate[:, 0], reference[:, 0] + x) for x in (-reach, reach))
    counts = lasts - firsts
    if counts.sum() > MAX_PAIRS:
        raise MajlError(
            f"More than {MAX_PAIRS:,} pairs of notes start together, which is past the limit for "
            "scoring. Check the unit of their times."
        )
    rows = np.repeat(np.arange(len(reference)), counts)
    columns = np.arange(len(rows)) + np.repeat(lasts - np.cumsum(counts), counts)

    def apart(column: int) -> Floats:
        return np.abs(reference[rows, column] - estimate[columns, column]).round(4)

    wanted, found = (np.log2(midi_to_hz(table[:, 2]).clip(1e-6)) for table in (reference, estimate))
    hits = (apart(0) <= onset_seconds) & (np.abs(1200 * (wanted[rows] - found[columns])) <= 50)
    if offsets:
        hits &= apart(1) <= np.maximum(0.2 * (reference[:, 1] - reference[:, 0]), 0.05)[rows]
    places = rows[hits].astype(np.int32), columns[hits].astype(np.int32)
    graph = csr_array((hits[hits], places), (len(reference), len(estimate)))
    matched = np.count_nonzero(maximum_bipartite_matching(graph) >= 0)
    return float(2 * matched / (len(reference) + len(estimate)))


def sung_note_f1(part: Part, notes: Sequence[Note]) -> float:
    """In percent, for the onset within 50 ms and the key within 50 cents of the label.

    Rough labels match within 100 ms and in any octave, after the best delay of up to 140 ms.
    """
    truth, found = (np.array(side, float).reshape(-1, 4)[:, :3] for side in (part.notes(), notes))
    found[:, 2] = found[:, 2].round()
    if not part.rough:
        return 100 * note_f1(truth, found, offsets=False)
    for table in (truth, found):
        table[:, 2] = table[:, 2].round() % 12 + _MIDDLE_C
    delayed = (truth + np.array([delay, delay, 0]) for delay in _ROUGH_DELAYS)
    return 100 * max(
        note_f1(t, found, offsets=False, onset_seconds=_ROUGH_SECONDS) for t in delayed
    )


def multi_pitch_scores(reference: Sequence[Floats], estimate: Sequence[Floats]) -> dict[str, float]:
    """Precision, recall, accuracy and F1 of the frequencies that each frame holds."""
    from mir_eval import multipitch, util

    # `multipitch.evaluate` refuses the pitches above 5 kHz and below 20 Hz that MIDI allows.
    pitches = [multipitch.frequencies_to_midi(side) for side in (reference, estimate)]
    counts = [multipitch.compute_num_freqs(side) for side in pitches]
    hits = multipitch.compute_num_true_positives(*pitches)
    with _FILTERING, warnings.catch_warnings(action="ignore", category=UserWarning):
        measures = multipitch.compute_accuracy(hits, *counts)
    values = (*measures, util.f_measure(*measures[:2]))
    names = ("precision", "recall", "accuracy", "f1")
    return {name: 100 * float(value) for name, value in zip(names, values, strict=True)}


def _sounding(table: Floats, times: Floats) -> list[Floats]:
    frames: list[set[float]] = [set() for _ in times]
    spans = np.searchsorted(times, table[:, :2] - 1e-9)
    for (first, last), pitch in zip(spans, table[:, 2], strict=True):
        for frame in frames[first:last]:
            frame.add(pitch)
    return [midi_to_hz(np.array(sorted(frame))) for frame in frames]


def score_keys(clips: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """From the name in a summary of each score that any clip has to its name in a clip."""
    keys = (key for clip in clips for key in clip if key not in (*CLIP_FACTS, "seconds"))
    return {summary_name(key): key for key in keys}


def summary_of(clips: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Each score, `pooled` over the clips that have it. Several targets' have their mean first."""
    summary, by_score = {}, defaultdict(list)
    for name, key in score_keys(clips).items():
        values, seconds = np.array([(c[key], c["seconds"]) for c in clips if key in c]).T
        summary[name] = pooled(key, values, seconds, np.ones((1, len(values)))).item()
        by_score[name.partition("/")[0]].append(summary[name])
    return {name: float(np.mean(figures)) for name, figures in by_score.items()} | summary


def summary_name(key: str) -> str:
    """The name in a summary of a clip's score."""
    return f"g{key}" if key.partition("/")[0] == "nsdr" else key


def pooled(key: str, values: Floats, seconds: Floats, counts: Floats) -> Floats:
    """The summary of a score over clips, for each row of `counts` (draws, clips).

    It is the mean, but weighted by length for NSDR, and the median for BSS Eval.
    """
    if not key.startswith("bss_"):
        weights = counts * seconds if summary_name(key) != key else counts
        return weights @ values / weights.sum(1)
    order = np.argsort(values)
    ranks = counts[:, order].cumsum(1)
    half = ranks[:, -1:] / 2
    return (values[order][(ranks >= half).argmax(1)] + values[order][(ranks > half).argmax(1)]) / 2
