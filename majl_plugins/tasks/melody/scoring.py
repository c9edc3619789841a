"""A melody model's scores on one track."""

import numpy as np

from majl_plugins.core.melody_info import MelodyInfo
from majl_plugins.core.track import Track
from majl_plugins.data.loading import load_track
from majl_plugins.evaluation.metrics import bss_eval_scores, separation_scores
from majl_plugins.inference.arrays import separate
from majl_plugins.inference.options import Options
from majl_plugins.io.stems import stored_format
from majl_plugins.tasks.melody.metrics import melody_scores
from majl_plugins.tasks.melody.note_scoring import sung_note_f1
from majl_plugins.tasks.melody.tracks import decode_pitch, load_for, on_clock, run_for_scoring


def has_labels_for(model: MelodyInfo, track: Track) -> bool:
    """An oracle needs both labels: it is handed one, and scored on the other."""
    if model.oracle:
        return track.fully_labelled
    has_melody = track.has_pitch or _has_only_notes(track)
    return (track.has_stems and bool(model.stems)) or (has_melody and model.gives_pitch)


def _has_only_notes(track: Track) -> bool:
    return len(track.parts) == 1 and not (track.has_pitch or track.has_stems)


def score_melody(model: MelodyInfo, track: Track, bss_eval: bool) -> dict[str, float]:
    """The track's length, and every score that its labels and the model allow."""
    loaded = load_for(model, track)
    scores = {"seconds": len(loaded.mixture) / model.audio_format.rate}
    if not has_labels_for(model, track):
        return scores
    if _has_only_notes(track):
        found = separate(loaded.mixture, model.audio_format.rate, model, Options(notes_only=True))
        return scores | {"note_f1": sung_note_f1(track.parts[0], found.notes)}
    in_full = track.full_stems and track.has_stems and bool(model.stems) and not model.oracle
    if in_full:
        scores |= _score_full_stems(model, track, bss_eval)
        if loaded.pitch is None:
            return scores
    target, activations = run_for_scoring(model, loaded)
    if loaded.target is not None and model.stems and not in_full:
        signals = loaded.mixture, loaded.target, np.nan_to_num(target.numpy())
        mixture, reference, estimate = (on_clock(model, signal) for signal in signals)
        scores |= separation_scores(mixture, reference, estimate)
        if bss_eval:
            scores |= bss_eval_scores(mixture, reference, estimate, model.sample_rate)
    if loaded.pitch is not None and model.gives_pitch:
        scores |= melody_scores(loaded.pitch, decode_pitch(model, activations.nan_to_num()))
    return scores


def _score_full_stems(model: MelodyInfo, track: Track, bss_eval: bool) -> dict[str, float]:
    """The vocals that a user gets: at the song's own rate, over all its channels."""
    rate, channels = stored_format(track.mixture_sources)
    song = load_track(track, rate, channels)
    vocals = separate(song.mixture, rate, model).vocals
    assert song.target is not None and vocals is not None
    scores = separation_scores(song.mixture, song.target, vocals)
    return scores | (bss_eval_scores(song.mixture, song.target, vocals, rate) if bss_eval else {})
