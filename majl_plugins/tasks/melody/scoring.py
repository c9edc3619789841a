"""A melody model on a whole track in memory, and its scores there."""

from typing import NamedTuple

import numpy as np
import soxr
import torch
from torch import Tensor

from majl_plugins.audio.reader import downmix, stored_format
from majl_plugins.core.arrays import Floats
from majl_plugins.core.model_info import MelodyInfo, ModelInfo
from majl_plugins.core.pitch_curve import PitchCurve
from majl_plugins.core.track import Track
from majl_plugins.data.loading import LoadedTrack, load_track, with_length
from majl_plugins.evaluation.labellers import labeller, labeller_name
from majl_plugins.evaluation.metrics import (
    MODEL_LABELLED,
    MONO_RATE,
    bss_eval_scores,
    melody_scores,
    separation_scores,
    sung_note_f1,
)
from majl_plugins.inference.chunks import Piece
from majl_plugins.inference.options import Options
from majl_plugins.inference.stream import SongStream, separate
from majl_plugins.inference.task import Decoder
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
        known = torch.from_numpy(np.moveaxis(target[chunk.positions], 1, -1)).to(chunk.mixture)
        return model.predict_from_target(known / chunk.level)

    return run_model(model, loaded.mixture, predict)


def run_for_scoring(model: MelodyInfo, loaded: LoadedTrack) -> Piece[Tensor]:
    """On the mixture. An oracle is handed the truth that it asks for."""
    if model.oracle is None or (pitch := loaded.pitch) is None:
        return run_model(model, loaded.mixture)
    assert isinstance(model, MelodyModel)

    def from_pitch(chunk: Chunk) -> Prediction:
        hz = pitch.at(chunk.positions[:, :: model.hop] / model.sample_rate)
        frames = torch.from_numpy(np.pad(hz, ((0, 0), (0, 1)))).to(chunk.mixture)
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


def score_melody(model: MelodyInfo, track: Track, final: bool) -> dict[str, float]:
    """The track's length, and every score that its labels and the model allow.

    Only the `final` test has BSS Eval, and a model's labels for a stem whose pitch is not known.
    """
    if _has_only_notes(track) or not has_labels_for(model, track):
        mixture, rate = load_for(model, track).mixture, model.audio_format.rate
        if not has_labels_for(model, track):
            return {"seconds": len(mixture) / rate}
        found = separate(mixture, rate, model, Options(notes_only=True))
        return {
            "seconds": len(mixture) / rate,
            "note_f1": sung_note_f1(track.parts[0], found.notes),
        }
    in_full = track.full_stems and track.has_stems and bool(model.stems) and not model.oracle
    heard = _in_full(model, track) if in_full else _in_mono(model, track, final)
    truth, scores = heard.truth, {"seconds": len(heard.truth.mixture) / heard.rate}
    if truth.target is not None and heard.stem is not None:
        signals = truth.mixture, truth.target, heard.stem
        scores |= separation_scores(*signals)
        scores |= bss_eval_scores(*signals, heard.rate) if final else {}
    if model.gives_pitch:
        curve = decode_pitch(model, heard.activations.nan_to_num())
        if truth.pitch is not None:
            scores |= melody_scores(truth.pitch, curve)
        elif final and "sdr" in scores:
            scores |= _model_labelled_scores(model, track, curve)
    return scores


class _Heard(NamedTuple):
    """A track and the model's stem, in one format at that `rate`, and its pitch activations."""

    truth: LoadedTrack
    rate: int
    stem: Floats | None
    activations: Tensor


def _in_mono(model: MelodyInfo, track: Track, final: bool) -> _Heard:
    """In the test, a model with a narrow band is not spared what lies above it."""
    loaded, rate = load_for(model, track), model.sample_rate
    target, activations = run_for_scoring(model, loaded)
    if loaded.target is None or not model.stems:
        return _Heard(loaded, model.audio_format.rate, None, activations)
    signals = loaded.mixture, loaded.target, np.nan_to_num(target.numpy())
    mixture, reference, stem = (on_clock(model, signal) for signal in signals)
    if not final or rate >= MONO_RATE:
        return _Heard(LoadedTrack(mixture, reference, loaded.pitch), rate, stem, activations)
    truth = load_track(track, MONO_RATE)
    stem = with_length(soxr.resample(stem, rate, MONO_RATE), len(truth.mixture))
    return _Heard(truth, MONO_RATE, stem, activations)


class _Activations(Decoder):
    def __init__(self) -> None:
        self.pieces: list[Floats] = []

    def add(self, target: Floats, activations: Floats) -> None:
        self.pieces.append(activations)


def _in_full(model: MelodyInfo, track: Track) -> _Heard:
    """The stem that a user gets: at the song's own rate, over all its channels."""
    rate, channels = stored_format(track.mixture_sources)
    truth, kept = load_track(track, rate, channels), _Activations()
    stream = SongStream(model, rate, channels, Options(), decoder=kept)
    blocks = np.split(truth.mixture, range(rate, len(truth.mixture), rate))
    stem = np.concatenate([stems[0] for _, stems in stream.stems(blocks)])
    return _Heard(truth, rate, stem, torch.from_numpy(np.concatenate(kept.pieces)))


def _model_labelled_scores(model: MelodyInfo, track: Track, curve: PitchCurve) -> dict[str, float]:
    """Against the pitch that another model finds in the clean stem."""
    if (name := labeller_name(model)) is None:
        return {}
    other = labeller(name)
    labels = decode_pitch(other, run_on_stem(other, load_for(other, track)).activations)
    scores = melody_scores(labels, curve)
    return {MODEL_LABELLED + key: scores[key] for key in ("rpa", "oa") if key in scores}
