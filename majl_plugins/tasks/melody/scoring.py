"""A melody model on a whole track in memory, and its scores there."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, cast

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
from majl_plugins.evaluation.scoring import of_target, overlapped
from majl_plugins.evaluation.trained_tracks import song_name
from majl_plugins.inference.chunks import Piece
from majl_plugins.inference.options import Options
from majl_plugins.inference.shared_runs import sharing_runs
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


def score_melodies(
    model: ModelInfo, tracks: Sequence[Track], final: bool
) -> Iterator[dict[str, float]]:
    """Each track's length, and every score that its labels and the model allow.

    Only the `final` test has BSS Eval, and a model's labels for a stem whose pitch is not known.
    """

    def jobs() -> Iterator[tuple[MelodyInfo, Track]]:
        # A song's tracks come in a row, and share the trunk's runs.
        for _, song in groupby(tracks, song_name):
            members = {member.target: member for member in sharing_runs(model.members)}
            for track in song:
                yield members[track.target_name] if members else cast(MelodyInfo, model), track

    found = overlapped(model, list(jobs()), lambda job: _read(*job, final), _listen)
    for track, scores in zip(tracks, found, strict=True):
        yield of_target(scores, track) if model.members else scores


class _Case(NamedTuple):
    """A track to score, with its `truth` at that `rate`: the model's, or `in_full` the song's."""

    model: MelodyInfo
    track: Track
    final: bool
    in_full: bool
    truth: LoadedTrack
    rate: int


def _read(model: MelodyInfo, track: Track, final: bool) -> _Case:
    in_full = track.full_stems and track.has_stems and bool(model.stems) and not model.oracle
    rate, _, channels = model.audio_format
    if in_full:
        rate, channels = stored_format(track.mixture_sources)
    return _Case(model, track, final, in_full, load_track(track, rate, channels), rate)


def _listen(case: _Case) -> Callable[[], dict[str, float]]:
    """Run the network, and give the rest of the work."""
    model, track, _, in_full, truth, rate = case
    length = {"seconds": len(truth.mixture) / rate}
    if not has_labels_for(model, track):
        return lambda: length
    if _has_only_notes(track):
        notes = separate(truth.mixture, rate, model, Options(notes_only=True)).notes
        return lambda: length | {"note_f1": sung_note_f1(track.parts[0], notes)}
    heard = _run_in_full(model, truth.mixture, rate) if in_full else run_for_scoring(model, truth)
    return lambda: length | _measure(case, heard)


def _measure(case: _Case, heard: Piece[Tensor]) -> dict[str, float]:
    model, track, final, in_full, truth, rate = case
    scores = {}
    if truth.target is not None and model.stems:
        mixture, target, stem = truth.mixture, truth.target, np.nan_to_num(heard.target.numpy())
        if not in_full:
            mixture, target, stem = (on_clock(model, x) for x in (mixture, target, stem))
            rate = model.sample_rate
        if final and not in_full and rate < MONO_RATE:
            # In the test, a model with a narrow band is not spared what lies above it.
            wide, stem = load_track(track, MONO_RATE), soxr.resample(stem, rate, MONO_RATE)
            mixture, target, rate = wide.mixture, cast(Floats, wide.target), MONO_RATE
            stem = with_length(stem, len(mixture))
        scores = {"seconds": len(mixture) / rate} | separation_scores(mixture, target, stem)
        scores |= bss_eval_scores(mixture, target, stem, rate) if final else {}
    if not model.gives_pitch:
        return scores
    curve = decode_pitch(model, heard.activations.nan_to_num())
    if truth.pitch is not None:
        return scores | melody_scores(truth.pitch, curve)
    return scores | (_model_labelled(model, track, curve) if final and "sdr" in scores else {})


class _Activations(Decoder):
    def __init__(self) -> None:
        self.pieces: list[Floats] = []

    def add(self, target: Floats, activations: Floats) -> None:
        self.pieces.append(activations)


def _run_in_full(model: MelodyInfo, mixture: Floats, rate: int) -> Piece[Tensor]:
    """The stem that a user gets: at the song's own rate, over all its channels."""
    stream = SongStream(model, rate, mixture.shape[1], Options(), decoder=(kept := _Activations()))
    blocks = np.split(mixture, range(rate, len(mixture), rate))
    stem = np.concatenate([stems[0] for _, stems in stream.stems(blocks)])
    return Piece(torch.from_numpy(stem), torch.from_numpy(np.concatenate(kept.pieces)))


def _model_labelled(model: MelodyInfo, track: Track, curve: PitchCurve) -> dict[str, float]:
    """Against the pitch that another model finds in the clean stem."""
    if (name := labeller_name(model)) is None:
        return {}
    other = labeller(name)
    labels = decode_pitch(other, run_on_stem(other, load_for(other, track)).activations)
    scores = melody_scores(labels, curve)
    return {MODEL_LABELLED + key: scores[key] for key in ("rpa", "oa") if key in scores}
