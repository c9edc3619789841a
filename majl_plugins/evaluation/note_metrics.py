"""Scores for one clip's notes, from mir_eval, in percent."""

import warnings
from collections.abc import Sequence

import numpy as np

from majl_plugins.core.notes import Note
from majl_plugins.core.pitch_curve import Floats, midi_to_hz


def note_scores(
    reference: Sequence[Note], estimate: Sequence[Note], times: Floats
) -> dict[str, float]:
    """F1 of the frames at `times`, of onsets, and of onsets with offsets; and false alarms.

    Pitches match within 50 cents and onsets within 50 ms. Offsets match within 50 ms or a fifth
    of the note. VFA is left out where no frame is silent.
    """
    from mir_eval import melody, transcription

    tables = [np.array(notes, float).reshape(-1, 4) for notes in (reference, estimate)]
    events = [array for table in tables for array in (table[:, :2], midi_to_hz(table[:, 2]))]
    frames = [_sounding(table, times) for table in tables]
    voiced = [np.array([len(hz) > 0 for hz in side], float) for side in frames]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        match = transcription.precision_recall_f1_overlap
        scores = {
            "frame_f1": multi_pitch_scores(*frames)["f1"],
            "onset_f1": 100 * match(*events, offset_ratio=None)[2],
            "offset_f1": 100 * match(*events)[2],
        }
        if not voiced[0].all():
            scores["vfa"] = 100 * melody.voicing_false_alarm(*voiced)
    return {name: float(value) for name, value in scores.items()}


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
