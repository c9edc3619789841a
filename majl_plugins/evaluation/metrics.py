"""One clip's scores: stems in dB, and pitch and notes in percent, as mir_eval defines them."""

import warnings
from collections.abc import Sequence

import numpy as np

from majl_plugins.core.arrays import Floats
from majl_plugins.core.errors import MajlError
from majl_plugins.core.notes import Note
from majl_plugins.core.optional import import_alone
from majl_plugins.core.pitch_curve import PitchCurve, hz_to_midi, midi_to_hz

_BEST_RATIO = 1e12
_EMPTY_BAND = 1e-6

_MELODY_NAMES = {
    "rpa": "Raw Pitch Accuracy",
    "rca": "Raw Chroma Accuracy",
    "oa": "Overall Accuracy",
    "vr": "Voicing Recall",
    "vfa": "Voicing False Alarm",
}

MAX_PAIRS = 10_000_000


def sdr(reference: Floats, estimate: Floats) -> float:
    """10 log10 of the reference's energy over the error's, at most 120 dB."""
    energy = np.square(reference, dtype=np.float64).sum()
    error = np.square(reference - estimate, dtype=np.float64).sum()
    return float(10 * np.log10(energy / max(error, energy / _BEST_RATIO)))


def si_sdr(reference: Floats, estimate: Floats) -> float:
    """The SDR against the best-fitting multiple of the reference (Le Roux et al. 2019)."""
    reference = reference.astype(np.float64)
    fitted = reference * (reference @ estimate) / (reference @ reference)
    return sdr(fitted, estimate) if fitted.any() else -10 * float(np.log10(_BEST_RATIO))


def separation_scores(mixture: Floats, reference: Floats, estimate: Floats) -> dict[str, float]:
    """SDR, and NSDR: its gain over the mixture's. A silent reference has neither."""
    if not reference.any():
        return {}
    ratio = sdr(reference, estimate)
    return {"sdr": ratio, "nsdr": ratio - sdr(reference, mixture)}


def bss_eval_scores(
    mixture: Floats, reference: Floats, estimate: Floats, rate: int
) -> dict[str, float]:
    """museval's BSS Eval v4 for the target: medians over one-second windows.

    The signals are (samples,) or (samples, channels).
    """
    references = np.stack([reference, mixture - reference]).astype(np.float64)
    estimates = np.stack([estimate, mixture - estimate]).astype(np.float64)
    if not all(source.any() for source in (*references, *estimates)):
        return {}
    rng = np.random.default_rng(0)
    references = np.stack([_with_full_band(source, rng) for source in references])
    # Importing the whole package fails where FFmpeg is not installed.
    museval = import_alone("museval", "metrics", "BSS Eval")
    *measures, _ = museval.bss_eval(references, estimates, window=rate, hop=rate)
    finite = [windows[0][np.isfinite(windows[0])] for windows in measures]
    names = ("bss_sdr", "bss_isr", "bss_sir", "bss_sar")
    return {
        name: float(np.median(kept)) for name, kept in zip(names, finite, strict=True) if len(kept)
    }


def _with_full_band(source: Floats, rng: np.random.Generator) -> Floats:
    """Resampling empties the top of the band, which would leave BSS Eval's filters undetermined."""
    energy = np.abs(np.fft.rfft(source, axis=0)) ** 2
    if energy[-len(energy) // 100 :].mean() > _EMPTY_BAND * energy.mean():
        return source
    return source + rng.normal(0, _EMPTY_BAND**0.5 * source.std(), source.shape)


def melody_scores(reference: PitchCurve, estimate: PitchCurve) -> dict[str, float]:
    """mir_eval's measures, at the reference's own times. Without voiced frames, only OA and VFA."""
    import mir_eval

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        scores = mir_eval.melody.evaluate(
            reference.times, reference.frequencies, estimate.times, estimate.frequencies
        )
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
    """F1 of the frames at `times`, of onsets, and of onsets with offsets; and false alarms.

    Pitches match within 50 cents and onsets within 50 ms. Offsets match within 50 ms or a fifth
    of the note. VFA is left out where no frame is silent.
    """
    from mir_eval import melody

    tables = [np.array(notes, float).reshape(-1, 4) for notes in (reference, estimate)]
    frames = [_sounding(table, times) for table in tables]
    voiced = [np.array([len(hz) > 0 for hz in side], float) for side in frames]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        scores = {
            "frame_f1": multi_pitch_scores(*frames)["f1"],
            "onset_f1": 100 * note_f1(*tables, offsets=False),
            "offset_f1": 100 * note_f1(*tables, offsets=True),
        }
        if not voiced[0].all():
            scores["vfa"] = 100 * melody.voicing_false_alarm(*voiced)
    return {name: float(value) for name, value in scores.items()}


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


def multi_pitch_scores(reference: Sequence[Floats], estimate: Sequence[Floats]) -> dict[str, float]:
    """Precision, recall, accuracy and F1 of the frequencies that each frame holds."""
    from mir_eval import multipitch, util

    # `multipitch.evaluate` refuses the pitches above 5 kHz and below 20 Hz that MIDI allows.
    pitches = [multipitch.frequencies_to_midi(side) for side in (reference, estimate)]
    counts = [multipitch.compute_num_freqs(side) for side in pitches]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        measures = multipitch.compute_accuracy(
            multipitch.compute_num_true_positives(*pitches), *counts
        )
    values = (*measures, util.f_measure(*measures[:2]))
    names = ("precision", "recall", "accuracy", "f1")
    return {name: 100 * float(value) for name, value in zip(names, values, strict=True)}


def _sounding(table: Floats, times: Floats) -> list[Floats]:
    frames: list[set[float]] = [set() for _ in times]
    for (first, last), pitch in zip(
        np.searchsorted(times, table[:, :2] - 1e-9), table[:, 2], strict=True
    ):
        for frame in frames[first:last]:
            frame.add(pitch)
    return [midi_to_hz(np.array(sorted(frame))) for frame in frames]
