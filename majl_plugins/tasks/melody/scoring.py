"""A melody model on a whole track in memory, and its scores there."""

import numpy as np
import soxr
import torch
from torch import Tensor

from majl_plugins.audio.reader import downmix, stored_format
from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedTrack, load_track
from majl_plugins.evaluation.metrics import (
    bss_eval_scores,
    melody_scores,
    separation_scores,
    sung_note_f1,
)
from majl_plugins.inference.chunks import Piece
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import separate
from majl_plugins.nn.model import MelodyModel, Prediction
from majl_plugins.nn.placement import Chunk, run_model


def load_for(model: ModelInfo, track: Track) -> LoadedTrack:
    """The track in the format that the model hears."""
    return load_track(track, model.audio_format.rate, model.audio_format.channels)


def run_on_stem(model: MelodyModel, loaded: LoadedTrack, passes: int = 1) -> Piece[Tensor]:
    """Follow the pitch of the true target where it is known, and else separate it first."""
    if (target := loaded.target) is None:
        return run_model(model, loaded.mixture, passes=passes)

    def predict(chunk: Chunk) -> Prediction:
        known = torch.from_numpy(target[chunk.positions].T)[None].to(chunk.mixture)
        return model.predict_from_target(known / chunk.level)

    return run_model(model, loaded.mixture, predict)


def run_for_scoring(model: MelodyInfo, loaded: LoadedTrack) -> Piece[Tensor]:
    """On the mixture. An oracle is handed the truth that it asks for."""
    if model.oracle is None or (pitch := loaded.pitch) is None:
        return run_model(model, loaded.mixture)
    assert isinstance(model, MelodyModel)

    def from_pitch(chunk: Chunk) -> Prediction:
        hz = pitch.at(chunk.positions[:: model.hop] / model.sample_rate)
        frames = torch.from_numpy(np.append(hz, 0))[None].to(chunk.mixture)
        return model.predict_from_pitch(chunk.mixture, frames)

    if model.oracle == "pitch":
        return run_model(model, loaded.mixture, from_pitch)
    return run_on_stem(model, loaded)


def decode_pitch(model: MelodyInfo, activations: Tensor) -> PitchCurve:
    """The strongest pitch of each frame, unvoiced where its activation is below 0.5."""
    hz, peak = model.grid.decode(activations)
    times = np.arange(len(hz)) * model.hop / model.sample_rate
    return PitchCurve(times, hz.double().numpy(), peak.double().numpy())


def on_clock(model: ModelInfo, audio: Floats) -> Floats:
    """From the format that the model hears to mono at its `sample_rate`."""
    if audio.ndim == 1:
        return audio
    rate = model.audio_format.rate
    mono = downmix(audio)
    return mono if rate == model.sample_rate else soxr.resample(mono, rate, model.sample_rate)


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
    """The stem that a user gets: at the song's own rate, over all its channels."""
    rate, channels = stored_format(track.mixture_sources)
    song = load_track(track, rate, channels)
    stem = separate(song.mixture, rate, model).stems[model.stems[0]]
    assert song.target is not None
    scores = separation_scores(song.mixture, song.target, stem)
    return scores | (bss_eval_scores(song.mixture, song.target, stem, rate) if bss_eval else {})
